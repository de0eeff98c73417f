"""The study's schema, and its loading."""
