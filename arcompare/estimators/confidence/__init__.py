"""Confidence sequences: bounds on a mean that hold after every draw at once."""
