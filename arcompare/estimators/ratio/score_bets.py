"""Bets against a side's drawing as it scores. docs/proofs/judge.md has the proof.

A guess at how it really draws is a distribution G over replies. If the scores S are true, G/S has a
mean of at most 1, and a bet on it is at best fair. A repeated reply is bet on in the same way.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from arcompare.estimators.draws import Draws
from arcompare.estimators.judge.guesses import GUESSES, Guess, fixed_ratios
from arcompare.estimators.judge.menus import TINY, MenuMaker, Menus
from arcompare.estimators.judge.token_bias import TokenBias
from arcompare.estimators.ratio.stop_bets import ODDS, stop_ratios
from arcompare.oracles.one_sided import STOPPED, UNKNOWN, Samples
from arcompare.oracles.walk import PAD, Flags, Floats, Ids, Ints

FALSE_ALARM = 1e-4  # over a whole run of any length, for all the kinds of bet together
KINDS = 4  # of bet
STAKES = np.array([0.95, 0.5, 0.15])  # shares of the wealth
REPEAT_TILTS = np.array([0.5, 1, 2, 3])
JITTER = 0.1  # share of a reply's log-probability, and nats, that may differ between two requests
ENOUGH = 1000  # replies, before which no gate passes
SCORED_SHARE = 0.9  # of those must have scores to test
FIXED_GUESS_NATS = 20  # of evidence, which show a truncation or a temperature
# What could escape. A bias on ten tokens takes most evidence, and more among more common tokens.
LEAST_NATS, NATS_PER_LOG = 70, 24  # in all; and for each e-fold of the tokens seen, in thousands
LEAST_FOUND, LOST_TO_ROUNDING = 0.03, 0.002  # the latter times the root of a reply's length


@dataclass(frozen=True, kw_only=True)
class Evidence(Draws):
    """What each reply says for the guesses."""

    log_ratios: Floats  # of GUESSES, [replies, 2, guesses]
    # For three ways to bet, what turns those into log G/S. It is −∞ where something is unknown.
    corrections: Floats
    stop_ratios: Floats  # of ODDS, [replies, 2, guesses]
    # The columns of `Menus`:
    ids: Ints
    probs: Floats
    chosen: Ints
    hidden_stop: Floats

    @property
    def scored(self) -> Flags:
        """Only these replies test anything."""
        return np.isfinite(self.corrections[:, -1])

    def menus(self, reply: int) -> Menus:
        return Menus(self.ids, self.probs, self.chosen, self.hidden_stop).of(reply)


def menu_maker(samples: Samples, stop: Collection[int], rngs: Sequence[Generator]) -> MenuMaker:
    """An observer for `answers`. Once that has run, `evidence` takes it."""
    return MenuMaker(samples.tokens, stop, rngs, lists=(samples.top, samples.top_p))


def evidence(
    samples: Samples, maker: MenuMaker, log_local: Floats, starts: Sequence[Ids]
) -> Evidence:
    """`log_local` has the local model's score of each token, and `starts` each reply's prompt."""
    tokens, top_p = samples.tokens, samples.top_p.astype(float)
    ordinary, stops = maker.menus.chosen != PAD, np.isin(tokens, [STOPPED, *maker.stop])
    listed = (top_p * (samples.top == tokens[..., None])).sum(-1)
    going_on = 1 - (top_p * np.isin(samples.top, maker.stop)).sum(-1)
    # A token with no score had at most the unlisted mass.
    own = np.where(np.isnan(samples.log_p), _log(1 - top_p.sum(-1)), samples.log_p)
    to_scores = -maker.surprise - np.where(listed > 0, _log(listed), own)
    # A guess stops as the local model does, or else it makes no bet on stopping.
    as_local = np.where(ordinary, to_scores + _log(1 - maker.local_stop), 0)
    as_local += np.where(stops, log_local - np.nan_to_num(samples.log_p), 0)
    as_scored = np.where(ordinary, to_scores + _log(going_on * (1 - maker.menus.hidden_stop)), 0)
    # No bet gains by this alone, so scores that are only rounded cannot set off the alarm.
    corrections = np.minimum([as_local.sum(1), as_scored.sum(1), np.zeros(len(tokens))], 0).T
    lost = (tokens == UNKNOWN) | (ordinary & np.isnan(samples.log_p) & ~top_p.any(-1))
    corrections[lost.any(1)] = -np.inf
    return Evidence(
        log_ratios=fixed_ratios(maker.menus, maker.places, starts).astype("f4"),
        corrections=corrections,
        stop_ratios=stop_ratios(samples, maker.stop, ordinary, maker.local_stop).astype("f4"),
        **maker.menus._asdict(),
    )


def _log(probs: Floats) -> Floats:
    return np.log(probs.clip(min=TINY))


def log_factors(log_ratios: Floats, corrections: Floats) -> Floats:
    """One reply's, [stakes, ways, guesses]. The last way needs nothing but the listed scores."""
    by_way = log_ratios[[0] * (len(corrections) - 1) + [1]]
    log_e, stakes = by_way + corrections[:, None], STAKES[:, None, None]
    return np.logaddexp(np.log1p(-stakes), np.log(stakes) + log_e)


def missing(needed: int, replies: int, scored: int) -> int:
    """How many more replies a test lacks."""
    return max(needed - replies, math.ceil(SCORED_SHARE * needed) - scored, 0)


def needed_for_a_group(max_tv: float, available: int | None) -> int:
    """The replies that would show a hidden change of twice a group's threshold.

    A file has no more to give, so there the changes that take least evidence will do.
    """
    nats_a_reply = min(math.pi * (2 * max_tv) ** 2, 2 * max_tv)
    least, wanted = (math.ceil(nats / nats_a_reply) for nats in (FIXED_GUESS_NATS, LEAST_NATS))
    return min(wanted if available is None else max(min(wanted, available), least), ENOUGH)


class Wealth:
    """Bets side by side. The n-th reply brings 1/(n(n + 1)) more, so a late fault shows too."""

    def __init__(self, false_alarm: float):
        self.alarm = -math.log(false_alarm)
        self.logs, self.replies, self.won = np.array(-np.inf), 0, False

    def add(self, log_factors: Floats) -> None:
        self.replies += 1
        fresh = -math.log(self.replies * (self.replies + 1))
        self.logs = np.logaddexp(self.logs, fresh) + log_factors
        if (most := self.logs.max()) >= self.alarm:
            self.won |= most + math.log(np.exp(self.logs - most).mean()) >= self.alarm


class Repeats:
    """The event is a reply that its prompt has had before."""

    def __init__(self) -> None:
        self.seen: dict[int, set[bytes]] = defaultdict(set)
        self.mass: dict[int, float] = defaultdict(float)

    def bet(self, prompt: int, tokens: Ints, log_p: Floats) -> Floats:
        reply, before = tokens.tobytes(), min(self.mass[prompt], 1)
        repeated = reply in self.seen[prompt]
        if not repeated and UNKNOWN not in tokens:
            self.seen[prompt].add(reply)
            self.mass[prompt] += math.exp((1 - JITTER) * np.nansum(log_p, dtype=float) + JITTER)
        return REPEAT_TILTS * repeated - np.log1p(before * np.expm1(REPEAT_TILTS))

    @property
    def never_varies(self) -> bool:
        return all(len(replies) <= 1 for replies in self.seen.values())


class Audit:
    """All the bets, on independent replies in any order that does not depend on them."""

    def __init__(self, alphabet_size: int, among: int = 1):
        """It is one `among` so many, which together raise a false alarm as rarely as one."""
        self.bias, self.repeats = TokenBias(alphabet_size), Repeats()
        self.wealths = [Wealth(FALSE_ALARM / (KINDS * among)) for _ in range(KINDS)]
        self.on_guesses, self.on_bias, self.on_stops, self.on_repeats = self.wealths
        self.scored = 0  # of the replies
        self.reach = np.zeros(2)  # summed over the replies, how far the local model's tail served

    @property
    def replies(self) -> int:
        return self.on_guesses.replies

    def add(self, evidence: Evidence, prompt: Ints, tokens: Ints, scores: Floats) -> None:
        for i, corrections in enumerate(evidence.corrections):
            menus = evidence.menus(i)
            self.on_guesses.add(log_factors(evidence.log_ratios[i], corrections))
            self.on_bias.add(log_factors(self.bias.log_ratios(menus)[:, None], corrections))
            self.bias.learn(menus)
            self.on_repeats.add(self.repeats.bet(prompt[i], tokens[i], scores[i]))
            self.on_stops.add(log_factors(evidence.stop_ratios[i], corrections[[0, 2]]))
            self.reach += np.exp(corrections[:2])
        self.scored += int(evidence.scored.sum())

    def accusation(self) -> Guess | None:
        """None while the scores stand. Otherwise the guess that has won most."""
        if not any(wealth.won for wealth in self.wealths):
            return None
        best = max(self.wealths[:-1], key=lambda wealth: (wealth.won, wealth.logs.max()))
        if self.repeats.never_varies or not best.won:
            return Guess("repeats", 0)
        number = best.logs.max((0, 1)).argmax()
        if best is self.on_stops:
            return Guess("stop", ODDS[number])
        return Guess("bias", 0) if best is self.on_bias else GUESSES[number]

    def could_escape(self) -> float:
        """About the distance that a change which the guesses cover could have moved unseen.

        Such a change gives about π·d² nats a reply. This is a rule of thumb, and no bound.
        """
        if not (replies := self.replies):
            return 1.0
        tokens, lost = max(self.bias.count.sum(), 1), 1 - self.reach.max() / replies
        nats = max(LEAST_NATS, NATS_PER_LOG * math.log(tokens / 1000))
        floor = max(LEAST_FOUND, LOST_TO_ROUNDING * math.sqrt(tokens / replies))
        found = max(math.sqrt(nats / (math.pi * replies)), floor)
        # What the bets lose on unknown replies and other weights may hide a change, or outweigh it.
        hidden = 1 - (1 - found) * (1 - lost)
        outweighed = (found + math.sqrt(found**2 + 2 * lost / math.pi)) / 2
        return float(min(max(hidden, outweighed), 1))
