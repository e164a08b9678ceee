"""The distance, its curve and its half-life from all the rows at once."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
    by_length: Iterable[Brackets], lengths: Sequence[int], rows: int, goal: Goal
) -> Estimate:
    """The curve's band holds at each length on its own, at δ. The half-life needs it at δ/2."""
    each = list(by_length)
    curve = Brackets.stack(each)
    (low, high), strict = curve.bounds(goal.delta), curve.bounds(goal.delta / 2)
    means = np.append(curve.mean[:-1], centre(curve.mean[-1], low[-1], high[-1], goal.epsilon))
    estimate = Estimate(
        tv=float(means[-1]),
        low=float(low[-1]),
        high=float(high[-1]),
        converged=bool(within(means[-1], low[-1], high[-1], goal.epsilon)),
        sequences=rows,
        curve=every_length(lengths, means, low, high),
        half_life=half_life(every_length(lengths, means, *strict)),
    )
    return with_ending(estimate, goal, *each[-1].foreseen(goal.delta))


def with_ending(estimate: Estimate, goal: Goal, low: Floats, high: Floats) -> Estimate:
    """If the rows were too few, say how many more would do. The bounds are the foreseen ones."""
    if goal.decides(estimate.low, estimate.high):
        return replace(estimate, limit="gate")
    if goal.max_tv is not None:
        enough, aim = goal.decides(low, high), "decide the gate"
    elif estimate.converged:
        return estimate
    else:
        enough, aim = high - low <= 2 * goal.epsilon, f"reach ±{goal.epsilon:g}"
    if not enough.any():
        return replace(estimate, limit="gap")
    notice = more_rows(estimate.sequences, FORESEEN[enough.argmax()], aim)
    return replace(estimate, limit="rows", notices=[*estimate.notices, notice])


def more_rows(rows: int, times: float, aim: str) -> str:
    more = int(float(f"{math.ceil(rows * (times - 1)):.2g}"))
    return f"about {more:,} more rows like these {rows:,} would {aim}"
