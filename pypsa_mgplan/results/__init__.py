"""The summary of a plan, and its files."""
