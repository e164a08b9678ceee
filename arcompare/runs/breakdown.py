"""Where the distance lies, as far as the settings ask: groups, worst prompts and layers."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from arcompare.errors import InputError
from arcompare.estimators.breakdown.groups import Groups, members_of
from arcompare.estimators.breakdown.worst_prompts import search_cost, worst_prompts
from arcompare.estimators.budget import Budget
from arcompare.estimators.choice import Choice, choose
from arcompare.estimators.protocols import Estimate, Goal, Session
from arcompare.estimators.tallies import fewest_draws
from arcompare.pairing.loaded import Loaded
from arcompare.results.findings import prompt_text
from arcompare.results.gates import distance_gate
from arcompare.results.parts import GroupFigure, HalfLife, WorstPrompt

log = logging.getLogger("arcompare")

FIXED_COST = ("distestimate", "histogram")


class Breakdown:
    """What cannot be done is refused when this is made, before anything is drawn."""

    def __init__(self, loaded: Loaded, choice: Choice, goal: Goal):
        self.loaded, self.goal, settings = loaded, goal, loaded.settings
        self.own_goal = replace(goal, epsilon=settings.group_epsilon, max_tv=None)
        self.groups = self._groups(choice) if settings.group_field else None
        self.worst = min(settings.worst_prompts, len(loaded.plan.prompts))
        if self.worst:
            self._require_searchable()
        self.layers = None
        if settings.by:
            from arcompare.runs.layers import LayerRun  # transformers is slow to import

            self.layers = LayerRun(loaded, goal)
        self.fields: dict[str, Any] = {"max_group_tv": settings.max_group_tv}  # of the result

    @property
    def watching(self) -> Goal:
        """The overall goal, whose draws feed the groups."""
        return replace(self.goal, on_taken=self.groups.observe) if self.groups else self.goal

    def announce(self) -> None:
        for plan in self._plans():
            log.info(plan)

    def finish(self, overall: Estimate, session: Session) -> Estimate:
        """The overall estimate with the parts' cost. It has converged only if they all have."""
        budget = Budget(self.goal, overall.sequences, overall.queries - overall.simulated_queries)
        parts = self._measure_groups(overall, session, budget) + self._measure_worst(
            session, budget
        )
        if self.layers:
            parts += self.layers.measure(overall, session, budget)
            self.fields |= self.layers.fields
        unfinished = [x for x in (overall, *parts) if not x.converged]
        return replace(
            overall,
            converged=not unfinished,
            limit=unfinished[0].limit if unfinished else overall.limit,
            sequences=budget.sequences,
            queries=budget.queries + overall.simulated_queries,
            notices=[*overall.notices, *(self.layers.notices if self.layers else ())],
        )

    def _groups(self, choice: Choice) -> Groups:
        if choice.name in FIXED_COST:
            raise InputError(f"group_field does not work with estimator={choice.name}; use auto")
        if not choice.for_a_group:
            raise InputError("group_field needs scores, which a side judged by its text lacks")
        members = members_of([str(prompt.group) for prompt in self.loaded.plan.prompts])
        goal = replace(self.own_goal, max_tv=self.loaded.settings.max_group_tv)
        return Groups(members, choice.for_a_group, goal)

    def _require_searchable(self) -> None:
        pair = self.loaded.pair
        if len(pair.scorers) < 2:
            raise InputError(
                "worst_prompts needs two sides that can score any output, such as local models"
            )
        if (cost := search_cost(len(pair.prompts), self.worst)) >= self.goal.max_sequences:
            raise InputError(
                f"worst_prompts needs {cost:,} sequences to look at every prompt, past "
                f"max_sequences={self.goal.max_sequences}"
            )

    def _plans(self) -> Iterator[str]:
        def each(count: int) -> str:
            fewest = fewest_draws(replace(self.own_goal, delta=self.goal.delta / count))
            return f"about {2 * fewest:,} to {8 * fewest:,} for ±{self.own_goal.epsilon:g}"

        if self.groups:
            count = len(self.groups.members)
            yield f"groups: {count}, each with sequences of its own, {each(count)}"
        if self.worst:
            prompts = len(self.loaded.plan.prompts)
            yield (
                f"worst prompts: {search_cost(prompts, self.worst):,} sequences to search "
                f"{prompts:,} prompts, and then for each of the {self.worst} {each(self.worst)}"
            )
        if self.layers:
            yield self.layers.plan

    def _measure_groups(
        self, overall: Estimate, session: Session, budget: Budget
    ) -> list[Estimate]:
        if not self.groups:
            return []
        estimates = list(self.groups.estimates(self.loaded.pair, session, budget))
        # A group's upper bound rests on the scores as the overall one does.
        trusted = not overall.tested or overall.tested.enough
        self.fields["groups"] = [
            GroupFigure(
                name=name,
                prompts=len(prompts),
                tv=float(one.tv),
                low=float(one.low),
                high=float(one.high),
                half_life=_half_life(one.half_life),
                sequences=one.sequences,
                gate=distance_gate(one.low, one.high if trusted else 1, self.groups.goal.max_tv),
            )
            for (name, prompts), one in zip(self.groups.members.items(), estimates, strict=True)
        ]
        return estimates

    def _measure_worst(self, session: Session, budget: Budget) -> list[Estimate]:
        if not self.worst:
            return []
        pair, prompts = self.loaded.pair, self.loaded.plan.prompts
        estimator = choose("ratio", pair).estimator
        found = worst_prompts(self.worst, estimator, pair, self.own_goal, session, budget)
        if found is None:
            return [Estimate()]
        figures = [
            WorstPrompt(
                index=index,
                text=prompt_text(prompts[index]),
                tv=float(one.tv),
                low=float(one.low),
                high=float(one.high),
                reference_output=self._telling_output(one, 0),
                candidate_output=self._telling_output(one, 1),
            )
            for index, one in found.items()
            if one.sequences
        ]
        self.fields["worst_prompts"] = sorted(figures, key=lambda figure: -figure["tv"])
        return list(found.values())

    def _telling_output(self, estimate: Estimate, side: int) -> str | None:
        if not estimate.samples or not (own := estimate.samples[estimate.samples.side == side]):
            return None
        with np.errstate(invalid="ignore"):
            lead = np.nan_to_num((own.log_p - own.log_q).sum(1)) * (-1 if side else 1)
        return self.loaded.read(own.tokens[lead.argmax()])[0]


def _half_life(life: Sequence[Any] | None) -> HalfLife | None:
    return HalfLife(value=life[0], low=life[1], high=life[2]) if life else None
