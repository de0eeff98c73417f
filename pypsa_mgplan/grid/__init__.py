"""The physics of a feeder: topology, phases, and linear and AC power flow."""
