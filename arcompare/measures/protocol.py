"""What a measure is given, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import Caveats
from arcompare.estimators.choice import Choice
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.tallies import fewest_draws
from arcompare.execution.session import RunSession
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan
from arcompare.results.gates import Verdict

# Of the reasons for which parts ended short, a spent budget is told first and a decided gate last.
LIMIT_RANKS = {"max_sequences": 0, "max_queries": 0, "gate": 2}


class Run(NamedTuple):
    plan: Plan
    loaded: LoadedPair
    choice: Choice
    goal: Goal  # of the distance
    session: RunSession
    of_sides: Caveats  # what every interval of the run rests on
    ends_at_gate: bool  # otherwise its intervals go on to ±ε


class Finding(NamedTuple):
    fields: Mapping[str, Any]  # of the result
    unfinished: str | None  # why, as a result's `stopped` says it
    verdict: Verdict | None = None


class Measure(ABC):
    """It is made before the first draw, and finished once the distance is known."""

    part: str  # its name in a result's `unfinished`

    def __init__(self, run: Run):
        self.plan, self.loaded, self.choice, self.goal, self.session, self.of_sides, _ = run
        self.settings = run.plan.settings

    @staticmethod  # noqa: B027
    def check(plan: Plan) -> None:
        """Refuse what the settings, prompts and configs rule out. No weight has been read."""

    def watching(self, goal: Goal) -> Goal:
        """The distance's goal, with a hook on its draws if those serve here too."""
        return goal

    @abstractmethod
    def finish(self, overall: Estimate, budget: Budget) -> Finding:
        """Further draws are paid from `budget`."""


def chief(limits: Iterable[str | None]) -> str | None:
    return min(filter(None, limits), key=lambda limit: LIMIT_RANKS.get(limit, 1), default=None)


def chief_limit(estimates: Iterable[Estimate]) -> str | None:
    return chief(one.limit for one in estimates if not one.converged)


def cost_of_each(goal: Goal, count: int) -> str:
    """For `count` intervals that share δ."""
    fewest = fewest_draws(replace(goal, delta=goal.delta / count))
    return f"about {2 * fewest:,} to {8 * fewest:,} for ±{goal.epsilon:g}"
