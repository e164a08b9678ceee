"""The distance from samples alone, squeezed between two statistics with E[L] ≤ TV ≤ E[U].

They come from two sets of at most r draws at each prefix of a sequence. The bounds hold for every
r and close in as it grows, so what is decided here is only where draws are worth spending.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.confidence.betting import ConfidenceSequence
from arcompare.estimators.confidence.interval import Interval
from arcompare.estimators.draws import Bracket
from arcompare.estimators.loop import Tally, fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.estimators.sandwich.counting import Allotment, Counted, Steps, draw
from arcompare.estimators.tallies import Distance
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.walk import Ints

FIRST_R = 32
WIDEST = 1.2  # in ε: with a larger mean gap, a larger r is cheaper than more sequences
FEWEST_SEQUENCES = 96  # r grows only as far as max_queries covers this many
DOUBT = 0.25  # misses added to the scouts', since a token that they all hit may still be unsure
REDEALS = 9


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
    return replace(distance.estimate(), constants={"r": last_r}, values=values)


def allot(oracle: Oracle, steps: Steps, rng: Generator, r: int) -> Allotment:
    """Send scouts to each prefix. They are in neither set, which keeps the counts unbiased."""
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
    make = partial(draw, allot=partial(allot, r=r), redeals=REDEALS)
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
