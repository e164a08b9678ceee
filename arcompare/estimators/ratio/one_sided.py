"""The distance from one side's own samples: a recording's, or a chat endpoint's.

Call that side P. With x from P and R_t = Q(x≤t)/P(x≤t), V_t = max(0, 1 − R_t) has as its mean the
distance at length t. P's lists of likely tokens give control variates.
docs/proofs/methods.md has both.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.confidence.interval import Interval, Ranges
from arcompare.estimators.curve import with_curve
from arcompare.estimators.draws import Bracket, Compared, Outputs
from arcompare.estimators.loop import Tally, fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.estimators.ratio import control
from arcompare.estimators.ratio.stepwise import MOVED_TOKENS, noting_stride
from arcompare.estimators.tallies import Distance, fewest_draws
from arcompare.oracles.listing import NEGLIGIBLE, Observer, answers, lumped, lumped_figures
from arcompare.oracles.one_sided import STOPPED, UNKNOWN, OneSided, Samples
from arcompare.oracles.pair import Pair, flip_coins
from arcompare.oracles.roles import REFERENCE
from arcompare.oracles.walk import PAD, Flags, Floats, Ints

STAGE = "one side"
LARGEST_RATIO = 1e8  # g has long since levelled off, and past this it would lose its digits
USUAL_COST = (2, 20)  # in the fewest draws that ±ε can take

_ALLOWED = control.ALLOWANCES.repeat(len(control.GUESSES))
RANGES = Ranges([0.0, *-_ALLOWED], [1.0, *(1 + _ALLOWED)])


@dataclass(frozen=True, kw_only=True)
class OneSidedDraws(Compared, Bracket):
    """`kl` and `token_tv` are lower bounds. An unknown log-probability is NaN."""

    # The control variates, under their name in journals: as each came, at its worst and at its
    # best, [draws, length, 3, guesses].
    luck: Floats

    ranges: ClassVar[Ranges] = RANGES

    def by_length(self, lengths: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        own, other = (self.log_q, self.log_p) if self.side[0] else (self.log_p, self.log_q)
        return columns(own, other, self.luck, set(lengths))


T = TypeVar("T", bound=OneSidedDraws)


def one_sided(pair: Pair, goal: Goal, session: Session) -> Estimate:
    task = Task(STAGE, OneSidedDraws, draw, pair.length, available=source(pair).available)
    session.announce(_plan(goal, task.available))
    return fold_distance(task, pair, goal, session)


def fold_distance(
    task: Task[T], pair: Pair, goal: Goal, session: Session, guards: Sequence[Tally[T]] = ()
) -> Estimate:
    """`guards` see each batch before the distance does."""
    interval = Interval.of_distance(goal.epsilon, goal.delta, RANGES, len(pair.prompts))
    distance = Distance(goal, budget := Budget(goal), interval)
    distance.gives_up, interval.unknowns = True, task.available is None
    draws = fold(task, [*guards, distance], budget, session)
    if draws is None:
        return distance.estimate(PROVED)
    estimate = with_curve(distance.estimate(PROVED), draws, pair, goal)
    variances = draws.lower.var(0)
    known = np.isnan(draws.log_p + draws.log_q).sum(1) == 0
    notices = [] if known.all() else [_unknown(int((~known).sum()), len(draws))]
    if not distance.settled and len(draws) == task.available:
        estimate = replace(estimate, limit=budget.shortfall(task))
        notices.append(_ran_out(interval.remaining(), estimate, goal))
    # A stop token with no name has a score only where there is just one that it can be.
    named = np.where(draws.tokens == STOPPED, min(pair.stop, default=PAD), draws.tokens)
    return replace(
        estimate,
        constants={"variance": variances[0], "controlled_variance": variances.min()},
        notices=notices,
        values=draws.values(),
        samples=replace(draws, tokens=named)[known],
        lumped=True,
    )


def draw(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> OneSidedDraws:
    return compared(pair, source(pair).samples(numbers, rngs))


def compared(pair: Pair, samples: Samples, observer: Observer | None = None) -> OneSidedDraws:
    """The other side scores the samples."""
    side = REFERENCE if isinstance(pair.reference, OneSided) else 1 - REFERENCE
    starts = [pair.prompts[i][1 - side] for i in samples.prompt]
    log_q, top_q, agree = answers(pair.decoders[0], starts, samples, sorted(pair.stop), observer)
    log_q[_past_a_stop(samples.tokens, pair.stop)] = -np.inf
    variates = _variates(samples, log_q, top_q)
    ((lower, upper),) = columns(samples.log_p, log_q, variates, {pair.length})
    kl, token_tv = np.where(samples.tokens == PAD, 0, lumped_figures(samples.top_p, top_q))
    moved, *moved_probs = _moves(samples, top_q)
    as_sides = slice(None, None, -1 if side else 1)
    log_p, log_q = [samples.log_p.astype("f4"), log_q.astype("f4")][as_sides]
    moved_p, moved_q = moved_probs[as_sides]
    return OneSidedDraws(
        prompt=samples.prompt,
        side=np.full(len(starts), side),
        tokens=samples.tokens.astype("i4"),
        log_p=log_p,
        log_q=log_q,
        lower=lower,
        upper=upper,
        kl=kl.astype("f4"),
        token_tv=token_tv.astype("f4"),
        agree=agree.astype("f4"),
        moved=moved,
        moved_p=moved_p,
        moved_q=moved_q,
        luck=variates.astype("f4"),
    )


def _past_a_stop(tokens: Ints, stop: Collection[int]) -> Flags:
    """Where a reply has written on. The other side would have ended."""
    stops = np.isin(tokens, list(stop))
    return (stops.cumsum(1) > stops) & ~np.isin(tokens, [PAD, UNKNOWN])


def smoothed(ratio: Floats, a: Floats) -> Floats:
    """g(r), which at a = 0 is max(0, 1 − r)."""
    return (1 - ratio + np.sqrt((1 - ratio) ** 2 + 4 * a**2 * ratio)) / 2


def _variates(samples: Samples, log_q: Floats, top_q: Floats) -> Floats:
    """g of the drawn outcome less its mean over the k + 1 outcomes, with its worst and best."""
    schedule = control.schedule(log_q.shape[1])
    variates, log_ratio = np.zeros((*log_q.shape, 3, schedule.shape[1])), np.zeros(len(log_q))
    for t, a in enumerate(schedule):
        rows = np.flatnonzero((samples.tokens[:, t] != PAD) & ~np.isnan(log_ratio))
        p, q = lumped(samples.top_p[rows, t]), lumped(top_q[rows, t])
        before = np.exp(log_ratio[rows, None].clip(max=math.log(LARGEST_RATIO) * 2))
        ratios = np.minimum(before * q / np.maximum(p, 1e-30), LARGEST_RATIO)
        g = smoothed(ratios[..., None], a)
        # Where the rest may be only rounding, so is its ratio. It then gets a variate of 0.
        faint = p[:, -1] < NEGLIGIBLE
        g[faint, -1] = (p[faint, :-1, None] * g[faint, :-1]).sum(1) / (1 - p[faint, -1:])
        g -= (p[..., None] * g).sum(1, keepdims=True)

        listed = (samples.top[rows, t] == samples.tokens[rows, t, None]) & (p[:, :-1] > 0)
        outcome = np.where(listed.any(1), listed.argmax(1), -1)
        possible = np.where(p[..., None] > 0, g, 0)
        variates[rows, t] = np.stack(
            [g[np.arange(len(g)), outcome], possible.min(1), possible.max(1)], 1
        )
        log_ratio += log_q[:, t] - samples.log_p[:, t]
    return variates


def columns(
    log_p: Floats, log_q: Floats, variates: Floats, lengths: Collection[int]
) -> Iterator[tuple[Floats, Floats]]:
    """Lower and upper values at each of `lengths`. What is unknown takes its worst on each side."""
    unknown = np.isnan(log_p + log_q).cumsum(1) > 0
    # A token with no score had a probability of at most 1, which bounds R from below.
    least_log_ratio = (
        np.nan_to_num(log_q, nan=-np.inf, neginf=-np.inf) - np.nan_to_num(log_p)
    ).cumsum(1, float)
    most = -np.expm1(least_log_ratio.clip(max=0))
    came, worst, best = variates.transpose(2, 0, 1, 3)
    allowed = zip(
        control.bounded_sums(-came, -best), control.bounded_sums(came, worst), strict=True
    )
    for t, (against, towards) in enumerate(allowed):
        if t + 1 in lengths:
            ceiling, lost = most[:, t, None], unknown[:, t, None]
            lower = np.where(lost, RANGES.least, np.hstack([ceiling, ceiling + against]))
            upper = np.hstack([ceiling, ceiling - np.where(lost, -_ALLOWED, towards)])
            yield np.maximum(lower, RANGES.least), np.minimum(upper, RANGES.most)


def _moves(samples: Samples, top_q: Floats) -> tuple[Ints, Floats, Floats]:
    """Among the listed tokens, those that moved most."""
    noted = slice(None, None, noting_stride(samples.tokens.shape[1]))
    top, p, q = (
        samples.top[:, noted],
        samples.top_p[:, noted].astype("f4"),
        top_q[:, noted].astype("f4"),
    )
    most = np.argsort(-np.abs(np.sqrt(p) - np.sqrt(q)), kind="stable")[..., :MOVED_TOKENS]
    kept = partial(np.take_along_axis, indices=most, axis=-1)
    return kept(top), kept(p), kept(q)


def outputs_task(pair: Pair) -> Task[Outputs]:
    """For behaviours the other side is sampled too, which finds what only it would say."""
    own = source(pair)
    if own.available is None:
        return Task("behaviours", Outputs, _draw_outputs, pair.length)
    # The coins are fixed beforehand, so that draw i knows which stored sample is the next.
    coins = np.random.default_rng([own.seed, 1]).integers(2, size=4 * own.available + 64)
    used = (coins == pair.one_sided).cumsum()
    make = partial(_draw_outputs, coins=coins, stored=used - 1)
    return Task(
        "behaviours", Outputs, make, pair.length, available=int((used <= own.available).sum())
    )


def _draw_outputs(
    pair: Pair,
    numbers: range,
    rngs: Sequence[Generator],
    coins: Ints | None = None,
    stored: Ints | None = None,
) -> Outputs:
    side = flip_coins(rngs) if coins is None else coins[numbers]
    index = np.array(numbers) if stored is None else stored[numbers]
    tokens = np.full((len(numbers), pair.length), PAD, "i4")
    if len(live := np.flatnonzero(side != pair.one_sided)):
        tokens[live] = pair.sample(side[live], [rngs[i] for i in live.tolist()]).tokens
    if len(own := np.flatnonzero(side == pair.one_sided)):
        tokens[own] = (
            source(pair).samples(index[own].tolist(), [rngs[i] for i in own.tolist()]).tokens
        )
    return Outputs(tokens, np.where(side, -1.0, 1.0))


def source(pair: Pair) -> OneSided:
    return next(oracle for oracle in pair.oracles if isinstance(oracle, OneSided))


def _plan(goal: Goal, available: int | None) -> str:
    few, many = (times * fewest_draws(goal) for times in USUAL_COST)
    plan = f"ratio: about {few:,} to {many:,} sequences for ±{goal.epsilon:g}"
    return f"{plan}; {available:,} are recorded" if available else plan


def _unknown(count: int, total: int) -> str:
    return (
        f"{count:,} of {total:,} replies hold a token or a score that is not known; they widen the "
        "interval, and are left out of the token figures"
    )


def _ran_out(remaining: float, estimate: Estimate, goal: Goal) -> str:
    by_width = ((estimate.high - estimate.low) / (2 * goal.epsilon)) ** 2 * estimate.sequences
    more, done = max(math.ceil(1.2 * min(remaining, by_width)), 8), estimate.sequences
    return (
        f"the recording's {done:,} sequences ran out; about {more:,} more would reach "
        f"±{goal.epsilon:g}, so record again into it with sequences={done + more}"
    )
