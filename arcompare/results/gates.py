"""Judging intervals against the thresholds that the user set."""

from collections.abc import Iterable, Sequence

from arcompare.results.parts import BehaviourFigure

WORST_FIRST = ("failed", "undecided", "passed")


def distance_gate(low: float, high: float, max_tv: float | None) -> str | None:
    if max_tv is None:
        return None
    return "failed" if low > max_tv else "passed" if high <= max_tv else "undecided"


def shift_gate(
    behaviours: Sequence[BehaviourFigure], max_shift: float | None, ceiling: float = 1.0
) -> str | None:
    """A shift counts in either direction. None exceeds the distance, which is under `ceiling`."""
    sizes = ((max(b["low"], -b["high"]), max(b["high"], -b["low"])) for b in behaviours)
    return worst(distance_gate(least, min(most, ceiling), max_shift) for least, most in sizes)


def worst(verdicts: Iterable[str | None]) -> str | None:
    return min(filter(None, verdicts), key=WORST_FIRST.index, default=None)
