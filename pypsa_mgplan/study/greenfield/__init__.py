"""The run of a study with a `greenfield` section."""
