"""The distance between texts, for models whose tokens differ.

Flip the coin, draw tokens from that model, and run both models' beams on the text. The draw is a
*hit* if its own beam summed those very tokens. With Δ = log P⁻ − log Q⁻, a hit is worth
|tanh(Δ/2)|, and a miss lies between ±sign(Δ) and 1. docs/proofs/bytes.md has the proof.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.confidence.interval import Interval, Ranges
from arcompare.estimators.curve import with_curve
from arcompare.estimators.draws import Bracket, Outputs, Sequences
from arcompare.estimators.loop import fold
from arcompare.estimators.protocols import Estimate, Goal, Session, Task
from arcompare.estimators.tallies import Distance, Stall, fewest_draws
from arcompare.oracles.pair import Pair, flip_coins
from arcompare.oracles.text.beam import Beam
from arcompare.oracles.text.pair import TextPair
from arcompare.oracles.text.spelling import Spelling
from arcompare.oracles.walk import PAD, Flags, Floats, Ids, Ints

FIRST_TAU = 0.25  # in ε
STALL = 0.5  # in ε: with a larger mean gap, τ is divided by ten
LEVELS = 3
OUTPUTS_TAU = 0.01  # for behaviours, where a miss only adds variance


@dataclass(frozen=True, kw_only=True)
class Written(Sequences, Bracket):
    """`tokens` are the text's symbols, and `log_p` and `log_q` the steps of log P⁻ and log Q⁻."""

    hit: Flags  # at each length
    written: Ints  # tokens drawn
    passes: Ints  # [draws, 2]: sequences opened in each model

    # The lower value is off only by the few signs that are wrong, so the mean is taken from it.
    ranges: ClassVar[Ranges] = Ranges(least=[-1.0], gap_share=0)

    def cost(self) -> int:
        return int(self.written.sum())

    def by_length(self, lengths: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        lower, upper = bracket(_leans(self.log_p, self.log_q), self.side, self.hit)
        return ((lower[:, t - 1, None], upper[:, t - 1, None]) for t in lengths)

    def outputs(self) -> Outputs:
        u = _leans(self.log_p, self.log_q)[:, -1]
        return Outputs(self.tokens, np.where(self.hit[:, -1], u, 1 - 2 * self.side))


def text_distance(pair: Pair, goal: Goal, session: Session) -> Estimate:
    """One confidence sequence over all the levels, since every τ brackets the distance."""
    session.announce(
        f"ratio in bytes: from about {2 * fewest_draws(goal):,} sequences for ±{goal.epsilon:g}"
    )
    interval = Interval.of_distance(goal.epsilon, goal.delta, Written.ranges, len(pair.prompts))
    distance = Distance(goal, budget := Budget(goal), interval)
    levels: list[Written] = []
    for level in range(LEVELS):
        tau = FIRST_TAU * goal.epsilon / 10**level
        distance.gives_up = interval.unknowns = level == LEVELS - 1
        stall = Stall(math.inf if distance.gives_up else STALL * goal.epsilon)
        task = Task(f"bytes {level}", Written, partial(draw, tau=tau), pair.length + 1)
        levels += filter(None, [fold(task, [stall, distance], budget, session)])
        if distance.settled or not stall.settled:
            break
        interval.forget_means()
    if not levels:
        return distance.estimate(PROVED)
    draws, estimate = Written.join(levels), distance.estimate(PROVED)
    constants = {"tau": tau, "variance": draws.lower.var()} | _costs(levels[-1])
    misses = f"at τ={tau:.0e} the beams still miss {constants['misses']:.1%} of the draws"
    return replace(
        with_curve(estimate, draws, pair, goal),
        constants=constants,
        notices=[misses] if not estimate.converged and estimate.limit == "gap" else [],
        values=draws.values(),
        samples=draws,
    )


def draw(pair: Pair, numbers: range, rngs: Sequence[Generator], tau: float) -> Written:
    assert isinstance(pair, TextPair)
    side = flip_coins(rngs)
    prompt = pair.pick_prompts(rngs)
    tokens: dict[int, Ids] = {}
    for own in (0, 1):
        if rows := np.flatnonzero(side == own).tolist():
            drawn = pair.write(own, prompt[rows], [rngs[i] for i in rows])
            tokens |= dict(zip(rows, drawn, strict=True))
    return assess(pair, prompt, side, [tokens[i] for i in range(len(rngs))], tau)


def assess(pair: TextPair, prompt: Ints, side: Ints, tokens: Sequence[Ids], tau: float) -> Written:
    """The beams are shown the texts. Only `_hits` looks at the tokens that were drawn."""
    texts = [pair.text(*one) for one in zip(side, prompt, tokens, strict=True)]
    beams = [pair.beams(own, prompt, texts, tau) for own in (0, 1)]
    log_p, log_q = (np.array([_steps(beam, pair.length) for beam in own], "f4") for own in beams)
    hit = np.array(
        [
            _hits(beams[own][i], pair.spellings[own], tokens[i], pair.length)
            for i, own in enumerate(side)
        ]
    )
    lower, upper = bracket(_leans(log_p, log_q), side, hit)
    symbols = [[*map(ord, text), *[PAD] * (pair.length - len(text))] for text in texts]
    return Written(
        prompt=prompt,
        side=side,
        tokens=np.array(symbols, "i4"),
        log_p=log_p,
        log_q=log_q,
        lower=lower[:, -1:],
        upper=upper[:, -1:],
        hit=hit,
        written=np.array(list(map(len, tokens))),
        passes=np.array([[len(beam.opened) for beam in own] for own in beams]).T,
    )


def bracket(u: Floats, side: Ints, hit: Flags) -> tuple[Floats, Floats]:
    """The lower and upper values at each length, [draws, length]."""
    return np.where(hit, np.abs(u), (1 - 2 * side[:, None]) * np.sign(u)), np.where(
        hit, np.abs(u), 1
    )


def outputs_task(pair: Pair) -> Task[Outputs]:
    return Task("behaviours", Outputs, _draw_outputs, pair.length + 1)


def _draw_outputs(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> Outputs:
    return draw(pair, numbers, rngs, OUTPUTS_TAU).outputs()


def _leans(log_p: Floats, log_q: Floats) -> Floats:
    """tanh(Δ/2) at each length; 0 where neither beam found any mass."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.tanh((log_p.cumsum(1, float) - log_q.cumsum(1, float)) / 2))


def _steps(beam: Beam, length: int) -> Floats:
    """What each symbol adds to log P⁻: nothing past the end, or once that is −∞."""
    with np.errstate(invalid="ignore"):
        steps = np.nan_to_num(np.diff(beam.log_mass), neginf=-np.inf)
    return np.pad(steps, (0, length - len(steps)))


def _hits(beam: Beam, spelling: Spelling, tokens: Ids, length: int) -> Flags:
    """At each length, whether the tokens before the one that covers it were opened for it."""
    since = np.array([beam.opened.get(tokens[:t], length + 1) for t in range(len(tokens))])
    lengths = np.arange(1, length + 1).clip(max=len(beam.text))
    return since[np.searchsorted(spelling.ends(tokens, beam.opens_text), lengths)] <= lengths


def _costs(draws: Written) -> dict[str, float]:
    """The share of misses, and the beams' passes for each token drawn."""
    rows = np.arange(len(draws))
    own, other = (
        draws.passes[rows, side].sum() / draws.cost() for side in (draws.side, 1 - draws.side)
    )
    misses = 1 - draws.hit[:, -1].mean()
    return {"misses": misses, "own_passes": own, "other_passes": other}
