"""Two sides to a Pair of oracles: by ids, in tokens or in bytes."""
