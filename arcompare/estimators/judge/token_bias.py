"""The one guess that is learned: a bias on a few tokens, wherever they come."""

import numpy as np

from arcompare.estimators.judge.guesses import log_ratios
from arcompare.estimators.judge.menus import Menus
from arcompare.oracles.walk import PAD, Floats, Ints

BIASED = 8  # tokens, beforehand; the commoner a token is, the likelier that it is among them
TILTS = np.array([sign * 2.0**power for sign in (1, -1) for power in np.arange(-5, 2.5, 0.75)])
# In nats for each reply: a smaller bias does not matter, and a larger one is soon found anyway.
FAINT, PLAIN = 0.003, 0.03


class TokenBias:
    """Each token's weight is its posterior mean, from its count and its expected count."""

    def __init__(self, alphabet_size: int):
        # The last entry is PAD's.
        self.count, self.expected, self.variance = np.zeros((3, alphabet_size + 1))
        self.replies = 0

    def learn(self, menus: Menus) -> None:
        """From one reply."""
        probs = menus.probs.astype(float)
        np.add.at(self.count, np.take_along_axis(menus.ids, menus.chosen[:, None], 1), 1)
        np.add.at(self.expected, menus.ids, probs)
        np.add.at(self.variance, menus.ids, probs * (1 - probs))
        self.replies += 1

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
        size = variance / max(self.replies, 1) * (TILTS * np.exp(TILTS) - np.expm1(TILTS))
        sizes = np.where(size < FAINT, 1e-3, np.where(size < PLAIN, 1, 0.1))
        share = (count + expected) / max(2 * self.count.sum(), 1)
        prior = np.clip(BIASED * share, 1e-9, 0.1) * sizes / np.maximum(sizes.sum(1)[:, None], 1)
        return evidence + np.log(prior)
