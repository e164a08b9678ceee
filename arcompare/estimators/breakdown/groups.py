"""The distance within each group of prompts. docs/proofs/where.md has the proof."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from arcompare.estimators.breakdown.parts import Part, label_of, measure, over_prompts
from arcompare.estimators.budget import Budget
from arcompare.estimators.draws import Bracket, Costed
from arcompare.estimators.protocols import Estimate, Estimator, Goal, Session
from arcompare.estimators.ratio.one_sided import OneSidedDraws
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import Ints


class Groups:
    def __init__(self, members: Mapping[str, Ints], estimator: Estimator, goal: Goal):
        """`goal` is that of all the groups together."""
        self.members, self.estimator = members, estimator
        self.goal = replace(goal, delta=goal.delta / len(members))
        self.overall: dict[str, list[Bracket]] = defaultdict(list)

    def observe(self, stage: str, draws: Costed) -> None:
        """Keep what the overall run has taken. Replies that tested an endpoint serve as well."""
        stage = "one side" if isinstance(draws, OneSidedDraws) else stage
        if isinstance(draws, Bracket) and len(draws):
            self.overall[stage].append(draws)

    def estimates(self, pair: Pair, session: Session, budget: Budget) -> Iterator[Estimate]:
        """Each group takes the overall run's draws on its prompts, and then more of its own."""
        stages = {stage: type(batches[0]).join(batches) for stage, batches in self.overall.items()}
        for number, prompts in enumerate(self.members.values(), 1):
            fed = {stage: _within(draws, prompts) for stage, draws in stages.items()}
            derive, note = partial(over_prompts, prompts), f"group {number} of {len(self.members)}"
            part = Part(session, label_of("group", prompts), note, derive, fed)
            yield measure(self.estimator, derive(pair), self.goal, part, budget)


def members_of(groups: Sequence[str]) -> dict[str, Ints]:
    """The numbers of each group's prompts, with the groups in order of appearance."""
    members = defaultdict(list)
    for number, group in enumerate(groups):
        members[group].append(number)
    return {group: np.array(numbers) for group, numbers in members.items()}


def _within(draws: Bracket, prompts: Ints) -> Bracket:
    own = draws[np.isin(draws.prompt, prompts)]
    return replace(own, prompt=np.searchsorted(prompts, own.prompt))
