"""Tests of what the guarantee assumes of two columns of scores."""

import math
from collections import defaultdict

import numpy as np

from arcompare.estimators.rows.scored import RULED_OUT, Scores
from arcompare.oracles.walk import Floats

FALSE_ALARM = 1e-4  # for the two tests together

STAKES = (0.1, 0.5, 1.0)
ROOM = 1e-4  # nats a token: float32 probabilities can sum to 1 + 3e-5 or so
HALF_PRECISION = 2.0**-8  # the relative error of a score that was rounded to bfloat16
LARGEST_LOG_RATIO = 30.0

VARIED = 8  # distinct scores in a row, from which equal scores are taken to mean equal tokens
SHIFTED = 0.5  # of the mean difference, under which a shift is named as the cause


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
