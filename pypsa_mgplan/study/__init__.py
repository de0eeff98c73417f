"""A study from its file to its result: read, build, plan, check, write."""
