"""The network as the planner sees it: units, topology, time and power flow."""
