"""Bounds on the mean μ of independent values whose own means may all differ.

With a stake λ fixed beforehand, Π(1 + λ(X − m)) has a mean of at most 1 whenever μ ≤ m, by the
inequality of arithmetic and geometric means. So has a fixed mixture over stakes and columns, and by
Markov's inequality it reaches 1/δ with probability at most δ. docs/proofs/rows.md has the proof.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arcompare.oracles.walk import Floats

# Each stake is the best one for values whose spread is this many times under the widest possible.
BOLDNESS = np.array([1.0, 2, 4, 8, 32])
SHARES = np.array([0.3, 0.25, 0.2, 0.15, 0.1])  # of the wealth
MOST_AT_RISK = 0.999
HALVINGS = 22

# Values are counted at these points, which lie closest near the ends.
POINTS = np.concatenate([[0], 1 / (1 + np.exp(-np.linspace(-12, 12, 193))), [1]])


class Counts(NamedTuple):
    """Columns of values, each with a mean of at most μ. Leading axes hold separate questions."""

    at_points: Floats  # [..., columns, points], with each column's range taken as 0 to 1
    least: Floats  # [columns]

    @classmethod
    def of(cls, values: Floats, least: Sequence[float] = (0.0,)) -> "Counts":
        """`values` is [rows, columns]. Each column is never under its `least`, which is at most 0.

        A value is split between the points on either side of it. That keeps its mean and can only
        lower a wealth, and so does cutting it off at 1 − least.
        """
        ends = np.array(least, float)
        scaled = _scaled(values, ends).clip(0, 1)
        left = np.minimum(POINTS.searchsorted(scaled, "right") - 1, len(POINTS) - 2)
        to_right = ((scaled - POINTS[left]) / np.diff(POINTS)[left]).ravel()
        cells, size = (left + len(POINTS) * np.arange(len(ends))).ravel(), len(POINTS) * len(ends)
        counts = np.bincount(cells, 1 - to_right, size) + np.bincount(cells + 1, to_right, size)
        return cls(counts.astype(float).reshape(len(ends), -1), ends)

    @classmethod
    def stack(cls, several: Sequence["Counts"]) -> "Counts":
        return cls(np.stack([one.at_points for one in several]), several[0].least)

    def repeated(self, times: Floats) -> "Counts":
        """What each of `times` as many rows of the same kind would give, along a new first axis."""
        return self._replace(at_points=np.multiply.outer(times, self.at_points))


def lower_bound(counts: Counts, delta: float) -> Floats:
    """It exceeds μ with probability at most δ. The wealth falls as m rises, so m is bisected."""
    target = math.log(1 / delta)
    rejected = np.zeros(counts.at_points.shape[:-2])
    for step in 0.5 ** np.arange(1, HALVINGS + 1):
        rejected = rejected + step * (_log_wealth(counts, rejected + step, target) >= target)
    return rejected


def _log_wealth(counts: Counts, mean: Floats, target: float) -> Floats:
    """Of the whole mixture, against the claim that μ is at most `mean`."""
    used = counts.at_points.reshape(-1, len(POINTS)).any(0)
    at_points = counts.at_points[..., used]
    rows = np.maximum(at_points.sum(-1, keepdims=True), 1)
    m = _scaled(mean[..., None], counts.least)[..., None]  # [..., columns, 1]
    stakes = np.minimum(BOLDNESS * np.sqrt(2 * target / (rows * m * (1 - m))), MOST_AT_RISK / m)
    log_factors = np.log1p(stakes[..., None] * (POINTS[used] - m)[..., None, :])
    log_wealths = (log_factors @ at_points[..., None])[..., 0]  # [..., columns, stakes]
    log_wealths += np.log(np.outer(_column_shares(len(counts.least)), SHARES))
    return np.logaddexp.reduce(log_wealths, (-2, -1))


def _column_shares(columns: int) -> Floats:
    """The first, which is the plainest, has half."""
    others = columns - 1
    return np.array([0.5, *[0.5 / others] * others] if others else [1.0])


def _scaled(values: Floats, least: Floats) -> Floats:
    return (values - least) / (1 - 2 * least)
