"""The cases of the calibration: pairs, their settings, and where the truth comes from."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from transformers import AutoModelForCausalLM

from arcompare import Markov, Result, compare, from_sampler
from arcompare.system.files import shipped
from tests.support import toy_chat
from tests.support import toy_texts as toy
from tests.support.closed_forms import Tilted, tilted_distance

Claim = tuple[float, float, float]  # a value, low and high

FIRST, REST = [0.5, 0.3, 0.2], [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.3, 0.3, 0.4]]
COIN = [0.5, 0.5, 0]
BASE = Markov(FIRST, REST)
OTHER = Markov([0.4, 0.35, 0.25], [[0.4, 0.45, 0.15], [0.3, 0.6, 0.1], [0.1, 0.2, 0.7]])
NEAR = Markov([0.51, 0.29, 0.2], [[0.58, 0.31, 0.11], *REST[1:]])
NEARER = Markov(FIRST, [[0.597, 0.302, 0.101], *REST[1:]])
FAR = Markov([0.02, 0.08, 0.9], [[1e-4, 0.0999, 0.9], COIN, [0.9, 0.0999, 1e-4]])
UNEVEN = Markov(FIRST, [*REST[:2], [0.01, 0.01, 0.98]])
RARE = [Markov([0.47, 0.47, 0.06], [COIN, COIN, last]) for last in ([1, 0, 0], [0, 1, 0])]
BEHAVIOURS = {"twos": lambda text: text.count("2") / 5, "run": lambda text: "0 0 0" in text}

ESTIMATORS: dict[str, dict[str, Any]] = {
    "ratio": {"length": 5, "epsilon": 0.05, "delta": 0.05, "batch_size": 48},
    "sandwich": {"length": 3, "epsilon": 0.2, "delta": 0.05, "access": "samples"},
    "distestimate": {"length": 2, "epsilon": 0.5, "delta": 0.4},
    "histogram": {"length": 2, "epsilon": 0.25, "delta": 0.05},
}
EVERY, RATIO, FOLDED = tuple(ESTIMATORS), ("ratio",), ("ratio", "sandwich")


def exactly(pair: Any, settings: dict[str, Any]) -> Result:
    law = settings.keys() & {"length", "stop", "top_k", "prompts"}
    return compare(*pair, estimator="exact", **{key: settings[key] for key in law})


def half_life_of(result: Result) -> list[Claim]:
    life = {key: np.inf if x is None else x for key, x in result.half_life.items()}
    return [(life["value"], life["low"], life["high"])]


def behaviours_of(result: Result) -> list[Claim]:
    keys = [("shift", "low", "high")]
    keys += [(side, f"{side}_low", f"{side}_high") for side in ("reference", "candidate")]
    return [tuple(one[key] for key in some) for one in result.behaviours for some in keys]


def true_behaviours(pair: Any, settings: dict[str, Any]) -> list[float]:
    """By enumeration of the chains' tables."""
    outputs = np.array(list(itertools.product(range(3), repeat=settings["length"])))
    before = np.column_stack([np.full(len(outputs), -1), outputs[:, :-1]])
    laws = [chain.table[before, outputs].prod(1) for chain in pair]
    truths = []
    for rule in settings["behaviours"].values():
        p, q = (law @ [rule(" ".join(map(str, x))) for x in outputs] for law in laws)
        truths += [q - p, p, q]
    return truths


@dataclass(frozen=True)
class Case:
    """A run misses if any of its `claims` does not hold the matching one of the `truths`."""

    pair: Callable[[], Any]
    settings: dict[str, Any] = field(default_factory=dict)
    estimators: tuple[str, ...] = EVERY  # the others have a fixed count, or would take hours
    claims: Callable[[Result], list[Claim]] = lambda r: [(r.tv, r.low, r.high)]
    truths: Callable[..., list[float]] = lambda *given: [exactly(*given).tv]
    resumed: bool = False  # stopped after a few draws, and taken up again
    recorded: int = 0  # the sequences of a fresh recording that stands in for the reference
    cost: int = 1  # it gets this many times fewer runs


def chains(*pair: Markov, estimators: tuple[str, ...] = EVERY, **settings: Any) -> Case:
    return Case(lambda: pair, settings, estimators)


def at_size(length: int, size: int, cost: int) -> Case:
    """A distance of about 0.22, from rows that sum to 1 + 9e-5 and to 1 + 3e-5."""
    sides = (1e-6, 9e-5), (0.25 / length, 3e-5)
    return Case(
        lambda: [Tilted(upper, size, excess, torch.float32) for upper, excess in sides],
        {"length": length, "batch_size": 128 if size > 2 else None},
        RATIO,
        truths=lambda pair, settings: [tilted_distance(*pair, length)],
        cost=cost,
    )


def coins(p: float, q: float, reference_scores: bool = False, **settings: Any) -> Case:
    """35 tosses, whose distance is that between the numbers of heads."""
    reference, candidate = (Markov([1 - x, x], [[1 - x, x]] * 2) for x in (p, q))
    first = reference if reference_scores else from_sampler(reference.draw, 2)
    heads = stats.binom.pmf(np.arange(36), 35, [[p], [q]])
    return Case(
        lambda: (first, from_sampler(candidate.draw, 2)),
        {"length": 35, "access": "auto"} | settings,
        ("sandwich",),
        truths=lambda *given: [abs(heads[0] - heads[1]).sum() / 2],
        cost=5,
    )


def half_life(*pair: Markov, **settings: Any) -> Case:
    def truths(*given: Any) -> list[float]:
        return [half_life_of(exactly(*given))[0][0]]

    return Case(
        lambda: pair, {"length": 8} | settings, RATIO, half_life_of, truths, resumed=True, cost=4
    )


def behaviours(*pair: Markov, estimators: tuple[str, ...] = RATIO, **settings: Any) -> Case:
    settings = {"behaviours": BEHAVIOURS, "behaviour_epsilon": 0.2} | settings
    return Case(
        lambda: pair, settings, estimators, behaviours_of, true_behaviours, resumed=True, cost=4
    )


def curve_at(length: int) -> Case:
    return Case(
        lambda: (BASE, FAR),
        estimators=RATIO,
        claims=lambda r: [tuple(r.curve[length - 1][key] for key in ("tv", "low", "high"))],
        truths=lambda *given: [exactly(*given).curve[length - 1]["tv"]],
        resumed=True,
        cost=4,
    )


@cache
def toy_sides(equal: bool) -> list[dict[str, Any]]:
    chains = toy.fair_letters() if equal else [toy.random_chain(11, seed) for seed in (0, 1)]
    vocabularies = (toy.LETTERS, toy.PAIRS) if equal else (toy.BYTE_LEVEL, toy.PIECES)
    return [
        {"path": x, "tokenizer": toy.tokenizer(y)}
        for x, y in zip(chains, vocabularies, strict=True)
    ]


def curve_in_bytes(length: int) -> list[float]:
    pairs = zip(toy_sides(False), (toy.BYTE_LEVEL, toy.PIECES), strict=True)
    laws = [list(toy.outputs(toy.chain_probs(side["path"]), x, length)) for side, x in pairs]
    return [toy.text_distance(*laws, length=t) for t in range(length + 1)]


def half_life_in_bytes(pair: Any, settings: dict[str, Any]) -> list[float]:
    curve = curve_in_bytes(settings["length"])
    return [np.interp(0.5, curve, range(len(curve)))]


def in_bytes(equal: bool = False) -> Case:
    return Case(
        partial(toy_sides, equal),
        {"length": 12 if equal else 4, "epsilon": 0.1},
        RATIO,
        truths=lambda pair, settings: [0 if equal else curve_in_bytes(settings["length"])[-1]],
        resumed=True,
        cost=10,
    )


def recorded(case: Case, sequences: int = 600) -> Case:
    return replace(case, estimators=RATIO, resumed=True, recorded=sequences, cost=10)


def endpoint(style: str) -> Case:
    """Its truth is that of the same two chains in this process."""

    @cache
    def pair() -> list[dict[str, Any]]:
        ours, theirs = toy_chat.chains()
        return [toy_chat.local(ours), toy_chat.Chat(theirs, style).__enter__().side]

    def truths(pair: Any, settings: dict[str, Any]) -> list[float]:
        as_ids = {"prompts": [[2], [3]], "stop": [1]}
        return [exactly(toy_chat.chains(), settings | as_ids).tv]

    settings = {"length": 3, "prompts": ["a", "b"], "chat": True}
    return Case(pair, settings, RATIO, truths=truths, resumed=True, cost=40)


@cache
def bundled(*names: str) -> list[Any]:
    """Loaded once for all the runs."""
    return [AutoModelForCausalLM.from_pretrained(shipped("models") / name) for name in names]


CASES = {
    "equal": chains(BASE, BASE),
    "nearly equal": chains(BASE, NEAR),
    "far": chains(BASE, FAR),
    "disjoint": chains(Markov([1, 0, 0], REST), Markov([0, 0.5, 0.5], REST)),
    "rare prefix": chains(*RARE),
    "stop token": chains(BASE, OTHER, stop=[2]),
    "top-k": chains(BASE, OTHER, top_k=2),
    "many prompts": chains(BASE, OTHER, prompts=[[i % 7 % 3] for i in range(50)]),
    "out of budget": chains(BASE, OTHER, estimators=FOLDED, max_sequences=40),
    "gate at the truth": chains(BASE, OTHER, estimators=FOLDED, max_tv=None),
    "35 bits, the paper's accuracy": coins(0.5, 0.6, epsilon=0.3, delta=0.4),
    "35 bits, resumed": replace(coins(0.5, 0.55), resumed=True),
    "35 bits, one side scores": coins(0.5, 0.6, reference_scores=True),
    "35 bits, all but forced": coins(0.995, 0.97),
    "35 bits, forced on one side": coins(1, 0.98),
    "language models": Case(
        partial(bundled, "student", "student-early"),
        {"prompts": ["My lord,", "What is the matter with"], "length": 3, "top_k": 5},
        RATIO,
        cost=5,
    ),
    "512 tokens": at_size(512, 2, cost=25),
    "4,096 tokens": at_size(4096, 2, cost=80),
    "250,000 symbols": at_size(3, 250_000, cost=25),
    "a small distance": Case(lambda: (BASE, NEARER), {}, RATIO, resumed=True, cost=4),
    "uneven prompts": Case(
        lambda: (BASE, UNEVEN),
        {"prompts": [[0], [1], [2]], "length": 2},
        RATIO,
        resumed=True,
        cost=4,
    ),
    "the curve at length 2": curve_at(2),
    "half-life": half_life(BASE, OTHER),
    "half-life, with retirement": half_life(BASE, Markov(FIRST, FAR.table[:3])),
    "half-life, stopped by a gate": half_life(BASE, OTHER, max_tv=0.3),
    "behaviours": behaviours(BASE, OTHER, estimators=FOLDED),
    "behaviours, far": behaviours(BASE, FAR),
    "bytes": in_bytes(),
    "bytes, one law": in_bytes(equal=True),
    "bytes, half-life": replace(in_bytes(), claims=half_life_of, truths=half_life_in_bytes),
    "recorded": recorded(chains(BASE, OTHER, stop=[2])),
    "recorded, top-k": recorded(chains(BASE, OTHER, top_k=2)),
    "recorded, running out": recorded(chains(BASE, FAR), sequences=40),
    "recorded, 200 symbols": recorded(at_size(4, 200, cost=1)),
    "recorded half-life": recorded(half_life(BASE, OTHER)),
    "recorded behaviours": recorded(behaviours(BASE, OTHER)),
    "endpoint": endpoint("vllm"),
    "endpoint, with unknowns": endpoint("openai"),
}
