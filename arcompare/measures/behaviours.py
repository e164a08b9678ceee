"""How often each side shows the behaviours that the user has named."""

import math
from dataclasses import replace

from arcompare.estimators.behaviours import Shift, Shifts
from arcompare.estimators.budget import Budget
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.rows.behaviours import shifts_of_rows
from arcompare.measures.protocol import Finding, Measure, Run
from arcompare.oracles.one_sided import UNKNOWN
from arcompare.oracles.walk import Ints
from arcompare.results.gates import shift_gate
from arcompare.results.parts import BehaviourFigure
from arcompare.settings.behaviours import make_behaviours


class Behaviours(Measure):
    def __init__(self, run: Run):
        super().__init__(run)
        self.behaviours = make_behaviours(self.settings.behaviours)
        self.epsilon = self.settings.behaviour_epsilon
        self.shifts = Shifts(self._values, len(self.behaviours), self.epsilon, self.goal.delta)

    def watching(self, goal: Goal) -> Goal:
        return replace(goal, on_outputs=self.shifts.observe)

    def finish(self, overall: Estimate, budget: Budget) -> Finding:
        pair, max_shift, ceiling = self.loaded.pair, self.settings.max_shift, self._ceiling(overall)
        if isinstance(pair, EndpointPair) and pair.file:
            count = len(self.behaviours)
            shifts = shifts_of_rows(pair, self._values, count, self.epsilon, budget, self.session)
            widest = max(max(x - low, high - x) for x, low, high in (x.shift for x in shifts))
            unfinished = "rows" if widest > self.epsilon else None
        else:
            rough = ceiling <= min(self.epsilon, max_shift or -1)
            unfinished = self.shifts.finish(self.choice.outputs(pair), budget, self.session, rough)
            shifts = self.shifts.results()
        figures = [_figure(x.name, shift) for x, shift in zip(self.behaviours, shifts, strict=True)]
        fields = {"behaviours": figures, "behaviour_epsilon": self.epsilon}
        return Finding(fields, unfinished, shift_gate(figures, max_shift, ceiling))

    def _ceiling(self, overall: Estimate) -> float:
        """`high`, where it bounds the very outputs that behaviours read and fails at most δ/2."""
        usable = self.choice.name in ("ratio", "sandwich", "exact") and not overall.judged
        return overall.trusted_high if usable else 1.0

    def _values(self, tokens: Ints) -> list[float]:
        """Only tokens are journalled, so a behaviour that has changed meets no stale value."""
        if UNKNOWN in tokens:
            return [math.nan] * len(self.behaviours)
        text, stopped = self.loaded.symbols.read(tokens)
        return [behaviour(text, stopped) for behaviour in self.behaviours]


def _figure(name: str, shift: Shift) -> BehaviourFigure:
    return BehaviourFigure(
        name=name,
        reference=shift.reference[0],
        candidate=shift.candidate[0],
        shift=shift.shift[0],
        low=shift.shift[1],
        high=shift.shift[2],
        reference_low=shift.reference[1],
        reference_high=shift.reference[2],
        candidate_low=shift.candidate[1],
        candidate_high=shift.candidate[2],
    )
