"""Chat endpoints: by their text alone, and the test of their scores."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

from arcompare import Markov
from arcompare.estimators.ratio import score_bets
from benchmarks import hidden_changes
from benchmarks.calibrations import Check
from tests.support import toy_chat
from tests.support import toy_texts as toy
from tests.support.cases import RATIO, Case, behaviours_of

CHAT = {"prompts": ["a", "b"], "chat": True, "length": 3}
STOPS = (hidden_changes.STOP,)
LENIENT = 0.3  # a rate of false alarms that some hundred runs can check


def trimmed(reply: dict[str, Any], request: dict[str, Any]) -> dict[str, Any]:
    """As a server that hides special tokens, drops broken characters and strips white space."""
    message = reply["choices"][0]["message"]
    message["content"] = message["content"].replace("<s>", "").replace("\ufffd", "").strip()
    return reply


def sides(
    ours: Markov, theirs: Markov, tokens: dict[str, bytes], served: dict[str, bytes] | None = None
) -> Any:
    """Started once for all the runs. `served` are the endpoint's tokens, if they are others."""

    @cache
    def pair() -> list[dict[str, Any]]:
        chat = toy_chat.Chat(theirs, "openai", served or tokens).__enter__()
        chat.rewrite = trimmed
        own = {"access": "text"} | ({"tokenizer": chat.tokenizer} if served else {})
        return [toy_chat.local(ours, tokens), chat.side | own]

    return pair


def by_text(pair: Any, truth: float, **settings: Any) -> Case:
    settings = CHAT | {"estimator": "auto", "max_sequences": 120} | settings
    return Case(pair, settings, RATIO, truths=lambda *_: [truth], resumed=True, cost=40)


def honest(tokens: dict[str, bytes]) -> Case:
    """These chains often write unusual tokenisations, outer spaces and parts of characters."""
    chain = toy.random_chain(len(tokens), 0)
    return by_text(sides(chain, chain, tokens), 0, length=6)


def over_letters(*rows: list[float]) -> Markov:
    """After a, and after b. It never stops, so its texts are its tokens."""
    return Markov([0, 0, 0.5, 0.5], [[0, 0, *row] for row in (*rows, *rows)])


def letters_law(chain: Markov, start: int) -> dict[bytes, float]:
    law: dict[bytes, float] = defaultdict(float)
    for _, text, mass in toy.outputs(toy.chain_probs(chain, start), toy.LETTERS, CHAT["length"]):
        law[bytes(text)] += mass
    return law


OURS, THEIRS = over_letters([0.4, 0.6], [0.7, 0.3]), over_letters([0.1, 0.9], [0.95, 0.05])
LAWS = [[letters_law(chain, start) for start in (2, 3)] for chain in (OURS, THEIRS)]
DISTANCE = np.mean([sum(abs(p[x] - q[x]) for x in p) / 2 for p, q in zip(*LAWS, strict=True)])
OFF_GREEDY = [1 - q[max(p, key=p.get)] for p, q in zip(*LAWS, strict=True)]  # for each prompt
GROUPED = {"prompts": [{"prompt": x, "kind": x} for x in "ab"], "group_field": "kind"}
GROUPED |= {"epsilon": 0.15, "group_epsilon": 0.15}
RATES = [np.mean([sum(p for x, p in law.items() if b"aa" in x) for law in own]) for own in LAWS]
LETTERS = sides(OURS, THEIRS, toy.LETTERS)


def greedy_against_sampling() -> list[dict[str, Any]]:
    ours, theirs = LETTERS()
    return [ours | {"temperature": 0}, theirs]


def false_alarm(noise: float, length: int = 8, **ending: Any) -> Check:
    """An honest server of the local weights or of others. The claim is that no alarm sounds."""

    def claims(seed: int) -> list[tuple[float, float, float]]:
        tables = hidden_changes.chain(), hidden_changes.chain(noise)
        honest = hidden_changes.batches(*tables, lambda p, *_: p, 0, length, seed, **ending)
        with mock.patch.object(score_bets, "FALSE_ALARM", LENIENT):
            taken = hidden_changes.until_alarm(honest, hidden_changes.SIZE, most=200)
        return [(float(np.isfinite(taken)),) * 3]

    return Check(claims, lambda: [0], LENIENT, cost=25)


CASES = {
    "text, honest byte-level": honest(toy.BYTE_LEVEL),
    "text, honest with byte fallback": honest(toy.PIECES),
    "text, honest with other tokens": by_text(
        sides(*toy.fair_letters(), toy.LETTERS, toy.PAIRS), 0, length=6
    ),
    "text, with the right suspect": by_text(LETTERS, DISTANCE, suspects=[THEIRS]),
    "text, behaviours": replace(
        by_text(LETTERS, 0, behaviours={"double": "aa"}),
        claims=behaviours_of,
        truths=lambda *_: [RATES[1] - RATES[0], *RATES],
    ),
    "text, greedy": by_text(
        greedy_against_sampling, np.mean(OFF_GREEDY), epsilon=0.1, max_sequences=400
    ),
    "text, greedy groups": replace(
        by_text(greedy_against_sampling, 0, max_sequences=400, **GROUPED),
        claims=lambda result: [(x["tv"], x["low"], x["high"]) for x in result.groups],
        truths=lambda *_: OFF_GREEDY,
    ),
    "true scores": false_alarm(0),
    "true scores of other weights": false_alarm(0.3),
    "true scores, with stop tokens": false_alarm(0, 32, stop=STOPS),
    "true scores of other weights, with stops left out": false_alarm(
        0.3, 32, stop=STOPS, shown=hidden_changes.without_stop_steps
    ),
}
