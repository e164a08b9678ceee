"""The distance from two log-probabilities of each token: the drawing side's p and the other's q.

With R_t the product of q/p over a row's first t tokens, max(0, 1 − R_t) has the distance at length
t as its mean, as for a recording.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from arcompare.estimators.curve import measured_lengths
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.rows.distance import Brackets, distance_of_rows
from arcompare.oracles.walk import Floats, Ints

BLOCK = 2**16  # tokens at a time, which stay in a processor's cache
RULED_OUT = -1e3  # a log-ratio that is as good as −∞, and can be summed


@dataclass(frozen=True)
class Scores:
    """The rows' tokens, end to end. A row with none is one of which nothing is known."""

    drawn: Floats
    other: Floats
    counts: Ints  # [rows]

    @cached_property
    def starts(self) -> Ints:
        """Where each row starts, and then where the last one ends."""
        return np.concatenate([[0], self.counts.cumsum()])

    def blocks(self) -> Iterator["Scores"]:
        """All the rows that have tokens, a few at a time."""
        counts = self.counts[self.counts > 0]
        starts = np.concatenate([[0], counts.cumsum()])
        edges = np.unique(starts.searchsorted([*range(0, starts[-1], BLOCK), starts[-1]]))
        for first, end in pairwise(edges):
            tokens = slice(starts[first], starts[end])
            yield Scores(self.drawn[tokens], self.other[tokens], counts[first:end])

    def row_sums(self, values: Floats) -> Floats:
        """Of a value for each token, in a block."""
        return np.add.reduceat(values, self.starts[:-1]).astype(float)


def distance_of_scores(scores: Scores, length: int, goal: Goal) -> Estimate:
    lengths = measured_lengths(length)
    known = np.concatenate([_values(block, lengths) for block in scores.blocks()], 1)
    unknown = np.zeros(int((scores.counts == 0).sum()))
    by_length = (
        Brackets.of(np.append(values, unknown)[:, None], np.append(values, unknown + 1)[:, None])
        for values in known
    )
    return distance_of_rows(by_length, lengths, len(scores.counts), goal)


def _values(block: Scores, lengths: Sequence[int]) -> Floats:
    """max(0, 1 − R_t), [lengths, rows]."""
    log_ratios = np.maximum(block.other - block.drawn, RULED_OUT)
    running = np.concatenate([[0], log_ratios.cumsum(dtype=float)])
    starts = block.starts[:-1]
    ends = starts + np.minimum.outer(lengths, block.counts)
    return -np.expm1(np.minimum(running[ends] - running[starts], 0))
