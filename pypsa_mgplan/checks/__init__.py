"""Audits of a finished plan, which share no code with the model."""
