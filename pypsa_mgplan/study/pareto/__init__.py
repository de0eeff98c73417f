"""The run of a study with a `pareto` section."""
