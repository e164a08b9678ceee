"""Behaviours on a file: each row beside a fresh local sample for its prompt, in one look.

docs/proofs/rows.md has the proof.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from arcompare.estimators.behaviours import SHIFTS_SHARE, Estimated, Judge, Shares, Shift, share
from arcompare.estimators.budget import Budget
from arcompare.estimators.draws import Costed
from arcompare.estimators.judge.pair import EndpointPair, as_tokens
from arcompare.estimators.protocols import Session, Task
from arcompare.estimators.rows.bounds import SHARES
from arcompare.estimators.rows.distance import Brackets
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import PAD, Floats, Ints

BATCH = 256


@dataclass(frozen=True)
class PairedOutputs(Costed):
    tokens: Ints  # [rows, sides, steps]

    def cost(self) -> int:
        return int((self.tokens != PAD).sum())


def shifts_of_rows(
    pair: EndpointPair,
    judge: Judge,
    count: int,
    epsilon: float,
    budget: Budget,
    session: Session,
) -> tuple[list[Shift], Shares]:
    """Of `count` behaviours, whose intervals all hold together; and the outputs that were cut.

    The number of rows is fixed beforehand, and any that the run does not reach are unknown.
    """
    assert pair.file
    delta = budget.goal.delta / count
    enough = math.ceil(2 * math.log(2 / (delta * SHIFTS_SHARE * SHARES[0])) / epsilon**2)
    task = Task("behaviours of rows", PairedOutputs, _draw, 2 * pair.length)
    rows = max(min(len(pair.file), enough, Budget(budget.goal).affordable(task.most_queries)), 1)
    values, done = np.full((rows, 2, count + 1), np.nan), 0
    for draws in session.draws(task, rows, lambda: BATCH):
        values[done : done + len(draws)] = [list(map(judge, both)) for both in draws.tokens]
        budget.queries += draws.cost()
        session.progress(done := done + len(draws), rows, "behaviours")
    budget.sequences = max(budget.sequences, done)  # the distance read the same rows
    shifts = [_shift(values[:, 0, i], values[:, 1, i], delta) for i in range(count)]
    return shifts, (share(values[:, 0, -1]), share(values[:, 1, -1]))


def _shift(reference: Floats, candidate: Floats, delta: float) -> Shift:
    """A value that is not known takes its worst for each bound."""
    (least_p, most_p), (least_q, most_q) = (
        (np.nan_to_num(values, nan=0), np.nan_to_num(values, nan=1))
        for values in (reference, candidate)
    )
    # The shift lies in [−1, 1], so the bound is on (1 + shift)/2.
    half = _mean((1 + least_q - most_p) / 2, (1 + most_q - least_p) / 2, delta * SHIFTS_SHARE)
    shift, low, high = (2 * x - 1 for x in half)
    rate_delta = delta * (1 - SHIFTS_SHARE) / 2
    rates = _mean(least_p, most_p, rate_delta), _mean(least_q, most_q, rate_delta)
    return Shift(*rates, (shift, low, high))


def _mean(lower: Floats, upper: Floats, delta: float) -> Estimated:
    brackets = Brackets.of(lower[:, None], upper[:, None])
    low, high = brackets.bounds(delta)
    return float(brackets.mean), float(low), float(high)


def _draw(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> PairedOutputs:
    assert isinstance(pair, EndpointPair)
    if pair.by_text:
        prompts, replies = pair.replies(numbers)
        samples = map(pair.form.of_tokens, pair.local.write(prompts, pair.length, rngs))
        ours, theirs = as_tokens(pair, list(samples)), as_tokens(pair, replies)
    else:
        rows, local = pair.endpoint.samples(numbers, rngs), pair.local
        starts = list(map(local.prompt, rows.prompt))
        ours, theirs = local.model.sample(starts, pair.length, pair.stop, rngs), rows.tokens
    in_order = (theirs, ours) if pair.local_side else (ours, theirs)
    return PairedOutputs(np.stack(in_order, 1).astype("i4"))
