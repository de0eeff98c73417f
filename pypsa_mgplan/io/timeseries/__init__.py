"""Profiles: their times, units and gaps."""
