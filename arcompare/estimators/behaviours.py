"""How often each model shows a behaviour f in [0, 1], and the shift between them.

With x from the fair mixture and u = tanh(Δ/2), for any constant c:
P(f) = E[c + (f − c)·(1 + u)], Q(f) = E[c + (f − c)·(1 − u)], and Q(f) − P(f) = E[−2·(f − c)·u].
Each c in CENTRES gives a column, and the confidence sequences bet on whichever varies least.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.confidence.betting import ConfidenceSequence
from arcompare.estimators.confidence.interval import Interval, Trajectory, gap_remains
from arcompare.estimators.draws import Outputs
from arcompare.estimators.loop import Tally, fold, next_batch
from arcompare.estimators.protocols import Session, Task
from arcompare.oracles.pair import Pair, flip_coins
from arcompare.oracles.walk import Flags, Floats, Ints

CENTRES = np.linspace(0, 1, 5)
SHIFTS_SHARE = 0.8  # of δ; the rates have the rest
FIRST_BATCH = 32
ROUGH = 64  # draws for the rates, where the distance has already answered for the shifts

# For one output, each behaviour's value and then whether it was cut; NaN where it is not known.
Judge = Callable[[Ints], Sequence[float]]
Shares = tuple[float | None, float | None]  # of the reference's outputs and of the candidate's
Estimated = tuple[float, float, float]  # the value, low and high


@dataclass(frozen=True)
class Shift:
    reference: Estimated
    candidate: Estimated
    shift: Estimated


class Shifts(Tally[Outputs]):
    """Settled once every shift is within ±ε. All the intervals hold together, at δ."""

    note = "behaviours"

    def __init__(self, judge: Judge, count: int, epsilon: float, delta: float):
        self.judge, self.done = judge, 0
        self.was_cut, self.u = np.zeros((2, 0))
        self.each = [_Behaviour(epsilon, delta / count) for _ in range(count)]

    def observe(self, draws: Outputs) -> None:
        """Take all of some draws that were made for the distance."""
        self.settled = bool(self._add(draws)[-1])
        self._keep(len(draws))

    def take(self, draws: Outputs) -> int:
        self._keep(count := self._until(self._add(draws)))
        return count

    def wanted(self) -> float:
        needed = max(behaviour.half_shift.remaining() for behaviour in self.each)
        return next_batch(needed, self.done) if self.done else FIRST_BATCH

    def finish(
        self, task: Task[Outputs], budget: Budget, session: Session, rough: bool
    ) -> str | None:
        """Where the distance's draws were not enough, go on with more. If short of ±ε, say why.

        With `rough`, the distance has passed the shifts' gate, and a few draws will do.
        """
        own = Budget(replace(budget.goal, max_sequences=sys.maxsize)) if task.bought else budget
        if not self.settled:
            few = min(
                max(ROUGH - self.done, 0), ROUGH if task.available is None else task.available
            )
            fold(replace(task, available=few) if rough else task, [self], own, session)
        if task.bought:
            budget.sequences = max(budget.sequences, task.bought(own.sequences))
        if all(behaviour.tight for behaviour in self.each):
            return None
        if self.settled:
            return "gap"
        if rough:
            return "gate"
        return "max_sequences" if task.bought else budget.shortfall(task)

    def results(self) -> list[Shift]:
        return [behaviour.result for behaviour in self.each]

    def cut(self) -> Shares:
        was_cut, u = self.was_cut[: self.done], self.u[: self.done]
        return share(was_cut, 1 + u), share(was_cut, 1 - u)

    def _add(self, draws: Outputs) -> Flags:
        *values, was_cut = np.array([self.judge(tokens) for tokens in draws.tokens], float).T
        self.was_cut = np.append(self.was_cut[: self.done], was_cut)
        self.u = np.append(self.u[: self.done], draws.u)
        tight = [one.add(f, draws.u) for one, f in zip(self.each, values, strict=True)]
        return np.all(tight, axis=0)

    def _keep(self, count: int) -> None:
        self.done += count
        for behaviour in self.each:
            behaviour.keep(count)


class _Behaviour:
    def __init__(self, epsilon: float, delta: float):
        def interval(epsilon: float, delta: float, least: Floats, most: Floats) -> Interval:
            return Interval(ConfidenceSequence(epsilon, delta, [*least], [*most]), epsilon)

        # The shift lies in [−1, 1], so the sequence runs on (1 + shift)/2.
        reach = np.maximum(CENTRES, 1 - CENTRES)
        self.half_shift = interval(epsilon / 2, delta * SHIFTS_SHARE, 0.5 - reach, 0.5 + reach)
        self.half_shift.unknowns = True
        rate_delta = delta * (1 - SHIFTS_SHARE) / 2
        self.rates = [interval(epsilon, rate_delta, -CENTRES, 2 - CENTRES) for _ in range(2)]
        self.trajectories: list[Trajectory] = []
        self.result = Shift((0.5, 0.0, 1.0), (0.5, 0.0, 1.0), (0.0, -1.0, 1.0))
        self.values: list[float] = []
        self.batch, self.tight = np.zeros(0), False

    def add(self, f: Floats, u: Floats) -> Flags:
        """Whether the shift is within ±ε, or as near as it will get, after each draw."""
        # The columns are linear in f, so where f is not known they lie between those of 0 and 1.
        ends = np.array([_columns(np.nan_to_num(f, nan=end), u) for end in (0, 1)])
        intervals = zip((self.half_shift, *self.rates), ends.min(0), ends.max(0), strict=True)
        self.trajectories = [interval.add(lower, upper) for interval, lower, upper in intervals]
        self.batch, half = np.nan_to_num(f, nan=0.5), self.trajectories[0]
        return half.tight | gap_remains(half, self.half_shift.epsilon)

    def keep(self, count: int) -> None:
        """Make the state after the last batch's first `count` draws the result."""
        self.values += self.batch[:count].tolist()
        half, *rates = (np.array(trajectory[:3])[:, count - 1] for trajectory in self.trajectories)
        shift, low, high = (2 * half - 1).tolist()
        # The rates lie half the shift either side of the mixture's, so the three always agree.
        middle = np.clip(np.mean(self.values), abs(shift) / 2, 1 - abs(shift) / 2)
        reference, candidate = (
            (float(rate), float(min(own[1], rate)), float(max(own[2], rate)))
            for rate, own in zip((middle - shift / 2, middle + shift / 2), rates, strict=True)
        )
        self.result = Shift(reference, candidate, (shift, low, high))
        self.tight = bool(self.trajectories[0].tight[count - 1])


def share(values: Floats, weights: Floats | float = 1.0) -> float | None:
    """The mean of the values that are known, unless they weigh less than one output."""
    counted = np.where(np.isnan(values), 0, weights)
    return float(np.nansum(values * counted) / counted.sum()) if counted.sum() >= 1 else None


def _columns(f: Floats, u: Floats) -> tuple[Floats, Floats, Floats]:
    """For (1 + shift)/2, P(f) and Q(f)."""
    lean = (f[:, None] - CENTRES) * u[:, None]
    return 0.5 - lean, f[:, None] + lean, f[:, None] - lean


def task(pair: Pair) -> Task[Outputs]:
    return Task("behaviours", Outputs, partial(draw, scored=len(pair.scorers) == 2), pair.length)


def draw(pair: Pair, numbers: range, rngs: Sequence[Generator], scored: bool) -> Outputs:
    side = flip_coins(rngs)
    if not scored:
        return Outputs(pair.sample(side, rngs).tokens.astype(np.int32), np.where(side, -1.0, 1.0))
    paths = pair.trace(side, rngs)
    u = np.tanh(np.subtract(*paths.log_probs).sum(1) / 2)
    return Outputs(paths.tokens.astype(np.int32), u)
