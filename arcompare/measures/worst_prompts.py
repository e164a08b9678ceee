"""The prompts that differ most, each with an output that tells the sides apart."""

import logging
from dataclasses import replace

import numpy as np

from arcompare.errors import InputError
from arcompare.estimators.breakdown.worst_prompts import search_cost, worst_prompts
from arcompare.estimators.budget import Budget
from arcompare.estimators.choice import choose
from arcompare.estimators.protocols import Estimate
from arcompare.measures.protocol import Finding, Measure, Run, cost_of_each, first_limit
from arcompare.oracles.roles import CANDIDATE, REFERENCE
from arcompare.pairing.plan import Plan
from arcompare.results.findings import prompt_text
from arcompare.results.parts import WorstPrompt

log = logging.getLogger("arcompare")


class WorstPrompts(Measure):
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
            return Finding({}, "max_sequences")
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
        return Finding({"worst_prompts": figures}, first_limit(found.values()))

    def _telling_output(self, estimate: Estimate, side: int) -> str | None:
        if not estimate.samples or not (own := estimate.samples[estimate.samples.side == side]):
            return None
        with np.errstate(invalid="ignore"):
            lead = np.nan_to_num((own.log_p - own.log_q).sum(1)) * (-1 if side else 1)
        return self.loaded.symbols.read(own.tokens[lead.argmax()])[0]
