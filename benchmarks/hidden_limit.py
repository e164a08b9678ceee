"""The hardest bias on a large vocabulary: how often our bets find it, and how often any test could.

    python -m benchmarks.hidden_limit [RUNS]

A fifth of a reply's 256 tokens fall evenly on 1,000 unlisted ones, as do the ranks from about 200
in real text. Ten of those are made rarer. The best test is Neyman and Pearson's at the last reply,
on Poisson counts, and is told all but which ten.
"""

import sys

import numpy as np
from scipy import optimize, special, stats

from arcompare.estimators.judge.menus import FRESH, UNLISTED, Menus
from arcompare.estimators.judge.token_bias import TokenBias
from arcompare.estimators.ratio.score_bets import ENOUGH, FALSE_ALARM, KINDS, Wealth, log_factors
from arcompare.oracles.walk import PAD
from benchmarks.common import print_table
from benchmarks.hidden_changes import summary

LENGTH, TOKENS, SHARE, BIASED = 256, 1000, 0.2, 10
RATE = LENGTH * SHARE / TOKENS  # times that each comes in a reply
IDEAL_RUNS = 2000


def factor_for(distance: float) -> float:
    """On the ten tokens, whose summed count says all that a reply does."""
    counts = np.arange(200)

    def moved(factor: float) -> float:
        honest, biased = (stats.poisson.pmf(counts, BIASED * RATE * x) for x in (1, factor))
        return np.abs(honest - biased).sum() / 2

    return optimize.brentq(lambda factor: moved(factor) - distance, 0, 1)


def best_power(factor: float) -> float:
    rng, expected = np.random.default_rng(0), ENOUGH * RATE
    sums = np.zeros((BIASED + 1, IDEAL_RUNS))  # of the ratios of all sets of 0 to 10 tokens
    sums[0] = 1
    for token in range(TOKENS):
        counts = rng.poisson(expected * (factor if token < BIASED else 1), IDEAL_RUNS)
        sums[1:] += sums[:-1] * np.exp(counts * np.log(factor) + expected * (1 - factor))
    ratios = np.sort(sums[-1] / special.comb(TOKENS, BIASED))[::-1]
    # An honest server gives a ratio this high as often as 1/ratio sums to over the biased runs.
    return float((np.cumsum(1 / ratios) / IDEAL_RUNS <= FALSE_ALARM).mean())


def reply(factor: float, rng: np.random.Generator) -> Menus:
    """One listed token stands for all the others."""
    weights = np.repeat(
        [factor * SHARE / TOKENS, SHARE / TOKENS, 1 - SHARE], [BIASED, TOKENS - BIASED, 1]
    )
    tokens = rng.choice(TOKENS + 1, LENGTH, p=weights / weights.sum())
    ids, unlisted = np.full((LENGTH, FRESH + 2), PAD), tokens < TOKENS
    ids[:, 0], ids[:, UNLISTED] = TOKENS, rng.integers(TOKENS, size=(LENGTH, FRESH))
    ids[unlisted, 1] = tokens[unlisted]
    probs = np.tile([1 - SHARE, *[SHARE / FRESH] * FRESH, 0], (LENGTH, 1))
    return Menus(ids, probs, unlisted.astype(int), np.zeros(LENGTH))


def replies_to_win(factor: float, seed: int, most: int = ENOUGH) -> float:
    wealth = Wealth(FALSE_ALARM / KINDS)
    bias, rng = TokenBias(TOKENS + 1), np.random.default_rng(seed)
    while wealth.replies < most and not wealth.won:
        menus = reply(factor, rng)
        wealth.add(log_factors(bias.log_ratios(menus)[:, None], np.zeros(3)))
        bias.learn(menus)
    return wealth.replies if wealth.won else np.inf


def row(distance: float, runs: int) -> tuple[object, ...]:
    factor = factor_for(distance)
    taken = [replies_to_win(factor, seed) for seed in range(runs)]
    return distance, *summary(taken), best_power(factor)


def main(runs: int = 20) -> None:
    header = ["distance", "found", "median replies", "most", "found by the best test"]
    print_table(header, [row(distance, runs) for distance in (0.15, 0.21)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
