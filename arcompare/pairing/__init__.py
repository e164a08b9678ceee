"""A plan for two sides, by ids, in tokens or in bytes, and the pair that it loads to."""
