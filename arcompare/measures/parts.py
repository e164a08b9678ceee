"""Running an estimator on a part of a comparison, with the run's journal, workers and budget."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.draws import Draws
from arcompare.estimators.protocols import D, Estimate, Estimator, Goal, Session, Task
from arcompare.oracles.one_sided import Remote
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import Ints

Derive = Callable[[Pair], Pair]  # it runs wherever the draws are made


@dataclass
class SubSession:
    """A session whose draws are made on a derived pair, and journalled under `label`.

    `fed` has, by their stage, draws of that pair that are made already. They come first.
    """

    session: Session
    label: str
    note: str
    derive: Derive
    fed: Mapping[str, Draws]
    reused: int = 0  # of those, so far
    made: int = 0

    def draws(
        self, task: Task[D], limit: int, wanted: Callable[[], int] | None = None
    ) -> Iterator[D]:
        fed = self.fed.get(task.stage)
        self.reused += len(fed or ())
        # Stored samples are the same ones for the part as for the whole, so they are read again.
        if fed and limit and task.available is None:
            yield task.record(**{x.name: getattr(fed, x.name)[:limit] for x in fields(task.record)})
            limit -= min(len(fed), limit)
        make = partial(_made_on, self.derive, task.make)
        own = replace(task, stage=f"{self.label}, {task.stage}", make=make)
        for draws in self.session.draws(own, limit, wanted):
            self.made += len(draws)
            yield draws

    def running(self) -> bool:
        return self.session.running()

    def announce(self, plan: str) -> None:
        """The whole has said what its parts will cost."""

    def progress(self, done: int, total: int, note: str = "") -> None:
        self.session.progress(done, total, self.note)


def measure_part(
    estimator: Estimator, pair: Pair, goal: Goal, part: SubSession, budget: Budget
) -> Estimate:
    """On what is left of the budget, which then pays for the draws that were not fed."""
    fed, limits = sum(map(len, part.fed.values())), budget.goal
    sequences = min(limits.max_sequences - budget.sequences + fed, goal.max_sequences)
    queries = limits.max_queries - budget.queries + fed * pair.length
    estimate = estimator(pair, replace(goal, max_sequences=sequences, max_queries=queries), part)
    bought = any(isinstance(oracle, Remote) and not oracle.available for oracle in pair.oracles)
    if (fresh := part.made if bought else estimate.sequences - part.reused) > 0:
        budget.sequences += fresh
        budget.queries += estimate.queries * fresh // estimate.sequences
    return estimate


def over_prompts(chosen: Ints, pair: Pair) -> Pair:
    return pair.restricted(chosen)


def label_of(kind: str, members: Sequence[object] | Ints) -> str:
    """A stage is known by what it is over, so no other setting can meet its draws."""
    listed = np.asarray(members).tolist()
    return f"{kind} {hashlib.sha256(repr(listed).encode()).hexdigest()[:12]}"


def _made_on(
    derive: Derive,
    make: Callable[[Pair, range, Sequence[Generator]], D],
    pair: Pair,
    numbers: range,
    rngs: Sequence[Generator],
) -> D:
    return make(derive(pair), numbers, rngs)
