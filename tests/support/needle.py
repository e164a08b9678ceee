"""Two Markov chains that part after one token alone, and the distance after each prompt."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from arcompare import Markov

LENGTH = 4
ODD = 3  # the token after which the needle's chains part


@cache
def needle() -> tuple[Markov, Markov]:
    """About 0.1 apart after tokens 0 to 2. After ODD they are 0.8 apart, and else all but agree."""
    usual = [[0.5, 0.3, 0.2, 0], [0.2, 0.5, 0.3, 0], [0.3, 0.3, 0.4, 0]]
    near = [[0.45, 0.33, 0.22, 0], [0.23, 0.44, 0.33, 0], [0.27, 0.27, 0.46, 0]]
    return (
        Markov(usual[0], [*usual, [0.2, 0.8, 0, 0]]),
        Markov(near[0], [*near, [0.2, 0, 0.8, 0]]),
    )


def needle_prompts(count: int, odd: int) -> list[list[int]]:
    return [[ODD if i == odd else i % 3] for i in range(count)]


def true_distances(prompts: Sequence[Sequence[int]], pair: Any = None) -> np.ndarray:
    """By enumeration of the chains' tables."""
    pair = pair or needle()
    outputs = np.array(list(itertools.product(range(pair[0].alphabet_size), repeat=LENGTH)))

    def after(token: int) -> float:
        before = np.column_stack([np.full(len(outputs), token), outputs[:, :-1]])
        p, q = (chain.table[before, outputs].prod(1) for chain in pair)
        return float(np.abs(p - q).sum() / 2)

    return np.array([after(prompt[-1]) for prompt in prompts])
