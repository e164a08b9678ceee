"""A few looks at ever larger random subsets of a file, so that a large one need not be finished."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic

from arcompare.estimators.budget import Budget
from arcompare.estimators.loop import C, Tally, fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task

GROWTH, SMALLEST = 4, 50
FULL_SHARE = 1000  # rows; a smaller look gets less of δ, in proportion


class Looks(Tally[C], Generic[C]):
    """The sizes are fixed beforehand and split δ, so the answer holds at whichever is the last."""

    def __init__(self, rows: int, goal: Goal, look: Callable[[C, Goal], Estimate]):
        sizes = [rows]
        while sizes[0] >= GROWTH * SMALLEST:
            sizes.insert(0, sizes[0] // GROWTH)
        shares = [min(size, FULL_SHARE) for size in sizes]
        self.deltas = {n: goal.delta * x / sum(shares) for n, x in zip(sizes, shares, strict=True)}
        self.goal, self.look, self.estimate = goal, look, Estimate()
        self.batches: list[C] = []
        self.count = 0

    def take(self, draws: C) -> int:
        before, self.count = self.count, self.count + len(draws)
        self.batches.append(draws)
        for size, delta in self.deltas.items():
            if before < size <= self.count:
                seen = type(draws).join(self.batches)[:size]
                found = self.look(seen, replace(self.goal, delta=delta))
                self.estimate = replace(found, sequences=size, queries=seen.cost())
                self.note = f"{found.low:.3f} to {found.high:.3f}"
                gated = self.goal.max_tv is not None
                self.settled = found.limit == "gate" if gated else found.converged
                if self.settled:
                    return size - before
        return len(draws)

    def wanted(self) -> float:
        return next((size - self.count for size in self.deltas if size > self.count), 1)


def by_looks(
    task: Task[C],
    look: Callable[[C, Goal], Estimate],
    rows: int,
    goal: Goal,
    session: Session,
    guards: Sequence[Tally[C]] = (),
    sized_by_budget: bool = True,
) -> Estimate:
    """`look` judges a subset at its own δ. `guards` see each batch first."""
    budget = Budget(replace(goal, on_taken=None))  # no confidence sequence may be fed these draws
    most = min(rows, budget.affordable(task.most_queries))
    session.announce(f"rows: up to {most:,} of the file's {rows:,}")
    limit = "max_sequences" if most == goal.max_sequences else "max_queries"
    if not most:
        return Estimate(limit=limit)
    looks = Looks(most if sized_by_budget else rows, goal, look)
    fold(replace(task, available=most), [*guards, looks], budget, session)
    estimate = looks.estimate
    if estimate.sequences == rows or looks.settled:
        return estimate
    return replace(estimate, limit=estimate.limit if estimate.limit == "untested" else limit)
