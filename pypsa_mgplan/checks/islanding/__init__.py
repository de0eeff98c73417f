"""The checks of a plan's islands."""
