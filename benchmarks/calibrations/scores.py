"""Two columns of scores, from rows that are neither alike nor shuffled."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from arcompare import Markov, Result, compare_scores
from benchmarks.calibrations import Check
from tests.support.cases import BASE, FAR, NEARER, OTHER, REST, Claim, half_life_of

LOPSIDED = Markov(BASE.table[-1], [*REST[:2], [0.001, 0.001, 0.998]])  # only prompt 2 differs


def drawn_paths(chain: Markov, prompts: Sequence[int], length: int, seed: int) -> np.ndarray:
    """[rows, 1 + length], each led by its prompt."""
    rng, paths = np.random.default_rng(seed), [np.array(prompts)]
    for _ in range(length):
        below = chain.table[paths[-1]].cumsum(1)[:, :-1] <= rng.random((len(prompts), 1))
        paths.append(below.sum(1))
    return np.column_stack(paths)


def step_probs(chain: Markov, paths: np.ndarray) -> np.ndarray:
    return chain.table[paths[:, :-1], paths[:, 1:]]


def true_curve(pair: Sequence[Markov], prompts: Sequence[int], length: int) -> list[float]:
    """By enumeration, from length 0."""
    shares, curve = np.bincount(prompts, minlength=3) / len(prompts), [0.0]
    for t in range(1, length + 1):
        paths = np.array(list(itertools.product(range(3), repeat=1 + t)))
        p, q = (step_probs(chain, paths).prod(1) for chain in pair)
        curve.append(shares[paths[:, 0]] @ np.abs(p - q) / 2)
    return curve


def headline(result: Result) -> list[Claim]:
    return [(result.tv, result.low, result.high)]


def scores(
    other: Markov,
    prompts: Sequence[int],
    length: int = 4,
    kept: Callable[[np.ndarray], np.ndarray] = lambda paths: paths[:, 0] >= 0,
    claims: Callable[[Result], list[Claim]] = headline,
    truth: Callable[[list[float]], float] = lambda curve: curve[-1],
) -> Check:
    """Rows that are not `kept` are wholly masked."""

    def run(seed: int) -> list[Claim]:
        paths = drawn_paths(BASE, prompts, length, seed)
        with np.errstate(divide="ignore"):
            columns = [np.log(step_probs(chain, paths)) for chain in (BASE, other)]
        return claims(compare_scores(*columns, kept(paths)[:, None].repeat(length, 1)))

    return Check(run, lambda: [truth(true_curve((BASE, other), prompts, length))], cost=2)


SORTED = [0] * 100 + [1] * 100 + [2] * 100
CASES = {
    "scores, sorted by prompt": scores(OTHER, SORTED),
    "scores, groups of 16 on a prompt": scores(OTHER, np.repeat([2, 0, 0, 1, 2, 0, 1, 1], 16)),
    "scores, very uneven prompts": scores(LOPSIDED, [0] * 270 + [2] * 30, length=1),
    "scores, a small distance": scores(NEARER, SORTED),
    "scores, 12 rows": scores(FAR, [0, 1, 2] * 4, length=2),
    "scores, masked by their outputs": scores(OTHER, SORTED, kept=lambda paths: paths[:, -1] != 0),
    "scores, half-life": scores(
        OTHER,
        SORTED,
        length=8,
        claims=half_life_of,
        truth=lambda curve: np.interp(0.5, curve, range(len(curve)), right=np.inf),
    ),
}
