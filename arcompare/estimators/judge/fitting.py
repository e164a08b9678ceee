"""The judge f: for any f into [0, 1], TV ≥ E_Q[f] − E_P[f]. The best is 1 where Q > P.

Each guess votes 1 where its likelihood ratio is over 1. Its vote counts by how well it has told
earlier replies from local samples. Both went through the same normal form and the same reading, so
what those do to a text favours no guess.
"""

import numpy as np

from arcompare.estimators.judge.guesses import Guess
from arcompare.estimators.judge.reading import Readings, guesses
from arcompare.estimators.judge.token_bias import TokenBias
from arcompare.oracles.walk import Floats

CUTS = ("top_k", "top_p", "min_p")
SUREST = 4  # nats; a log-ratio counts for no more
PACE = 2  # a guess's log-weight is this times its summed log-score
SUSPECT_START = 3  # in log-weight, since there are few suspects among many guesses


class Judge:
    def __init__(self, alphabet_size: int, suspects: int = 0):
        self.guesses, self.bias = [*guesses(suspects), Guess("bias", 0)], TokenBias(alphabet_size)
        self.suspects = np.array([guess.kind == "suspect" for guess in self.guesses])
        # Summed over the replies, for each guess:
        self.scores, self.log_ratios = np.zeros((2, len(self.guesses)))
        self.replies = 0
        self.seeming_bias = TokenBias(alphabet_size)  # of the local samples, as they are read

    def gap(self, readings: Readings) -> float:
        """f(reply) − mean f(sample), for a reply and then local samples after the same prompt.

        A text that is not known counts against a difference.
        """
        f = self.values(readings)
        return float(np.nan_to_num(f[0], nan=0) - np.nan_to_num(f[1:], nan=1).mean())

    def values(self, readings: Readings) -> Floats:
        """f of each text, or NaN where that is not known."""
        weights = np.exp((logs := PACE * self.scores + SUSPECT_START * self.suspects) - logs.max())
        f = (self._log_ratios(readings) > 0) @ weights / weights.sum()
        return np.where(readings.known, f.clip(0, 1), np.nan)

    def learn(self, readings: Readings) -> None:
        """From what `gap` takes."""
        if not (readings.known[0] and readings.known[1:].any()):
            return
        log_ratios = self._log_ratios(readings)[readings.known]
        reply, samples = log_ratios[0], log_ratios[1:]
        self.scores += _log_chance(reply) + _log_chance(-samples).mean(0)
        self.log_ratios += reply
        self.bias.learn(readings.menus(0))
        self.seeming_bias.learn(readings.menus(1))
        self.replies += 1

    def best_guess(self, suspects: bool = True) -> Guess:
        """The one whose log-ratios have best predicted which side a text came from."""
        best = np.where(self.suspects & (not suspects), -np.inf, self.scores).argmax()
        cuts = np.array([guess.kind in CUTS for guess in self.guesses])
        if cuts[best]:  # many tell the sides apart all but perfectly, and the likelihood is finer
            best = np.where(cuts, self.log_ratios, -np.inf).argmax()
        return self.guesses[best]

    def biased_tokens(self, most: int) -> list[tuple[int, float]]:
        """With their log-weights. Those that the normal form removes only seem to be."""
        seeming = dict(self.seeming_bias.likeliest(most))
        return [one for one in self.bias.likeliest(2 * most) if one[0] not in seeming][:most]

    def suspects_leads(self) -> Floats:
        """Each suspect's log-likelihood of a reply less the local model's, on average."""
        return self.log_ratios[self.suspects] / max(self.replies, 1)

    def _log_ratios(self, readings: Readings) -> Floats:
        biased = [self.bias.log_ratios(readings.menus(i))[0] for i in range(len(readings))]
        return np.column_stack([readings.log_ratios, biased])


def _log_chance(log_ratio: Floats) -> Floats:
    return -np.logaddexp(0, -log_ratio.clip(-SUREST, SUREST))
