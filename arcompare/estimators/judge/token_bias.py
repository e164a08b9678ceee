"""The one guess that is learned: a bias on a few tokens, wherever they come."""

import numpy as np

from arcompare.estimators.judge.guesses import log_ratios
from arcompare.estimators.judge.menus import TINY, Menus
from arcompare.oracles.walk import PAD, Floats, Ints

TILTS = np.array([sign * 2.0**power for sign in (1, -1) for power in np.arange(-6.5, 2.5, 0.75)])
# The prior suits the faintest bias that can be found by the horizon: so many replies, or those so
# far if they are more. A larger bias is soon found under any prior.
HORIZON = 1000
BIASED = 10  # tokens
NATS, SPREAD = 7, 0.6  # each one's evidence by the horizon, and the spread of its logarithm
FAINTER, PLAINER = 0.001, 0.02  # the least weight of a tilt on either side of that
COMMON = 30  # a token that comes less often by the horizon can hardly show such a bias


class TokenBias:
    """Each token's weight is its posterior mean, from its count and its expected count."""

    def __init__(self, alphabet_size: int):
        # The last entry is PAD's.
        self.count, self.expected, self.variance = np.zeros((3, alphabet_size + 1))
        self.replies, self.all_odds = 0, 1.0

    def learn(self, menus: Menus) -> None:
        """From one reply."""
        probs = menus.probs * (menus.ids != PAD).astype(float)
        np.add.at(self.count, np.take_along_axis(menus.ids, menus.chosen[:, None], 1), 1)
        np.add.at(self.expected, menus.ids, probs)
        np.add.at(self.variance, menus.ids, probs * (1 - probs))
        self.replies += 1
        self.all_odds = max(self._prior_odds(np.flatnonzero(self.expected[:-1])).sum(), 1)

    def log_ratios(self, menus: Menus) -> Floats:
        """One output's, as `guesses.log_ratios` gives them."""
        ids, where = np.unique(menus.ids, return_inverse=True)
        weights = self.log_weights(ids)[where].reshape(menus.ids.shape)
        return log_ratios(menus, weights[:, None])[:, 0]

    def log_weights(self, ids: Ints) -> Floats:
        odds = self._log_odds(ids)
        scale = odds.max(1, initial=0)
        biased, unbiased = np.exp(odds - scale[:, None]), np.exp(-scale)
        mean = (unbiased + biased @ np.exp(TILTS)) / (unbiased + biased.sum(1))
        return np.where(ids == PAD, 0, np.log(mean))

    def likeliest(self, most: int) -> list[tuple[int, float]]:
        """The tokens that are likelier biased than not, surest first, with their log-weights."""
        ids = np.flatnonzero(self.expected[:-1])
        odds = np.logaddexp.reduce(self._log_odds(ids), 1)
        ids = ids[np.argsort(-odds)[: min(most, int((odds > 0).sum()))]]
        return list(zip(ids.tolist(), self.log_weights(ids).tolist(), strict=True))

    def _log_odds(self, ids: Ints) -> Floats:
        """Of each tilt against none, [ids, tilts]. The counts are taken to be Poisson."""
        count, expected, variance = (
            x[ids, None] for x in (self.count, self.expected, self.variance)
        )
        evidence = TILTS * (count - expected + variance) - variance * np.expm1(TILTS)
        chance = np.clip(BIASED * self._prior_odds(ids) / self.all_odds, 1e-9, 0.1)
        return evidence + np.log(chance[:, None] * self._prior_of_tilts(variance))

    def _prior_odds(self, ids: Ints) -> Floats:
        """Up to a factor, that each token is biased. Commoner ones are, but not in proportion."""
        often = self._by_horizon(self.count[ids] + self.expected[ids]) / (2 * COMMON)
        return np.minimum(often**2, np.sqrt(often))

    def _prior_of_tilts(self, variance: Floats) -> Floats:
        nats = self._by_horizon(variance) * (TILTS * np.exp(TILTS) - np.expm1(TILTS))
        off = np.log(nats.clip(min=TINY) / NATS) / SPREAD
        weights = np.maximum(np.exp(-(off**2) / 2), np.where(off > 0, PLAINER, FAINTER))
        return weights / np.maximum(weights.sum(1, keepdims=True), 1)

    def _by_horizon(self, so_far: Floats) -> Floats:
        return so_far * max(HORIZON / max(self.replies, 1), 1)
