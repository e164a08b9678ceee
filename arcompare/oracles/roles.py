"""The two models of a comparison, by number and by name."""

REFERENCE, CANDIDATE = 0, 1
SIDES = ("reference", "candidate")
