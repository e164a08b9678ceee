"""Where a checkpoint is, on this disk or on the hub, and which files it has."""
