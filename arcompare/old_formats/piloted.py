"""How `sandwich` goes on with a folder whose stages are "pilot r" and "level r".

Such a run chose r on pilots that served nothing else, and sized its sets by whether the scouts
agreed. Its draws must come out again and give the same interval, so nothing here may change.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.confidence.betting import ConfidenceSequence
from arcompare.estimators.confidence.interval import Interval
from arcompare.estimators.draws import Bracket
from arcompare.estimators.loop import Tally, fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.estimators.sandwich import Allotment, Counted, Steps, draw, plan
from arcompare.estimators.tallies import Distance, Stall
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle

FIRST_R = 16
PILOT_DRAWS = 12
SCOUT = 16  # a position is first looked at with r/SCOUT draws, and gets no more if they all agree
STALL = 1.4  # in ε: with a larger mean gap, a larger r is cheaper than more sequences


def began(stages: Collection[str]) -> bool:
    return f"pilot {FIRST_R}" in stages or f"level {FIRST_R}" in stages


def go_on(pair: Pair, goal: Goal, session: Session) -> Estimate:
    """Double r on pilots until the gap looks narrow, and again if a level stalls."""
    session.announce(plan(pair, goal))
    budget = Budget(goal)
    distance = Distance(goal, budget)
    draws: Counted | None = None
    r, level, level_r, trusted = FIRST_R, 0, 0, False
    while session.running() and budget.affordable(_most_queries(pair, r)) and not distance.settled:
        # When the budget could not pay for a larger r, spend it on an interval at this one.
        last = budget.affordable(_most_queries(pair, 2 * r)) < 8 * PILOT_DRAWS
        gap = 0.0 if last or trusted else _pilot_gap(pair, r, budget, session)
        if gap <= goal.epsilon:
            distance.interval = _level_interval(goal, level, (distance.low, distance.high))
            stall = Stall(math.inf if last else STALL * goal.epsilon)
            draws = fold(_task(pair, "level", r), [stall, distance], budget, session)
            level, level_r = level + 1, r
            if last:
                break
        # The gap falls like 1/√r, so a near miss spares the next, dearest, pilot.
        r, trusted = 2 * r, gap <= math.sqrt(2) * goal.epsilon
    values = draws.values() if draws else None
    return replace(distance.estimate(PROVED), constants={"r": level_r}, values=values)


def _allot(oracle: Oracle, steps: Steps, rng: Generator, r: int) -> Allotment:
    sizes, scouts = np.full(len(steps), r), r // SCOUT if r >= 4 * SCOUT else 0
    if scouts:
        sizes[[np.ptp(oracle.draw(prefix, scouts, rng)) == 0 for prefix, _ in steps]] = scouts
    return Allotment(sizes, hits=0.5, draws=0, spent=scouts * len(steps))


class _Pilot(Tally[Bracket]):
    """Settled after PILOT_DRAWS, or as soon as their mean gap is sure to pass `widest`."""

    def __init__(self, widest: float):
        self.widest, self.count, self.total = widest, 0, 0.0

    def take(self, draws: Bracket) -> int:
        self.count, self.total = self.count + len(draws), self.total + draws.gaps().sum()
        self.settled = self.count >= PILOT_DRAWS or self.total > PILOT_DRAWS * self.widest
        return len(draws)

    def wanted(self) -> float:
        return PILOT_DRAWS - self.count


def _pilot_gap(pair: Pair, r: int, budget: Budget, session: Session) -> float:
    """A rough mean of U − L. These draws serve nothing else."""
    pilot = _Pilot(math.sqrt(2) * budget.goal.epsilon)
    pilot.note = f"trying r={r:,}"
    fold(_task(pair, "pilot", r), [pilot], budget, session)
    return pilot.total / pilot.count if pilot.count else math.inf


def _level_interval(goal: Goal, level: int, known: tuple[float, float]) -> Interval:
    """The shares ¾·4^−level of δ sum to 1, so the intervals of all levels hold together."""
    delta = goal.delta * 0.75 / 4**level
    bounds = ConfidenceSequence(goal.epsilon / 2, delta, least=[-1], resolution=32)
    # L is the less biased: noise inflates every U, but only flips the least certain signs.
    return Interval(bounds, goal.epsilon, known, gap_share=0, pinned=False)


def _task(pair: Pair, purpose: str, r: int) -> Task[Counted]:
    make, most = partial(draw, allot=partial(_allot, r=r), redeals=0), _most_queries(pair, r)
    return Task(f"{purpose} {r}", Counted, make, most, singly=True)


def _most_queries(pair: Pair, r: int) -> int:
    return pair.length * (1 + (2 - len(pair.scorers)) * (2 * r + r // SCOUT))
