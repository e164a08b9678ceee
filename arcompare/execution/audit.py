"""Checking that a journal's draws are what the models at hand would give, by making some again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from arcompare.estimators.protocols import D, Goal
from arcompare.execution.local import Runner, Stage

DRAWS_FOR_A_BIAS = 16  # which shows in nearly every draw
TOLERANCE = 1 / 64  # of ε: the step of the confidence sequence's grid


class StaleDraws(Exception):
    """The journal's draws did not come out again."""


@dataclass(frozen=True)
class JournalCheck:
    draws: int  # of each stage
    tolerance: float

    @classmethod
    def for_bias(cls, goal: Goal) -> "JournalCheck":
        """For the same weights, which an earlier release may have read or scored otherwise."""
        return cls(DRAWS_FOR_A_BIAS, TOLERANCE * goal.epsilon)

    @classmethod
    def for_change(cls, goal: Goal) -> "JournalCheck":
        """A change that touches a share ε/2 of the draws escapes with probability δ/2 at most."""
        draws = math.ceil(2 * math.log(2 / goal.delta) / goal.epsilon)
        return cls(max(draws, DRAWS_FOR_A_BIAS), TOLERANCE * goal.epsilon)

    def check(self, saved: Sequence[D], stage: Stage[D], runner: Runner) -> None:
        """Whole batches are made again, so that their arithmetic is the same too."""
        ends = np.cumsum([len(batch) for batch in saved]).tolist()
        checked = 0
        for batch, end in zip(saved, ends, strict=True):
            if checked >= self.draws:
                return
            again = runner.batches(stage, range(end - len(batch), end), batch.__len__)
            if not batch.agrees(stage.task.record.join(list(again)), self.tolerance):
                raise StaleDraws
            checked += len(batch)
