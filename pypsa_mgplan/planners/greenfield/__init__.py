"""Microgrids on open ground."""
