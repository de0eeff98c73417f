"""How a plant on one bus is really run: by a rule that has no forecast, or by a schedule of its sets."""
