"""Whether the models will fit, worked out before any weight is read."""
