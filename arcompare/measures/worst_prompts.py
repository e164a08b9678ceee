"""The prompts that differ most: found by successive halving, then measured on fresh draws.

The search promises nothing. The fresh draws are independent of it, so the winners' luck is not in
their intervals.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.choice import choose
from arcompare.estimators.draws import Bracket
from arcompare.estimators.protocols import Estimate, Estimator, Goal, Session, Task
from arcompare.estimators.ratio import in_bytes, two_sided
from arcompare.measures.parts import SubSession, label_of, measure_part, over_prompts
from arcompare.measures.protocol import Finding, Measure, Run, chief_limit, cost_of_each
from arcompare.oracles.pair import Pair
from arcompare.oracles.roles import CANDIDATE, REFERENCE
from arcompare.oracles.text.pair import TextPair
from arcompare.oracles.walk import Floats, Ints
from arcompare.pairing.plan import Plan
from arcompare.results.findings import prompt_text
from arcompare.results.parts import WorstPrompt

log = logging.getLogger("arcompare")
SMALLEST_ROUND = 96  # draws, so that a few prompts get more than one each
RETIRE_AT, TAU = 0.99, 0.01  # rough values will do for a ranking


class WorstPrompts(Measure):
    part = "worst_prompts"

    @staticmethod
    def check(plan: Plan) -> None:
        settings = plan.settings
        cost = search_cost(len(plan.prompts), settings.worst_prompts)
        if cost >= settings.max_sequences:
            raise InputError(
                f"worst_prompts needs {cost:,} sequences to look at every prompt, past "
                f"max_sequences={settings.max_sequences}"
            )

    def __init__(self, run: Run):
        super().__init__(run)
        prompts = len(self.plan.prompts)
        self.wanted = wanted = min(self.settings.worst_prompts, prompts)
        self.own_goal = replace(self.goal, epsilon=self.settings.group_epsilon, max_tv=None)
        log.info(
            f"worst prompts: {search_cost(prompts, wanted):,} sequences to search {prompts:,} "
            f"prompts, and then for each of the {wanted} {cost_of_each(self.own_goal, wanted)}"
        )

    def finish(self, overall: Estimate, budget: Budget) -> Finding:
        pair = self.loaded.pair
        estimator = choose("ratio", pair).estimator
        found = worst_prompts(self.wanted, estimator, pair, self.own_goal, self.session, budget)
        if found is None:
            cost = search_cost(len(pair.prompts), self.wanted)
            short = budget.sequences + cost > budget.goal.max_sequences
            return Finding({}, "max_sequences" if short else "max_queries")
        figures = [
            WorstPrompt(
                index=index,
                text=prompt_text(self.plan.prompts[index]),
                tv=float(one.tv),
                low=float(one.low),
                high=float(one.high),
                reference_output=self._telling_output(one, REFERENCE),
                candidate_output=self._telling_output(one, CANDIDATE),
            )
            for index, one in found.items()
            if one.sequences
        ]
        figures.sort(key=lambda figure: -figure["tv"])
        return Finding({"worst_prompts": figures}, chief_limit(found.values()))

    def _telling_output(self, estimate: Estimate, side: int) -> str | None:
        if not estimate.samples or not (own := estimate.samples[estimate.samples.side == side]):
            return None
        with np.errstate(invalid="ignore"):
            lead = np.nan_to_num((own.log_p - own.log_q).sum(1)) * (-1 if side else 1)
        return self.loaded.symbols.read(own.tokens[lead.argmax()])[0]


def rounds(prompts: int, wanted: int) -> Iterator[tuple[int, int]]:
    """The prompts that are still in each round, and the draws that each gets."""
    number = 0
    while prompts > wanted:
        yield prompts, max(2 ** max((number - 1) // 2, 0), math.ceil(SMALLEST_ROUND / prompts))
        prompts, number = max(math.ceil(prompts / 2), wanted), number + 1


def search_cost(prompts: int, wanted: int) -> int:
    return sum(left * each for left, each in rounds(prompts, wanted))


def worst_prompts(
    wanted: int, estimator: Estimator, pair: Pair, goal: Goal, session: Session, budget: Budget
) -> dict[int, Estimate] | None:
    """By their number. None if the run had to stop before the search had ended."""
    if (found := _search(wanted, pair, session, budget)) is None:
        return None
    goal, estimates = replace(goal, delta=goal.delta / len(found)), {}
    for prompt in found.tolist():
        derive = partial(over_prompts, np.array([prompt]))
        part = SubSession(session, f"prompt {prompt}", "the worst prompts", derive, {})
        estimates[prompt] = measure_part(estimator, derive(pair), goal, part, budget)
    return estimates


def _search(wanted: int, pair: Pair, session: Session, budget: Budget) -> Ints | None:
    count = len(pair.prompts)
    if search_cost(count, wanted) > budget.affordable(pair.length + 1):
        return None
    ranked, totals = np.arange(count), np.zeros(count)
    for left, each in rounds(count, wanted):
        task, done = _on_each(ranked := np.sort(ranked[:left]), pair), 0
        for draws in session.draws(task, left * each):
            np.add.at(totals, draws.prompt, _values(draws))
            budget.pay(draws)
            session.progress(done := done + len(draws), left * each, f"searching {left:,} prompts")
        if done < left * each:
            return None
        ranked = ranked[np.argsort(-totals[ranked], kind="stable")]
    return ranked[:wanted]


def _values(draws: Bracket) -> Floats:
    """Controlled values know of a difference that this very sequence happened to miss."""
    controlled = draws.lower[:, 1:]
    return controlled.mean(1) if controlled.size else draws.lower[:, 0]


def _on_each(prompts: Ints, pair: Pair) -> Task[Any]:
    """The draws go round these prompts."""
    task: Task[Any] = two_sided.task(pair, RETIRE_AT)
    if isinstance(pair, TextPair):
        task = Task("bytes", in_bytes.Written, partial(in_bytes.draw, tau=TAU))
    return replace(
        task, stage=label_of("search", prompts), make=partial(_in_turn, prompts, task.make)
    )


def _in_turn(
    prompts: Ints,
    make: Callable[..., Bracket],
    pair: Pair,
    numbers: range,
    rngs: Sequence[Generator],
) -> Bracket:
    return make(replace(pair, assigned=prompts[np.array(numbers) % len(prompts)]), numbers, rngs)
