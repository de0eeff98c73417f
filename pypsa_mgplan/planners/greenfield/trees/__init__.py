"""Radial networks of poles and spans."""
