"""The draws that `sandwich` takes on random binary Markov chains."""

import numpy as np

from arcompare import Markov, compare, from_sampler

PAPER = {"epsilon": 0.3, "delta": 0.4}
GAPS = {"equal": 0.0, "close": 0.03, "apart": 0.1, "far": 0.4}


def chains(seed: int, gap: float) -> list[Markov]:
    """A random chain, and one whose three probabilities each differ from it by `gap`."""
    rng = np.random.default_rng(seed)
    first = rng.uniform(0.2, 0.8, 3)
    second = np.clip(first + gap * rng.choice([-1, 1], 3), 0.02, 0.98)
    tables = (np.column_stack([zero, 1 - zero]) for zero in (first, second))
    return [Markov(table[0], table[1:]) for table in tables]


def sandwich_draws(n: int, gap: float, seeds: int, **goal: float) -> list[int]:
    pairs = ([from_sampler(chain.draw, 2) for chain in chains(s, gap)] for s in range(seeds))
    results = [compare(*pair, length=n, seed=seed, **goal) for seed, pair in enumerate(pairs)]
    assert all(result.converged for result in results)
    return [result.queries for result in results]
