"""From a study to a planning problem."""
