"""The sequences that a behaviour's shift takes on the bundled models."""

from dataclasses import replace
from functools import partial
from typing import Any

from arcompare.estimators import behaviours
from arcompare.estimators.budget import Budget
from arcompare.estimators.protocols import Goal
from arcompare.execution.local import LocalRunner
from arcompare.execution.session import RunSession
from arcompare.pairing.loaded import LoadedPair
from arcompare.runs.planning import make_plan
from arcompare.settings.checking import make_settings

GOAL = Goal(0.1, 0.05, 10**6, 10**9)
CANDIDATES = {"close": {"path": "bundled:base", "temperature": 0.97}, "far": "bundled:tuned"}


def sequences(loaded: LoadedPair, scored: bool, seed: int) -> int:
    def has_comma(tokens: Any) -> list[float]:
        return ["," in loaded.symbols.read(tokens)[0], not loaded.symbols.stopped(tokens)]

    session = RunSession(LocalRunner(loaded.pair, None, None), seed)
    task = replace(behaviours.task(loaded.pair), make=partial(behaviours.draw, scored=scored))
    shifts = behaviours.Shifts(has_comma, 1, GOAL.epsilon, GOAL.delta)
    shifts.finish(task, budget := Budget(GOAL), session, rough=False)
    return budget.sequences


def pair_with(candidate: Any) -> LoadedPair:
    values = {"reference": "bundled:base", "candidate": candidate, "length": 16}
    return make_plan(make_settings(values | {"prompt": "My love is"})).load()
