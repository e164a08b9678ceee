"""The one loop. A task makes draws, and tallies take them in order until one has had enough."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, TypeVar

from arcompare.estimators.budget import Budget
from arcompare.estimators.draws import Costed
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.oracles.walk import Flags

SMALLEST_BATCH = 8

C = TypeVar("C", bound=Costed)
Taken = TypeVar("Taken", bound=Costed, contravariant=True)


class Tally(ABC, Generic[Taken]):
    """Something that is learned from draws, and that knows when it is settled."""

    settled = False
    note = ""  # for the progress bar

    @abstractmethod
    def take(self, draws: Taken) -> int:
        """Take draws up to the one that settles it, and say how many that was."""

    def wanted(self) -> float:
        """How many more draws are worth starting."""
        return math.inf

    def _until(self, settled: Flags) -> int:
        """Stopping at the very draw that settles it leaves no trace of the batches' sizes."""
        self.settled = bool(settled.any())
        return int(settled.argmax()) + 1 if self.settled else len(settled)


class Paid(Tally[Costed]):
    """Put first, it counts every draw that was made, also those that the others leave."""

    def __init__(self, goal: Goal):
        self.budget = Budget(goal)

    def take(self, draws: Costed) -> int:
        self.budget.pay(draws)
        return len(draws)

    def charged(self, estimate: Estimate) -> Estimate:
        return replace(estimate, sequences=self.budget.sequences, queries=self.budget.queries)


def fold(task: Task[C], tallies: Sequence[Tally[C]], budget: Budget, session: Session) -> C | None:
    """The draws that were taken, if any. A tally sees only what those before it took."""
    affordable = min(
        budget.affordable(task.most_queries),
        sys.maxsize if task.available is None else task.available,
    )
    taken: list[C] = []

    def wanted() -> int:
        return math.ceil(min(affordable, *(tally.wanted() for tally in tallies)))

    # A batch is paid for at its worst before it starts. Single draws are paid for as they come.
    for draws in session.draws(
        task, sys.maxsize if task.singly and affordable else affordable, wanted
    ):
        for tally in tallies:
            draws = draws[: tally.take(draws)]
        taken.append(draws)
        budget.pay(draws)
        if budget.goal.on_taken:
            budget.goal.on_taken(task.stage, draws)
        if any(tally.settled for tally in tallies) or not budget.affordable(task.most_queries):
            break
        total = 0 if task.singly else budget.sequences + wanted()
        session.progress(budget.sequences, total, tallies[-1].note)
    return task.record.join(taken) if taken else None


def next_batch(needed: float, done: int) -> float:
    """A little short of what is needed: one small batch more costs less than many vain draws."""
    return max(0.9 * needed, done / 16, SMALLEST_BATCH)
