"""Voltage limits and ratings in connected operation."""
