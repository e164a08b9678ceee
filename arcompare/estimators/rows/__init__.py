"""A fixed set of rows, drawn elsewhere: independent, but neither alike nor in any order."""
