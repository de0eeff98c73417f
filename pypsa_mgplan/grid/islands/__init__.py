"""The islands that a feeder can split into, and what each needs."""
