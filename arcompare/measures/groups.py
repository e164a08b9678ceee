"""The distance within each group of prompts. docs/proofs/where.md has the proof."""

import logging
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.draws import Bracket, Costed
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.ratio.one_sided import STAGE, OneSidedDraws
from arcompare.measures.parts import SubSession, label_of, measure_part, over_prompts
from arcompare.measures.protocol import Finding, Measure, Run, cost_of_each, first_limit
from arcompare.oracles.walk import Ints
from arcompare.pairing.plan import Plan
from arcompare.results import gates
from arcompare.results.findings import half_life_figure
from arcompare.results.parts import GroupFigure

log = logging.getLogger("arcompare")

MOST_GROUPS = 100
FIXED_COST = ("distestimate", "histogram")


class Groups(Measure):
    @staticmethod
    def check(plan: Plan) -> None:
        field, groups = plan.settings.group_field, {prompt.group for prompt in plan.prompts}
        if len(groups) > MOST_GROUPS:
            raise InputError(
                f"group_field={field} makes {len(groups):,} groups, more than {MOST_GROUPS}; name "
                "a coarser field, or use worst_prompts"
            )
        if (name := plan.settings.estimator) in FIXED_COST:
            raise InputError(
                f"group_field does not work with estimator={name}, whose whole cost each group "
                "would have again; use auto"
            )

    def __init__(self, run: Run):
        super().__init__(run)
        self.members: dict[str, list[int]] = defaultdict(list)  # in order of appearance
        for number, prompt in enumerate(self.plan.prompts):
            self.members[str(prompt.group)].append(number)
        self.taken: dict[str, list[Bracket]] = defaultdict(list)  # by the overall run, by stage
        count, settings = len(self.members), self.settings
        goal = replace(self.goal, epsilon=settings.group_epsilon, max_tv=settings.max_group_tv)
        log.info(f"groups: {count}, each with sequences of its own, {cost_of_each(goal, count)}")
        self.own_goal = replace(goal, delta=goal.delta / count)

    def watching(self, goal: Goal) -> Goal:
        return replace(goal, on_taken=self._keep)

    def finish(self, overall: Estimate, budget: Budget) -> Finding:
        """Each group takes the overall run's draws on its prompts, and then more of its own."""
        stages = {stage: type(batches[0]).join(batches) for stage, batches in self.taken.items()}
        estimates = []
        for number, prompts in enumerate(map(np.array, self.members.values()), 1):
            fed = {stage: _within(draws, prompts) for stage, draws in stages.items()}
            derive, note = partial(over_prompts, prompts), f"group {number} of {len(self.members)}"
            part = SubSession(self.session, label_of("group", prompts), note, derive, fed)
            pair = derive(self.loaded.pair)
            estimates.append(
                measure_part(self.choice.for_a_group, pair, self.own_goal, part, budget)
            )
        # A group's upper bound rests on the scores as the overall one does.
        trusted = not overall.tested or overall.tested.enough
        figures = [
            GroupFigure(
                name=name,
                prompts=len(prompts),
                tv=float(one.tv),
                low=float(one.low),
                high=float(one.high),
                half_life=half_life_figure(one),
                sequences=one.sequences,
                gate=gates.distance_gate(one.low, one.high if trusted else 1, self.own_goal.max_tv),
            )
            for (name, prompts), one in zip(self.members.items(), estimates, strict=True)
        ]
        gate = gates.worst(figure["gate"] for figure in figures)
        return Finding({"groups": figures}, first_limit(estimates), gate)

    def _keep(self, stage: str, draws: Costed) -> None:
        """Replies that tested an endpoint serve as well."""
        stage = STAGE if isinstance(draws, OneSidedDraws) else stage
        if isinstance(draws, Bracket) and len(draws):
            self.taken[stage].append(draws)


def _within(draws: Bracket, prompts: Ints) -> Bracket:
    own = draws[np.isin(draws.prompt, prompts)]
    return replace(own, prompt=np.searchsorted(prompts, own.prompt))
