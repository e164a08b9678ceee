"""How often each side shows the behaviours that the user has named."""

import math
from dataclasses import replace
from typing import Any

from arcompare.estimators.behaviours import Shift, Shifts
from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import AS_TEXT, NOT_PICKED, PROVED, Caveats, lacking
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.rows.behaviours import shifts_of_rows
from arcompare.measures.cut import as_figure
from arcompare.measures.protocol import Finding, Measure, Run
from arcompare.oracles.one_sided import UNKNOWN
from arcompare.oracles.walk import Ints
from arcompare.results.gates import Bounds, verdict
from arcompare.results.parts import MOSTLY, BehaviourFigure
from arcompare.settings.behaviours import as_mapping, make_behaviours
from arcompare.system.files import BUNDLED

NEEDS_THE_END = BUNDLED + "json"
BY_THE_DISTANCE = "no shift can exceed the distance"


class Behaviours(Measure):
    part = "behaviours"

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
            count, caveats = len(self.behaviours), NOT_PICKED + self.of_sides
            shifts, cut = shifts_of_rows(
                pair, self._values, count, self.epsilon, budget, self.session
            )
            widest = max(max(x - low, high - x) for x, low, high in (x.shift for x in shifts))
            unfinished = "rows" if widest > self.epsilon else None
        else:
            # An endpoint's behaviours are always counted, since its scores may be false.
            answered = ceiling and ceiling.high <= self.epsilon and not overall.tested
            task = self.choice.outputs(pair)
            unfinished = self.shifts.finish(task, budget, self.session, rough=bool(answered))
            shifts, cut, caveats = self.shifts.results(), self.shifts.cut(), self.of_sides
        if isinstance(pair, EndpointPair):  # behaviours see its replies in a normal form
            caveats += AS_TEXT
        figures = [_figure(x.name, shift) for x, shift in zip(self.behaviours, shifts, strict=True)]
        fields: dict[str, Any] = {"behaviours": figures, "behaviour_epsilon": self.epsilon}
        if self.loaded.symbols.ends and None not in cut:
            fields["cut"] = as_figure(*cut)

        bounds = []
        for figure in figures:
            own = _size(figure, caveats, converged=not unfinished)
            # A count above the distance's `high` shows that `high` to be wrong.
            if max_shift and ceiling and own.low <= ceiling.high and own.high > max_shift:
                own = own._replace(
                    high=ceiling.high, caveats=ceiling.caveats + caveats, since=BY_THE_DISTANCE
                )
            bounds.append(own._replace(caveats=own.caveats + self._could_fail(own, cut[0])))
        return Finding(fields, unfinished, verdict("max_shift", max_shift, bounds))

    def _ceiling(self, overall: Estimate) -> Bounds | None:
        """No shift exceeds the distance, so its interval may pass `max_shift`.

        It must be on the very outputs that behaviours read, and its `high` fail at most δ/2.
        """
        usable = self.choice.name in ("ratio", "sandwich", "exact") and not overall.judged
        under = overall.high <= (self.settings.max_shift or -1)
        return Bounds.of(overall, self.of_sides) if usable and under else None

    def _could_fail(self, bounds: Bounds, cut: float | None) -> Caveats:
        """JSON that is cut short is JSON on neither side. `cut` is the reference's share."""
        if as_mapping(self.settings.behaviours)[str(bounds.name)] != NEEDS_THE_END:
            return PROVED
        if cut is None:
            return lacking("no output of the reference was read")
        if cut > MOSTLY:
            share = f"{cut:.0%} of the reference's outputs"
            return lacking(f"{share} were cut before any JSON could end; raise length")
        return PROVED

    def _values(self, tokens: Ints) -> list[float]:
        """Only tokens are journalled, so a behaviour that has changed meets no stale value."""
        if UNKNOWN in tokens:
            return [math.nan] * (len(self.behaviours) + 1)
        text, stopped = self.loaded.symbols.read(tokens)
        return [*(behaviour(text, stopped) for behaviour in self.behaviours), not stopped]


def _size(figure: BehaviourFigure, caveats: Caveats, converged: bool) -> Bounds:
    """A shift counts in either direction."""
    low, high = figure["low"], figure["high"]
    return Bounds(max(low, -high, 0), max(high, -low), caveats, converged, figure["name"])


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
