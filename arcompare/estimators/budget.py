"""What a run may spend: counted as it goes, or refused beforehand where the cost is known."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from arcompare.errors import InputError
from arcompare.estimators.draws import Costed
from arcompare.estimators.protocols import Goal, Task

# Two significant digits, rising from 0.0010 to 0.99.
EPSILONS = [digits / scale for scale in (10_000, 1000, 100) for digits in range(10, 100)]


@dataclass
class Budget:
    goal: Goal
    sequences: int = 0
    queries: int = 0

    def pay(self, draws: Costed) -> None:
        self.sequences += len(draws)
        self.queries += draws.cost()

    def affordable(self, most_queries: int) -> int:
        """How many more draws it is sure to cover."""
        by_queries = (self.goal.max_queries - self.queries) // most_queries
        return max(min(self.goal.max_sequences - self.sequences, by_queries), 0)

    @property
    def limit(self) -> str:
        """The setting to blame once there is no room."""
        return "max_sequences" if self.sequences >= self.goal.max_sequences else "max_queries"

    def shortfall(self, task: Task[Any]) -> str:
        """Why a task's draws ended before they were enough."""
        return "recording" if task.available and self.affordable(task.most_queries) else self.limit


def refuse_past(goal: Goal, name: str, cost: Callable[[float], tuple[int, int]]) -> None:
    """`cost` gives the sequences and the real draws that an epsilon takes."""

    def excess(epsilon: float) -> str | None:
        sequences, queries = cost(epsilon)
        if sequences > goal.max_sequences:
            return f"{Decimal(sequences):.3g} sequences, past max_sequences={goal.max_sequences}"
        if queries > goal.max_queries:
            return f"{Decimal(queries):.3g} real draws, past max_queries={goal.max_queries}"
        return None

    if fault := excess(goal.epsilon):
        fits = next((e for e in EPSILONS if e > goal.epsilon and not excess(e)), None)
        advice = f"epsilon={fits:g} fits" if fits else "no epsilon fits, so try estimator=auto"
        raise InputError(f"{name} at epsilon={goal.epsilon:g} needs {fault}; {advice}")
