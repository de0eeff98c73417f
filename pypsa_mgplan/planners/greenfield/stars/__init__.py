"""Loads wired straight to their sources: Mojtahedzadeh 2016."""
