"""The distance from exact probabilities.

Flip a coin, draw x from that model, and let Δ_t = log P(x≤t) − log Q(x≤t). Then Z_t = tanh(|Δ_t|/2)
has as its mean the distance at length t. A confidence sequence says when to stop.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.confidence.interval import Interval, Ranges
from arcompare.estimators.curve import with_curve
from arcompare.estimators.draws import Bracket, Compared, Outputs, Sequences
from arcompare.estimators.loop import fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.estimators.ratio import control
from arcompare.estimators.ratio.stepwise import StepFigures
from arcompare.estimators.tallies import Distance, fewest_draws
from arcompare.oracles.pair import Pair, flip_coins
from arcompare.oracles.walk import PAD, Flags, Floats

RETIRE_WITHIN = 1 / 8  # of ε: a draw whose Z is this close to 1 is not continued
FIRST_COMPLETE, THEN_EVERY = 64, 4  # the draws that are never retired
ROWS_A_PASS = 25  # what a pass costs on a CPU, however few rows it has


@dataclass(frozen=True, kw_only=True)
class Scored(Sequences, Bracket):
    complete: Flags  # chosen beforehand to run to the end
    retired: Flags

    ranges: ClassVar[Ranges] = Ranges()

    def outputs(self) -> Outputs:
        whole = self[self.complete]
        return Outputs(whole.tokens, np.tanh((whole.log_p - whole.log_q).sum(1, float) / 2))

    def by_length(self, lengths: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        z = _ratio_values(self.log_p, self.log_q)
        return ((z[:, t - 1, None],) * 2 for t in lengths)


@dataclass(frozen=True, kw_only=True)
class Stepped(Scored, Compared):
    """From two models that stepped together."""

    means: Floats  # the control variates' expectations, [draws, length, guesses]

    ranges: ClassVar[Ranges] = control.RANGES

    def by_length(self, lengths: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        z = _ratio_values(self.log_p, self.log_q)
        return _controlled(z, self.retired, self.means, self.drawn, set(lengths))


def ratio(pair: Pair, goal: Goal, session: Session) -> Estimate:
    session.announce(_plan(goal))
    ranges = Stepped.ranges if pair.lockstep else Scored.ranges
    interval = Interval.of_distance(goal.epsilon, goal.delta, ranges, len(pair.prompts))
    distance = Distance(goal, budget := Budget(goal), interval)
    if pair.lockstep:  # each batch reads all the weights at every step, and few runs need less
        distance.first_batch *= 2
        distance.spare_draws = ROWS_A_PASS // 2
    retire_at = None if goal.on_outputs else 1 - RETIRE_WITHIN * goal.epsilon
    draws = fold(task(pair, retire_at), [distance], budget, session)
    estimate = distance.estimate(PROVED)
    if draws is None:
        return estimate
    if pair.same_order:
        estimate = with_curve(estimate, draws, pair, goal)
    variances = draws.lower.var(0)
    return replace(
        estimate,
        constants={"variance": variances[0], "controlled_variance": variances.min()},
        notices=list(_left_out(draws, goal)),
        values=draws.values(),
        samples=draws[draws.complete],
    )


def task(pair: Pair, retire_at: float | None) -> Task[Scored]:
    """With None for `retire_at`, every draw is complete."""
    if not pair.lockstep:
        return Task("ratio", Scored, draw_then_score, pair.length)
    draw = partial(draw_in_step, retire_at=retire_at)
    return Task("ratio", Stepped, draw, pair.length)


def draw_then_score(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> Scored:
    paths = pair.trace(flip_coins(rngs), rngs)
    z, complete = _ratio_values(*paths.log_probs)[:, -1:], np.ones(len(numbers), bool)
    return Scored.of(paths, lower=z, upper=z, complete=complete, retired=~complete)


def draw_in_step(
    pair: Pair, numbers: range, rngs: Sequence[Generator], retire_at: float | None
) -> Stepped:
    number = np.array(numbers)
    complete = (number < FIRST_COMPLETE) | (number % THEN_EVERY == 0) | (retire_at is None)
    stepwise = StepFigures(pair, complete, retire_at or 1)
    paths = pair.trace(flip_coins(rngs), rngs, stepwise)
    z, drawn = _ratio_values(*paths.log_probs), paths.tokens != PAD
    ((lower, upper),) = _controlled(z, stepwise.retired, stepwise.means, drawn, {pair.length})
    moved, moved_p, moved_q = stepwise.moved
    kl, token_tv, agree = stepwise.token_figures
    return Stepped.of(
        paths,
        lower=lower,
        upper=upper,
        complete=stepwise.complete,
        retired=stepwise.retired,
        kl=kl,
        token_tv=token_tv,
        agree=agree,
        moved=moved,
        moved_p=moved_p,
        moved_q=moved_q,
        means=stepwise.means.astype(np.float32),
    )


def _controlled(
    z: Floats, retired: Flags, means: Floats, drawn: Flags, lengths: Collection[int]
) -> Iterator[tuple[Floats, Floats]]:
    """Z is a submartingale, so a retired draw is worth at least its Z and at most 1."""
    ceiling = np.where(retired[:, None] & ~drawn, 1, z)
    return control.columns(z, ceiling, means, drawn, lengths)


def _ratio_values(log_p: Floats, log_q: Floats) -> Floats:
    """Z after each step, [draws, length]."""
    with np.errstate(invalid="ignore"):
        z = np.tanh(np.abs((log_p - log_q).cumsum(1, float)) / 2)
    if np.isnan(z).any():
        raise InputError("a model gave probability 0 to its own draw; try access=samples")
    return z


def _plan(goal: Goal) -> str:
    fewest = fewest_draws(goal)
    most = math.ceil(fewest * (2 + 1 / goal.epsilon))
    return (
        f"ratio: about {fewest:,} to {most:,} sequences for ±{goal.epsilon:g}, "
        "depending on the variance"
    )


def _left_out(draws: Scored, goal: Goal) -> Iterator[str]:
    if isinstance(draws, Stepped) and (old := np.isnan(draws.means[:, 0, 0]).sum()):
        yield (
            f"{old:,} sequences are from an earlier release: they widen the curve's band, and are "
            "left out of the tokens that changed"
        )
    if goal.on_outputs and (cut := (~draws.complete).sum()):
        yield f"{cut:,} sequences were drawn before behaviours were named, and are left out of them"
