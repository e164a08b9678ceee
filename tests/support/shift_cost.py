"""The sequences that a behaviour's shift takes on the bundled models."""

from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from arcompare.estimators import behaviours
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.execution.local import LocalRunner
from arcompare.execution.session import RunSession
from arcompare.pairing.loaded import Loaded
from arcompare.pairing.loading import load
from arcompare.settings.checking import make_settings

GOAL = Goal(0.1, 0.05, 10**6, 10**9)
CANDIDATES = {"close": {"path": "bundled:base", "temperature": 0.97}, "far": "bundled:tuned"}


def sequences(loaded: Loaded, scored: bool, seed: int) -> int:
    def has_comma(tokens: Any) -> list[float]:
        return ["," in loaded.read(tokens)[0]]

    session = RunSession(LocalRunner(loaded.pair, None, None), seed)
    task = replace(behaviours.task(loaded.pair), make=partial(behaviours.draw, scored=scored))
    shifts = behaviours.Shifts(has_comma, 1, GOAL.epsilon, GOAL.delta)
    return shifts.finish(Estimate(), task, GOAL, session, rough=False).sequences


def pair_with(candidate: Any) -> Loaded:
    values = {"reference": "bundled:base", "candidate": candidate, "length": 16}
    return load(make_settings(values | {"prompt": "My love is"}), datetime.now(), [])
