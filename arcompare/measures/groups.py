"""The distance within each group of prompts. docs/proofs/where.md has the proof."""

import logging
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import lacking
from arcompare.estimators.choice import choose
from arcompare.estimators.draws import Bracket, Costed
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.ratio.one_sided import STAGE, OneSidedDraws
from arcompare.measures.parts import SubSession, label_of, measure_part, over_prompts
from arcompare.measures.protocol import Finding, Measure, Run, chief_limit, cost_of_each
from arcompare.oracles.walk import Ints
from arcompare.pairing.plan import Plan
from arcompare.results.findings import half_life_figure
from arcompare.results.gates import Bounds, verdict
from arcompare.results.parts import GroupFigure

log = logging.getLogger("arcompare")

MOST_GROUPS = 100
FIXED_COST = ("distestimate", "histogram")


class Groups(Measure):
    part = "groups"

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
        max_tv = settings.max_group_tv if run.ends_at_gate else None
        goal = replace(self.goal, epsilon=settings.group_epsilon, max_tv=max_tv, groups=count)
        log.info(f"groups: {count}, each with sequences of its own, {cost_of_each(goal, count)}")
        # The whole may go on as an older release began it; a group never does.
        self.estimator = choose(self.choice.name, self.loaded.pair).estimator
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
            estimates.append(measure_part(self.estimator, pair, self.own_goal, part, budget))
        # What is unfinished for the whole is so for each of its groups.
        inherited = self.of_sides + lacking(*overall.caveats.unfinished)
        named = dict(zip(self.members, estimates, strict=True))
        bounds = [Bounds.of(one, inherited, name) for name, one in named.items()]
        judged = verdict("max_group_tv", self.settings.max_group_tv, bounds)
        figures = [
            _figure(name, len(self.members[name]), one, judged.each[i] if judged else None)
            for i, (name, one) in enumerate(named.items())
        ]
        return Finding({"groups": figures}, chief_limit(estimates), judged)

    def _keep(self, stage: str, draws: Costed) -> None:
        """Replies that tested an endpoint serve as well."""
        stage = STAGE if isinstance(draws, OneSidedDraws) else stage
        if isinstance(draws, Bracket) and len(draws):
            self.taken[stage].append(draws)


def _figure(name: str, prompts: int, estimate: Estimate, gate: str | None) -> GroupFigure:
    figure = GroupFigure(
        name=name,
        prompts=prompts,
        tv=float(estimate.tv),
        low=float(estimate.low),
        high=float(estimate.high),
        half_life=half_life_figure(estimate),
        sequences=estimate.sequences,
        gate=gate,
    )
    if estimate.tested:
        figure["could_escape"] = estimate.tested.could_escape
    return figure


def _within(draws: Bracket, prompts: Ints) -> Bracket:
    own = draws[np.isin(draws.prompt, prompts)]
    return replace(own, prompt=np.searchsorted(prompts, own.prompt))
