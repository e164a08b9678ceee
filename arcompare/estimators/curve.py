"""The distance at every length, and the half-life: the length at which it reaches ½."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, Protocol

import numpy as np

from arcompare.estimators.confidence.interval import Interval, Ranges
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import Floats, Ints

EVERY_LENGTH_TO = 128  # past it, the lengths that get bounds of their own are 1% apart
RESOLUTION = 32

Point = tuple[float, float, float]  # tv, low, high


def measured_lengths(length: int) -> list[int]:
    lengths = list(range(1, min(length, EVERY_LENGTH_TO) + 1))
    while lengths[-1] < length:
        lengths.append(min(lengths[-1] * 101 // 100, length))
    return lengths


class ByLength(Protocol):
    """Draws that bracket the distance at every length."""

    @property
    def prompt(self) -> Ints: ...

    ranges: ClassVar[Ranges]

    def by_length(self, lengths: Sequence[int]) -> Iterable[tuple[Floats, Floats]]:
        """The lower and upper values at each of these lengths."""


def with_curve(estimate: Estimate, draws: ByLength, pair: Pair, goal: Goal) -> Estimate:
    """The curve's band holds at each length on its own, at δ. The half-life needs it at δ/2."""
    rows = []
    for lower, upper in draws.by_length(known := measured_lengths(pair.length)):
        band = Interval.of_distance(
            goal.epsilon, goal.delta / 2, draws.ranges, len(pair.prompts), RESOLUTION
        )
        trajectory = band.add(lower, upper, draws.prompt)
        rows.append(
            (band.mean, trajectory.low[-1], trajectory.high[-1], *band.bounds.looser(goal.delta))
        )
    means, strict_low, strict_high, low, high = np.array(rows).T
    means[-1], low[-1], high[-1] = estimate.tv, estimate.low, estimate.high
    return replace(
        estimate,
        curve=every_length(known, means, low, high),
        half_life=half_life(every_length(known, means, strict_low, strict_high)),
    )


def every_length(known: Sequence[int], means: Floats, low: Floats, high: Floats) -> list[Point]:
    """The truth never falls, so a length between two known ones takes a bound from each."""
    every = np.arange(1, known[-1] + 1)
    tv = _never_falling(np.interp(every, known, means))
    before, after = np.searchsorted(known, every, "right") - 1, np.searchsorted(known, every)
    return list(zip(tv, np.minimum(low[before], tv), np.maximum(high[after], tv), strict=True))


def half_life(points: Sequence[Point]) -> tuple[float | None, float, float | None]:
    """The value, low and high; None lies past the last length. Points are joined from (0, 0)."""
    tv, low, high = np.transpose([(0, 0, 0), *points])
    last_under = np.flatnonzero(low < 0.5)[-1]
    return (
        _first_at_half(tv),
        _first_at_half(high) or float(len(points)),
        _first_at_half(low, after=last_under),
    )


def _first_at_half(values: Floats, after: int = 0) -> float | None:
    for t in after + np.flatnonzero(values[after:] >= 0.5)[:1]:
        return float(t - (values[t] - 0.5) / (values[t] - values[t - 1]))
    return None


def _never_falling(means: Floats) -> Floats:
    """Halfway between the closest such curves above and below, and ending where it did."""
    above, below = np.maximum.accumulate(means), np.minimum.accumulate(means[::-1])[::-1]
    return np.minimum((above + below) / 2, means[-1])
