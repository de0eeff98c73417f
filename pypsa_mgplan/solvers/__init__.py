"""Linear and integer programs. Nothing here knows of power."""
