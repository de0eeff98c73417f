"""The plan of least cost."""
