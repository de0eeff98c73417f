"""The islanding guarantee."""
