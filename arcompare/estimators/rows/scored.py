"""The distance from two log-probabilities of each token: the drawing side's p and the other's q.

With R_t the product of q/p over a row's first t tokens, max(0, 1 − R_t) has the distance at length
t as its mean, as for a recording.

What the guarantee assumes of the scores is tested here too.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from arcompare.estimators.curve import measured_lengths
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.rows.distance import Brackets, distance_of_rows
from arcompare.oracles.walk import Floats, Ints

BLOCK = 2**16  # tokens at a time, which stay in a processor's cache
RULED_OUT = -1e3  # a log-ratio that is as good as −∞, and can be summed
FALSE_ALARM = 1e-4  # for the two tests together

STAKES = (0.1, 0.5, 1.0)
ROOM = 1e-4  # nats a token: float32 probabilities can sum to 1 + 3e-5 or so
HALF_PRECISION = 2.0**-8  # the relative error of a score that was rounded to bfloat16
LARGEST_LOG_RATIO = 30.0

DOUBTED = -0.01  # the other side's score, under which it does not share a sampler's certainty
FEWEST_ENDS, RARER_WITHIN = 3, 4  # rows that end so, and how much rarer such tokens are elsewhere
APPENDED = (
    "rows end with a token that the sampler scores exactly 0 and the other side doubts, as when a "
    "framework appends an end token after a stop string; that widens the interval"
)

VARIED = 8  # distinct scores in a row, from which equal scores are taken to mean equal tokens
SHIFTED = 0.5  # of the mean difference, under which a shift is named as the cause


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
    upper = lower = _all_values(scores, lengths)
    notices = []
    if len(ends := appended_ends(scores)):
        other = scores.other.copy()
        other[ends] = 0  # as if the token were not there
        lower = _all_values(replace(scores, other=other), lengths)
        notices.append(f"{len(ends):,} of {len(scores.counts):,} {APPENDED}")
    unknown = np.zeros(int((scores.counts == 0).sum()))
    by_length = (
        Brackets.of(np.append(least, unknown)[:, None], np.append(most, unknown + 1)[:, None])
        for least, most in zip(lower, upper, strict=True)
    )
    estimate = distance_of_rows(by_length, lengths, len(scores.counts), goal)
    return replace(estimate, notices=[*notices, *estimate.notices])


def appended_ends(scores: Scores) -> Ints:
    """The places of last tokens that may never have been drawn."""
    forced = (scores.drawn == 0) & (scores.other < DOUBTED)
    last = scores.starts[1:][scores.counts > 0] - 1
    ends, within = last[forced[last]], len(forced) - len(last)
    ends = ends[scores.other[ends - 1] > -np.inf]  # or the row is ruled out either way
    if len(ends) < FEWEST_ENDS or not within:
        return ends[:0]
    elsewhere = (np.count_nonzero(forced) - len(ends)) / within
    return ends if len(ends) / len(last) > RARER_WITHIN * elsewhere else ends[:0]


def _all_values(scores: Scores, lengths: Sequence[int]) -> Floats:
    return np.concatenate([_values(block, lengths) for block in scores.blocks()], 1)


def _values(block: Scores, lengths: Sequence[int]) -> Floats:
    """max(0, 1 − R_t), [lengths, rows]."""
    log_ratios = np.maximum(block.other - block.drawn, RULED_OUT)
    running = np.concatenate([[0], log_ratios.cumsum(dtype=float)])
    starts = block.starts[:-1]
    ends = starts + np.minimum.outer(lengths, block.counts)
    return np.abs(np.expm1(np.minimum(running[ends] - running[starts], 0)))


def ratios_are_too_large(scores: Scores, false_alarm: float = FALSE_ALARM / 2) -> bool:
    """Given the tokens before it, each token's q/p has a mean of at most 1. Bet that it is more.

    A row may be unknown because of its tokens, so all that was staked on such a row is lost.
    """
    lost = np.full((len(STAKES), int((scores.counts == 0).sum())), -np.inf)
    by_row = np.hstack([*map(_log_wealths, scores.blocks()), lost])
    all_in, half_kept = by_row, np.logaddexp(by_row, 0) - math.log(2)
    log_wealths = np.concatenate([all_in.sum(1), half_kept.sum(1)])
    return bool(log_wealths.max() >= math.log(len(log_wealths) / false_alarm))


def _log_wealths(block: Scores) -> Floats:
    """What each stake makes of a unit of wealth along each row, [stakes, rows]."""
    room = ROOM + np.square(HALF_PRECISION * block.drawn)
    log_ratios = (block.other - block.drawn - room).clip(RULED_OUT, LARGEST_LOG_RATIO)
    gains = np.exp(log_ratios) - 1
    factors = (log_ratios if stake == 1 else np.log(1 + stake * gains) for stake in STAKES)
    return np.array([block.row_sums(log_factors) for log_factors in factors])


def likely_shift(scores: Scores) -> int:
    """1 if `other` fits far better a token earlier, −1 if a token later, and else 0."""
    drawn, other = (
        x[:1_000_000].clip(min=-LARGEST_LOG_RATIO) for x in (scores.drawn, scores.other)
    )
    if len(drawn) < 2:
        return 0
    apart = {
        0: SHIFTED * _apart(drawn, other),
        1: _apart(drawn[:-1], other[1:]),
        -1: _apart(drawn[1:], other[:-1]),
    }
    return min(apart, key=apart.__getitem__)


def _apart(first: Floats, second: Floats) -> float:
    return float(np.abs(first - second).mean())


def copied_rows(scores: Scores) -> tuple[int, int] | None:
    """Two rows with the same scores, where those are far too low for that to be chance."""
    rows = np.flatnonzero(scores.counts)
    totals = np.concatenate([block.row_sums(block.drawn) for block in scores.blocks()])
    unlikely = totals < math.log(FALSE_ALARM / len(rows) ** 2)
    seen: dict[float, list[int]] = defaultdict(list)

    def drawn(row: int) -> Floats:
        return scores.drawn[scores.starts[row] : scores.starts[row + 1]]

    for row, total in zip(rows[unlikely].tolist(), totals[unlikely].tolist(), strict=True):
        if seen[total] and len(np.unique(drawn(row))) < VARIED:
            continue
        for earlier in seen[total]:
            if np.array_equal(drawn(earlier), drawn(row)):
                return earlier, row
        seen[total].append(row)
    return None
