"""Guesses at what a server does to a distribution, each a reweighting of every step's menu.

A guess's likelihood ratio is the product over the steps of w(token)/E[w]. Its mean is at most 1
where the tokens are drawn as the menus say.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arcompare.estimators.judge.menus import UNLISTED, Menus, Places
from arcompare.oracles.walk import OUTPUT, Floats, Ids, Ints

CUT = np.float32(-4)  # the log-weight of a token that is cut; a text can seem to hold one
FAR, IMPOSSIBLE = 16, 25  # nats of surprise: tilts level off at the first
RECENT, OFTEN = 64, 8  # llama.cpp's window for its penalties; and where counts level off
ROUNDING, LISTED_ROUNDING = 0.001, 0.005  # the share by which a probability may be off
STEPS_AT_ONCE = 32  # so that their weights stay in the cache


class Traits(NamedTuple):
    """What a server's sampler may go by, [steps, options]."""

    surprise: Floats
    behind: Floats  # in nats, the likeliest token
    rank: Floats
    rest: Floats
    unlisted: Floats
    written: Floats  # times that it came earlier in the output
    seen: Floats  # 1 if it is in the output or the prompt
    recent: Floats  # 1 if it is among their last tokens


class GuessFamily(NamedTuple):
    kind: str
    values: Sequence[float]
    log_weights: Callable[[Traits, Floats], NDArray[Any]]  # for each of the values


def _both_ways(values: Sequence[float]) -> list[float]:
    return [*values, *(-x for x in values)]


def _steps(first: float, ratio: float, count: int) -> list[float]:
    return [first * ratio**i for i in range(count)]


_COLD = [0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.965, 0.975, 0.985, 0.99, 0.995]
_TILTS, _PENALTIES = _steps(1 / 32, 2, 8), [1 + x for x in _steps(1 / 160, 2, 7)]
_RANKS = [1, 2, 3, 5, 7, 10, 15, 20, 25, 30, 40, 50, 64, 80, *_steps(100, 1.3, 28)]
_MASSES = [0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.985]
_MASSES += [1 - x for x in _steps(0.01, 0.7, 18)]
_SHARES = [0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, *_steps(0.01, 0.5, 18)]

FAMILIES = (
    GuessFamily("top_k", _RANKS, lambda x, k: CUT * (x.rank >= k)),
    GuessFamily("top_p", _MASSES, lambda x, p: CUT * (x.rest <= 1 - p)),
    GuessFamily("min_p", _SHARES, lambda x, p: CUT * (x.behind > -np.log(p))),
    GuessFamily(
        "temperature",
        [*_COLD, *(1 / x for x in _COLD[1:])],
        lambda x, t: (1 - 1 / t) * np.minimum(x.behind, FAR),
    ),
    GuessFamily("tail", _both_ways(_TILTS[1:-1]), lambda x, tilt: tilt * x.unlisted),
    GuessFamily("impossible", [-CUT.item()], lambda x, tilt: tilt * (x.surprise > IMPOSSIBLE)),
    # The penalties of OpenAI, of transformers and vLLM, and of llama.cpp. The last two scale
    # logits, which acts as a constant tilt where those are far from 0, and else as a power.
    GuessFamily("repetition", _TILTS, lambda x, tilt: -tilt * (x.written > 0)),
    GuessFamily(
        "repetition", _steps(1 / 128, 2, 8), lambda x, t: -t * np.minimum(x.written, OFTEN)
    ),
    GuessFamily("repetition", _both_ways(_TILTS), lambda x, tilt: -tilt * x.seen),
    GuessFamily("repetition", _TILTS, lambda x, tilt: -tilt * x.recent),
    GuessFamily(
        "repetition", _PENALTIES, lambda x, r: (1 - r) * x.seen * np.minimum(x.surprise, FAR)
    ),
    GuessFamily(
        "repetition", _PENALTIES, lambda x, r: (1 - r) * x.recent * np.minimum(x.surprise, FAR)
    ),
)


class Guess(NamedTuple):
    kind: str
    value: float

    @property
    def favours_likely(self) -> bool:
        """For the kinds that go by a token's probability: whether unlikely ones lose."""
        neutral = {"temperature": 1, "tail": 0, "impossible": 0}
        return self.value < neutral.get(self.kind, np.inf)


GUESSES = [Guess(family.kind, value) for family in FAMILIES for value in family.values]


def log_weights(traits: Traits) -> Floats:
    """[steps, guesses, options]."""
    wide = Traits(*(np.asarray(trait, "f4")[:, None] for trait in traits))
    each = [x.log_weights(wide, np.array(x.values, "f4")[:, None]) for x in FAMILIES]
    return np.concatenate(each, 1)


def unmarked(prompt: Ids) -> Ids:
    return tuple(token for token in prompt if token != OUTPUT)


def traits(menus: Menus, places: Places, prompt: Ids) -> Traits:
    """For the steps of one output."""
    came = np.take_along_axis(menus.ids, menus.chosen[:, None], 1)[:, 0]
    before = _counter(np.array([*prompt, *came], int), menus.ids)
    now = len(prompt) + np.arange(len(came))[:, None]
    unlisted = np.zeros(menus.ids.shape)
    unlisted[:, UNLISTED.start :] = 1
    possible = np.where(menus.probs > 0, places.surprise, np.inf)[:, :-1]
    least = possible.min(1, keepdims=True, initial=FAR)
    return Traits(
        surprise=places.surprise,
        behind=(places.surprise - least).clip(min=0),
        rank=places.rank,
        rest=places.rest,
        unlisted=unlisted,
        written=before(now) - before(len(prompt)),
        seen=np.sign(before(now) - before(0)),
        recent=np.sign(before(now) - before((now - RECENT).clip(min=0))),
    )


def _counter(sequence: Ints, ids: Ints) -> Callable[[Ints | int], Floats]:
    """Up to a constant for each id, how often it comes before a position."""
    width = len(sequence) + 1
    keys = np.sort(sequence * width + np.arange(len(sequence)))
    return lambda position: keys.searchsorted(ids.astype(int) * width + position).astype(float)


def log_ratios(menus: Menus, log_weights: Floats) -> Floats:
    """One output's, [2, guesses]: over the whole menus, and with the unlisted tokens as one.

    The second uses nothing but the listed probabilities. Both leave room for their rounding.
    """
    gains, lumped = np.exp(log_weights), menus.probs / (1 + menus.probs[:, -1:])
    gains -= 1
    lumped[:, -1], lumped[:, UNLISTED] = lumped[:, UNLISTED.start :].sum(1), 0
    both = np.stack([menus.probs, lumped], -1)
    both[:, -1, 0] = 0
    whole, listed = (gains @ both).astype(float).transpose(2, 0, 1)
    lump = gains[..., -1].copy()
    size, listed_size = (np.abs(gains, out=gains) @ both).transpose(2, 0, 1)
    # Mass that is really a stop token's would leave less to the unlisted tokens.
    without_stop = lump + (listed - lump) / np.maximum(1 - menus.hidden_stop[:, None], 1e-9)
    listed = np.maximum(listed, without_stop) + LISTED_ROUNDING * (listed_size + np.abs(lump) / 2)
    steps, first_unlisted = np.arange(len(gains)), menus.probs.shape[1] + UNLISTED.start
    outcomes = menus.chosen, np.where(menus.chosen < first_unlisted, menus.chosen, -1)
    came = [log_weights[steps, :, outcome].sum(0, float) for outcome in outcomes]
    return came - np.log1p([whole + ROUNDING * size, listed]).sum(1)


def fixed_ratios(menus: Menus, places: Places, prompts: Sequence[Ids]) -> Floats:
    """`log_ratios` of each output under GUESSES, [outputs, 2, guesses]."""
    found = np.zeros((len(prompts), 2, len(GUESSES)))
    for i, prompt in enumerate(prompts):
        own, steps = menus.of(i), menus.chosen[i] >= 0
        every = traits(own, Places(*(column[i][steps] for column in places)), unmarked(prompt))
        for some in (slice(t, t + STEPS_AT_ONCE) for t in range(0, len(own.chosen), STEPS_AT_ONCE)):
            weights = log_weights(Traits(*(column[some] for column in every)))
            found[i] += log_ratios(own.at(some), weights)
    return found
