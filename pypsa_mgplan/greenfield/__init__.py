"""Microgrids on open ground. Sizes are in kW, lengths in true metres, and costs are annual."""
