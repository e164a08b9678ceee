"""The figures that RL frameworks log of two columns of scores, and the floor of their rounding."""

from collections import defaultdict

import numpy as np

from arcompare.estimators.rows.scored import Scores
from arcompare.oracles.walk import Floats

FLOAT32_BIAS = 7e-6  # nats a token, between two ways to take a log-softmax
HALF_PRECISIONS = {8: 0xFFFF, 11: 0x1FFF}  # significant bits: the bits of a float32 that stay 0


def score_figures(scores: Scores) -> dict[str, float]:
    """Means are over all tokens, but for `log_diff_by_row`, which is a mean of the rows' means."""
    parts: dict[str, list[float]] = defaultdict(list)
    for block in scores.blocks():
        log_ratio = block.other - block.drawn
        log_diff, prob_diff = np.abs(log_ratio), np.abs(np.exp(block.other) - np.exp(block.drawn))
        by_row = block.row_sums(log_diff)
        parts["prob_diff_mean"].append(prob_diff.sum())
        parts["log_diff_mean"].append(by_row.sum())
        parts["kl"].append(-log_ratio.sum())
        parts["k3_kl"].append((np.exp(log_ratio) - 1 - log_ratio).sum())
        parts["log_diff_by_row"].append((by_row / block.counts).sum())
        parts["prob_diff_max"].append(prob_diff.max())
        parts["log_diff_max"].append(log_diff.max())

    def whole(name: str, values: Floats) -> float:
        count = np.count_nonzero(scores.counts) if name.endswith("by_row") else len(scores.drawn)
        return float(values.max() if name.endswith("max") else values.sum() / count)

    return {name: whole(name, np.array(values, float)) for name, values in parts.items()}


def rounding_floor(scores: Scores) -> float:
    """About how far rounding moves the mean of max(0, 1 − R), whose slope in log R is at most 1.

    A bias adds up along a row. Scores kept in half precision also carry noise, whose variances do.
    """
    errors = [_relative_error(column) for column in (scores.drawn, scores.other)]
    moves = []
    for block in scores.blocks():
        move = FLOAT32_BIAS * block.counts
        if any(errors):
            variance = np.dot(errors, errors) * block.row_sums(np.square(block.drawn))
            move += np.sqrt(variance / (2 * np.pi))
        moves.append(-np.expm1(-move))
    return float(np.concatenate(moves).mean())


def _relative_error(column: Floats) -> float:
    """The typical one, if the values show that they were rounded to bfloat16 or float16."""
    used_bits = np.bitwise_or.reduce(column.view(np.uint32))
    bits = next((bits for bits, low in HALF_PRECISIONS.items() if not used_bits & low), None)
    return 0.4 * 2.0**-bits if bits else 0.0
