"""The distance from samples alone."""
