"""One draw of `sandwich`: a sequence x, and two values with E[L] ≤ TV ≤ E[U].

Both come from counting how often x's tokens recur in two sets of further draws at each of its
prefixes. The bounds hold for sets of any size. docs/proofs/sandwich.md has the proof.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from arcompare.estimators.draws import Bracket
from arcompare.oracles.pair import Pair, flip_coins
from arcompare.oracles.protocols import Oracle, Scorer
from arcompare.oracles.walk import PAD, Flags, Floats, Ids, Ints

Steps = list[tuple[Ids, int]]  # each prefix of a sequence, with the token that follows


@dataclass(frozen=True)
class Counted(Bracket):
    queries: Ints

    def cost(self) -> int:
        return int(self.queries.sum())


class Allotment(NamedTuple):
    """What one model's scouts decide and learn at each position of x."""

    sizes: Ints  # of each of the two sets
    hits: Floats | float  # the estimates for signs start as if from this many hits
    draws: float  # in this many draws
    spent: int  # on the scouts


Allot = Callable[[Oracle, Steps, Generator], Allotment]
"""May look at x, but must treat it alike whichever model it came from."""


class Sets(NamedTuple):
    """One model's sets A and B along x, [2, deals, positions]."""

    counts: Ints  # of x's token
    last: Flags  # whether the last draw was x's token


def draw(
    pair: Pair, numbers: range, rngs: Sequence[Generator], allot: Allot, redeals: int
) -> Counted:
    """Flip the coin and draw x, send the scouts, count in both sets, and give L and U."""
    paths = pair.trace(flip_coins(rngs), rngs)
    sampled = {s: oracle for s, oracle in enumerate(pair.oracles) if not isinstance(oracle, Scorer)}
    lower, upper = np.zeros((2, len(rngs), 1))
    queries = (paths.tokens != PAD).sum(1)
    for i, rng in enumerate(rngs):
        steps = {side: pair.prefixes(side, paths.prompt[i], paths.tokens[i]) for side in sampled}
        allotments = {side: allot(sampled[side], steps[side], rng) for side in sampled}
        logs = [np.full((5, 1), scores.sum()) for scores in paths.log_probs[:, i]]
        for side, allotment in allotments.items():
            sets = _count_hits(sampled[side], steps[side], allotment.sizes, rng)
            sets = redeal(sets, allotment.sizes, redeals, rng)
            logs[side] = log_estimates(sets, allotment, own=side == paths.side[i])
            queries[i] += allotment.spent + 2 * allotment.sizes.sum()
        lower[i], upper[i] = np.mean(bracket(*logs), axis=1)
    return Counted(paths.prompt, lower, upper, queries)


def _count_hits(oracle: Oracle, steps: Steps, sizes: Ints, rng: Generator) -> Sets:
    hits = [
        oracle.draw(prefix, 2 * size, rng).reshape(2, 1, size) == token
        for (prefix, token), size in zip(steps, sizes, strict=True)
    ]
    return Sets(np.stack([x.sum(-1) for x in hits], -1), np.stack([x[..., -1] for x in hits], -1))


def redeal(sets: Sets, sizes: Ints, times: int, rng: Generator) -> Sets:
    """Add deals of the same draws, shuffled. Each has the law of the first, and costs no draw."""
    hits = sets.counts.sum(0).repeat(times, axis=0)
    in_a = rng.hypergeometric(hits, 2 * sizes - hits, sizes)
    counts = np.stack([in_a, hits - in_a])
    last = rng.random(counts.shape) < counts / sizes
    return Sets(np.concatenate([sets.counts, counts], 1), np.concatenate([sets.last, last], 1))


def log_estimates(sets: Sets, allotment: Allotment, own: bool) -> Floats:
    """Five estimates of log D(x) for each deal.

    Two smoothed ones from fresh draws, for signs; one from each set; one from both. In the last
    three, if x came from this model, x's own token stands in for the set's last draw.
    """
    smoothed = (sets.counts + allotment.hits) / (allotment.sizes + allotment.draws)
    seeded = sets.counts - sets.last + 1 if own else sets.counts
    pooled = (seeded[0] + sets.counts[1]) / 2
    unbiased = np.stack([*seeded, pooled]) / allotment.sizes
    with np.errstate(divide="ignore"):
        return np.log(np.concatenate([smoothed, unbiased])).sum(-1)


def bracket(log_p: Floats, log_q: Floats) -> tuple[Floats, Floats]:
    """L and U. Each set gives the sign for the other, so neither is spent on signs alone."""
    sign_a, sign_b = np.sign(log_p[:2] - log_q[:2])
    a, b, pooled = np.tanh((log_p[2:] - log_q[2:]) / 2)
    return (sign_a * b + sign_b * a) / 2, abs(pooled)
