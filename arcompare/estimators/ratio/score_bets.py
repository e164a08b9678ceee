"""Bets against a side's drawing as it scores. docs/endpoints.md has the proof and the limits.

Each bet is on an event whose probability the scores give beforehand. It multiplies its wealth by
exp(λ·[event]) over the mean of that, which is fair if the scores are true.
"""

import math
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from arcompare.oracles.one_sided import STOPPED, UNKNOWN, Samples
from arcompare.oracles.walk import PAD, Flags, Floats, Ints

FALSE_ALARM = 1e-4  # over a whole run of any length, for both kinds of bet together

# The event is a token outside a head of the list: its first few, those that reach a mass, or those
# over a share of the likeliest. These are what top-k, top-p and min-p would keep.
COUNTS, MASSES, SHARE = (1, 4, 20), (0.8, 0.9, 0.95, 0.99), 0.05
TILTS = np.array([-4, -2, -1, -0.5, -0.25, -0.125, 0.125, 0.25, 0.5, 1, 2])
RELATIVE, ABSOLUTE = 0.02, 0.002  # by which rounding may move the probability of such an event
LIKELY_STOP = 0.9  # past it, too little mass is left to bet on

REPEAT_TILTS = np.array([0.5, 1, 2, 3])
JITTER = 0.1  # share of a reply's log-probability, and nats, that may differ between two requests


class Wealth:
    """Bets side by side. The n-th reply brings 1/(n(n + 1)) more, so a late fault shows too."""

    def __init__(self) -> None:
        self.logs, self.replies = np.array(-np.inf), 0
        self.winner: tuple[int, ...] | None = None  # the richest bet, once the alarm has sounded

    def add(self, log_factors: Floats) -> None:
        self.replies += 1
        fresh = -math.log(self.replies * (self.replies + 1))
        self.logs = np.logaddexp(self.logs, fresh) + log_factors
        log_mean = np.logaddexp.reduce(self.logs, None) - math.log(self.logs.size)
        if log_mean >= math.log(2 / FALSE_ALARM):
            self.winner = tuple(map(int, np.unravel_index(self.logs.argmax(), self.logs.shape)))


def log_factor(happened: Flags, least: Floats, most: Floats, tilts: Floats) -> Floats:
    """For an event with a probability from `least` to `most`, each bet takes the worse end."""
    prob = np.where(tilts < 0, least[..., None], most[..., None]).clip(0, 1)
    return tilts * happened[..., None] - np.log1p(prob * np.expm1(tilts))


def bets_on_tails(samples: Samples, stop: Collection[int]) -> tuple[Floats, Ints]:
    """Each reply's log-factors, [draws, heads, tilts], and the steps that were bet on.

    Many servers leave out the step of a stop token, so the odds are those given no stop.
    """
    probs, tokens = samples.top_p, samples.tokens[..., None]
    is_stop = np.isin(samples.top, list(stop)) & (probs > 0)
    smallest = np.where(probs > 0, probs, 1).min(-1, keepdims=True)
    least_stop = (probs * is_stop).sum(-1, keepdims=True)
    most_stop = least_stop + smallest * (len(stop) - is_stop.sum(-1, keepdims=True))

    heads, within_list = _heads(probs, smallest)
    inside = (heads * (probs * ~is_stop)[..., None, :]).sum(-1)
    least, most = (1 - inside / (1 - x.clip(max=LIKELY_STOP)) for x in (most_stop, least_stop))
    least, most = least * (1 - RELATIVE) - ABSOLUTE, most * (1 + RELATIVE) + ABSOLUTE

    outside = ~(heads & (samples.top == tokens)[..., None, :]).any(-1)
    ordinary = ~np.isin(tokens, [PAD, UNKNOWN, STOPPED, *stop])
    bet_on = within_list & ordinary & (most_stop < LIKELY_STOP)
    factors = (log_factor(outside, least, most, TILTS) * bet_on[..., None]).sum(1)
    worst_of_unknown = -np.abs(TILTS) * (tokens == UNKNOWN).sum(1)[..., None]
    return factors + worst_of_unknown, bet_on.any(-1).sum(1)


def _heads(probs: Floats, smallest: Floats) -> tuple[Flags, Flags]:
    """[draws, length, heads, k], and whether each head ends within the list."""
    total, likeliest = probs.cumsum(-1), probs[..., :1]
    rank = np.broadcast_to(np.arange(probs.shape[-1]), probs.shape)
    heads = [(rank < count, likeliest > 0) for count in COUNTS]
    heads += [(total - probs < mass, total[..., -1:] >= mass) for mass in MASSES]
    heads += [(probs >= SHARE * likeliest, smallest < SHARE * likeliest)]
    members, within_list = zip(*heads, strict=True)
    return np.stack(members, -2) & (probs > 0)[..., None, :], np.concatenate(within_list, -1)


class Repeats:
    """The event is a reply that its prompt has had before."""

    def __init__(self) -> None:
        self.seen: dict[int, set[bytes]] = defaultdict(set)
        self.mass: dict[int, float] = defaultdict(float)

    def bet(self, prompt: int, tokens: Ints, log_p: Floats) -> Floats:
        reply, before = tokens.tobytes(), np.array(self.mass[prompt])
        repeated = reply in self.seen[prompt]
        if not repeated and UNKNOWN not in tokens:
            self.seen[prompt].add(reply)
            self.mass[prompt] += math.exp((1 - JITTER) * np.nansum(log_p, dtype=float) + JITTER)
        return log_factor(np.array(repeated), before, before, REPEAT_TILTS)

    @property
    def never_varies(self) -> bool:
        return all(len(replies) <= 1 for replies in self.seen.values())
