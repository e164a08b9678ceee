"""Guesses that a side stops more or less readily than it scores.

Each multiplies the odds of stopping at every step by one of ODDS. docs/proofs/judge.md has the
proof.
"""

from collections.abc import Collection

import numpy as np

from arcompare.estimators.judge.menus import smallest
from arcompare.oracles.one_sided import STOPPED, Samples
from arcompare.oracles.walk import Flags, Floats

ODDS = np.exp([-7, -2, -1, -0.4, 0.4, 1, 2, 4])
ROUNDING = 0.01  # the share by which a probability of stopping may be off


def stop_ratios(
    samples: Samples, stop: Collection[int], ordinary: Flags, local_stop: Floats
) -> Floats:
    """The guesses' log-likelihood ratios, [replies, 2, guesses].

    The first is against the local model's stopping, and the second against the listed scores.
    """
    stops, top_p = np.isin(samples.tokens, [STOPPED, *stop]), samples.top_p.astype(float)
    is_stop = np.isin(samples.top, [*stop]) & (top_p > 0)
    listed = (top_p * is_stop).sum(-1)
    at_most = listed + smallest(top_p) * (len(stop) - is_stop.sum(-1))

    def log_ratios(least: Floats, most: Floats) -> Floats:
        """The probability of stopping lies between the two, and counts as is worst for a guess."""
        low, high = least * (1 - ROUNDING), np.minimum(most * (1 + ROUNDING), 1)
        stopping = np.where(ODDS < 1, low[..., None], high[..., None])
        log_totals = np.log1p((ODDS - 1) * stopping) * (ordinary | stops)[..., None]
        return stops.sum(1)[:, None] * np.log(ODDS) - log_totals.sum(1)

    # A stop token with no name may be one that the list does not count, so it wins nothing.
    unnamed = (samples.tokens == STOPPED).any(1, keepdims=True)
    by_list = log_ratios(listed, at_most) - unnamed * np.log(ODDS.clip(min=1))
    return np.stack([log_ratios(local_stop, local_stop), by_list], 1)
