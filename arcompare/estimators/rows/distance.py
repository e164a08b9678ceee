"""The distance, its curve and its half-life from all the rows at once."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from arcompare.estimators.caveats import NOT_PICKED
from arcompare.estimators.confidence.interval import Ranges, centre, within
from arcompare.estimators.curve import every_length, half_life
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.rows.bounds import Counts, lower_bound
from arcompare.oracles.walk import Floats

PLAIN = Ranges()
FORESEEN = 2 ** np.arange(0.25, 20, 0.25)  # times as many rows as there are


class Brackets(NamedTuple):
    """What the rows say at one length, or along a first axis at several."""

    mean: Floats
    lower: Counts
    complement: Counts  # of the upper values

    @classmethod
    def of(cls, lower: Floats, upper: Floats, ranges: Ranges = PLAIN) -> "Brackets":
        """From [rows, columns] of values, with E[lower] ≤ TV ≤ E[upper] on average over rows."""
        middle = (lower + upper) / 2
        mean = middle[:, middle.var(0).argmin()].mean().clip(0, 1)
        complement = Counts.of(1 - upper, [1 - most for most in ranges.most])
        return cls(mean, Counts.of(lower, ranges.least), complement)

    @classmethod
    def stack(cls, several: Sequence["Brackets"]) -> "Brackets":
        means, lowers, complements = zip(*several, strict=True)
        return cls(np.array(means), Counts.stack(lowers), Counts.stack(complements))

    def bounds(self, delta: float) -> tuple[Floats, Floats]:
        """Where they would cross, one has failed, and both are moved back to the mean."""
        low, high = lower_bound(self.lower, delta / 2), 1 - lower_bound(self.complement, delta / 2)
        return np.minimum(low, self.mean), np.maximum(high, self.mean)

    def foreseen(self, delta: float) -> tuple[Floats, Floats]:
        """The bounds that each of FORESEEN times as many such rows would give."""
        lower, complement = (x.repeated(FORESEEN) for x in (self.lower, self.complement))
        return Brackets(self.mean, lower, complement).bounds(delta)


def distance_of_rows(
    by_length: Iterable[Brackets],
    lengths: Sequence[int],
    rows: int,
    goal: Goal,
    trusted_from: int = 0,
) -> Estimate:
    """The curve's band holds at each length on its own, at δ. The half-life needs it at δ/2.

    With fewer rows than `trusted_from`, the upper bound settles nothing.
    """
    each = list(by_length)
    curve = Brackets.stack(each)
    (low, high), strict = curve.bounds(goal.delta), curve.bounds(goal.delta / 2)
    means = np.append(curve.mean[:-1], centre(curve.mean[-1], low[-1], high[-1], goal.epsilon))
    estimate = Estimate(
        tv=float(means[-1]),
        low=float(low[-1]),
        high=float(high[-1]),
        converged=bool(within(means[-1], low[-1], high[-1], goal.epsilon)),
        caveats=NOT_PICKED,
        sequences=rows,
        curve=every_length(lengths, means, low, high),
        half_life=half_life(every_length(lengths, means, *strict)),
    )
    return _with_ending(estimate, each[-1], goal, trusted_from)


def _with_ending(estimate: Estimate, last: Brackets, goal: Goal, trusted_from: int) -> Estimate:
    """If the rows were too few, say about how many more would do."""
    rows, gated = estimate.sequences, goal.max_tv is not None

    def settles(low: Any, high: Any, trusted: Any) -> Any:
        high = np.where(trusted, high, np.inf)
        return goal.decides(low, high) if gated else high - low <= 2 * goal.epsilon

    estimate = replace(estimate, converged=estimate.converged and rows >= trusted_from)
    if settles(estimate.low, estimate.high, rows >= trusted_from):
        return replace(estimate, limit="gate" if gated else "rows")
    if settles(estimate.low, estimate.high, True):
        notice = more_rows(rows, trusted_from / rows, "test their scores enough")
        return replace(estimate, limit="untested", notices=[notice])
    enough = settles(*last.foreseen(goal.delta), rows * FORESEEN >= trusted_from)
    if not enough.any():
        return replace(estimate, limit="gap")
    aim = "decide the gate" if gated else f"reach ±{goal.epsilon:g}"
    return replace(
        estimate, limit="rows", notices=[more_rows(rows, FORESEEN[enough.argmax()], aim)]
    )


def more_rows(rows: int, times: float, aim: str) -> str:
    more = int(float(f"{math.ceil(rows * (times - 1)):.2g}"))
    return f"about {more:,} more rows like these {rows:,} would {aim}"
