"""A plan solved in the user's own circuit."""
