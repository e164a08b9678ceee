"""What the loop learns from brackets: the distance, and whether their gap is too wide to close."""

import math

import numpy as np

from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import Caveats
from arcompare.estimators.confidence.betting import Moments
from arcompare.estimators.confidence.interval import Interval, clear_gap, gap_remains
from arcompare.estimators.draws import Bracket
from arcompare.estimators.loop import Tally, next_batch
from arcompare.estimators.protocols import Estimate, Goal

FIRST_GATED_BATCH = 16


class Distance(Tally[Bracket]):
    """Settled once the interval is within ±ε, or on one side of the gate."""

    def __init__(self, goal: Goal, budget: Budget, interval: Interval | None = None):
        """`interval` may be replaced between stages."""
        self.goal, self.budget, self.interval = goal, budget, interval
        self.tv, self.low, self.high, self.converged = 0.5, 0.0, 1.0, False
        self.gives_up = False  # once the interval is within ±ε of a gap too wide to close
        self.first_batch = fewest_draws(goal)
        self.spare_draws = 0  # added to each later batch, where one more batch would cost more
        self.history: list[tuple[int, float, float, float]] = []

    def take(self, draws: Bracket) -> int:
        assert self.interval
        tv, low, high, tight, _ = trajectory = self.interval.add(
            draws.lower, draws.upper, draws.prompt
        )
        spent = self.gives_up & gap_remains(trajectory, self.goal.epsilon)
        count = self._until(tight | self.goal.decides(low, high) | spent)
        sequences = self.budget.sequences + 1 + np.arange(count)
        self.history += zip(*(x.tolist() for x in (sequences, tv, low, high)), strict=False)
        _, self.tv, self.low, self.high = self.history[-1]
        self.converged = bool(tight[count - 1])
        self.note = f"{self.low:.3f} to {self.high:.3f}"
        if self.goal.on_outputs and (outputs := draws[:count].outputs()):
            self.goal.on_outputs(outputs)
        return count

    def wanted(self) -> float:
        done, wanted = len(self.history), float(self.first_batch)
        if self.interval and done:
            wanted = next_batch(self.interval.remaining(), done) + self.spare_draws
        # A gate may be decided long before ±ε, so its batches start small and double.
        return wanted if self.goal.max_tv is None else min(wanted, max(FIRST_GATED_BATCH, done))

    def estimate(self, caveats: Caveats) -> Estimate:
        spent = self.budget
        return Estimate(
            *(self.tv, self.low, self.high, self.converged),
            caveats=caveats,
            sequences=spent.sequences,
            queries=spent.queries,
            limit=self._ending() if self.settled else spent.limit,
            history=self.history,
        )

    def _ending(self) -> str:
        return "gate" if self.goal.decides(self.low, self.high) else "gap"


class Stall(Tally[Bracket]):
    """Settled once the mean of upper − lower is clearly over `widest`."""

    def __init__(self, widest: float):
        self.widest, self.gaps = widest, Moments()

    def take(self, draws: Bracket) -> int:
        gaps = self.gaps.add(draws.gaps()[:, None]).after
        return self._until(clear_gap(gaps) > self.widest)


def fewest_draws(goal: Goal) -> int:
    """What ±ε takes even if every value is the same."""
    return math.ceil(math.log(2 / goal.delta) / (2 * goal.epsilon))
