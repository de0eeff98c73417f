"""The algorithms that solve the model."""
