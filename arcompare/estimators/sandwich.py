"""The distance from samples alone, squeezed between two statistics with E[L] ≤ TV ≤ E[U].

A draw is a sequence x. L and U come from counting how often its tokens recur in two sets of at most
r further draws at each of its prefixes. The bounds hold for sets of any size and close in as r
grows, so r only decides where draws are worth spending. docs/proofs/sandwich.md has the proof.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.confidence.betting import ConfidenceSequence
from arcompare.estimators.confidence.interval import Interval
from arcompare.estimators.draws import Bracket
from arcompare.estimators.loop import Tally, fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.estimators.tallies import Distance
from arcompare.oracles.pair import Pair, flip_coins
from arcompare.oracles.protocols import Oracle, Scorer
from arcompare.oracles.walk import PAD, Flags, Floats, Ids, Ints

FIRST_R = 32
WIDEST = 1.2  # in ε: with a larger mean gap, a larger r is cheaper than more sequences
FEWEST_SEQUENCES = 96  # r grows only as far as max_queries covers this many
DOUBT = 0.25  # misses added to the scouts', since a token that they all hit may still be unsure
REDEALS = 9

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


def sandwich(pair: Pair, goal: Goal, session: Session) -> Estimate:
    """One confidence sequence takes every draw, and r grows whenever the gap proves too wide."""
    session.announce(plan(pair, goal))
    bounds = ConfidenceSequence(goal.epsilon / 2, goal.delta, least=[-1], resolution=32)
    # L is the less biased: noise inflates every U, but only flips the least certain signs.
    interval = Interval(bounds, goal.epsilon, gap_share=0, pinned=False)
    budget, widest = Budget(goal), WIDEST * goal.epsilon
    distance = Distance(goal, budget, interval)
    r, last_r, values = FIRST_R, 0, None
    while session.running() and budget.affordable(_most_queries(pair, r)) and not distance.settled:
        too_wide = _TooWide(widest if _affords(pair, 2 * r, budget) else math.inf)
        interval.forget_means()
        if draws := fold(_task(pair, r), [too_wide, distance], budget, session):
            last_r, values = r, draws.values()
            # The gap falls like 1/√r, so one that is twice too wide needs four times the draws.
            r *= 4 if draws.gaps().mean() > 2 * widest and _affords(pair, 4 * r, budget) else 2
    return replace(distance.estimate(PROVED), constants={"r": last_r}, values=values)


def send_scouts(oracle: Oracle, steps: Steps, rng: Generator, r: int) -> Allotment:
    """To each prefix. They are in neither set, which keeps the counts unbiased."""
    scouts = count_scouts(r)
    hits = np.array([(oracle.draw(prefix, scouts, rng) == token).sum() for prefix, token in steps])
    return Allotment(set_sizes(hits, r), hits + 0.5, scouts + 0.5, scouts * len(steps))


def count_scouts(r: int) -> int:
    """A forced position costs s + 2r·√(DOUBT/s) with s scouts, which is least at this s."""
    return math.ceil((DOUBT * r**2) ** (1 / 3))


def set_sizes(hits: Ints, r: int) -> Ints:
    """About r·√(1 − p): a token that is all but forced adds little noise, so it gets few draws."""
    scouts = count_scouts(r)
    return np.ceil(r * np.sqrt((scouts - hits + DOUBT) / (scouts + DOUBT))).astype(np.int64)


class _TooWide(Tally[Bracket]):
    """Settled once the sum of U − L − `widest` passes 1: soon if the gap is far too wide."""

    def __init__(self, widest: float):
        self.widest, self.excess = widest, 0.0

    def take(self, draws: Bracket) -> int:
        excess = self.excess + (draws.gaps() - self.widest).cumsum()
        self.excess = excess[-1]
        return self._until(excess > 1)


def _task(pair: Pair, r: int) -> Task[Counted]:
    make = partial(draw, allot=partial(send_scouts, r=r), redeals=REDEALS)
    return Task(f"scouted {r}", Counted, make, _most_queries(pair, r), singly=True)


def _affords(pair: Pair, r: int, budget: Budget) -> bool:
    left = budget.goal.max_sequences - budget.sequences
    return budget.affordable(_most_queries(pair, r)) >= min(FEWEST_SEQUENCES, left)


def _most_queries(pair: Pair, r: int) -> int:
    return pair.length * (1 + (2 - len(pair.scorers)) * (2 * r + count_scouts(r)))


def plan(pair: Pair, goal: Goal) -> str:
    sampled_sides = 2 - len(pair.scorers)
    typical = sampled_sides * pair.length**2 * math.log(2 / goal.delta) / goal.epsilon**4
    return (
        f"sandwich: from about {typical / 10:.0e} real draws for ±{goal.epsilon:g}, more as more "
        f"next tokens are likely; it stops at max_queries={goal.max_queries:.0e}"
    )
