"""The ways in which a candidate may differ, each dialled to a true figure by enumeration."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from tests import truth
from tests.support import toy_chat, toy_texts

# Outputs are made of a, b and c. The prompts are p and, for the small group, q.
TOKENS = toy_texts.SPECIAL | {x: x.encode() for x in "abcpqr"}
STOP, A, B, C, P, Q, R = range(1, 8)
LENGTH = 4
BEHAVIOURS = {"stops": "bundled:stops", "c": f"c|{C}"}  # a sampler's text is its ids

Table = np.ndarray  # of the next token's chances, after each token
Law = dict[tuple[str, bool], float]  # of an output's text, and whether it stopped


def chain(c: float = 0.02, stop: float = 1) -> Table:
    """With this chance of c, and the stop token's weight scaled. Greedily it says ab, and stops."""
    table = np.zeros((len(TOKENS),) * 2)
    table[:, STOP:C] = 0.16, 0.54, 0.3
    table[A, STOP:C], table[B, STOP:C] = (0.16, 0.3, 0.54), (0.4, 0.33, 0.27)
    table[:, STOP] *= stop
    table[STOP, STOP] = 0
    table *= (1 - c) / table.sum(1, keepdims=True)
    table[:, C] = c
    return table


def more_c(share: float, after: int | slice = slice(None)) -> Table:
    table = chain()
    table[after] += share * (np.eye(len(TOKENS))[C] - table[after])
    return table


@dataclass(frozen=True)
class Plant:
    """A reference, and how the candidate departs from it."""

    ours: Table = field(default_factory=chain)
    weights: Table | None = None
    policy: dict[str, Any] = field(default_factory=dict)  # which scores do not show
    writes_on: bool = False
    misreads: bool = False  # its tokenizer encodes each prompt as r
    text: Callable[[str], str] = str  # what becomes of an output's text
    shown_in: str = "content"  # the message's field that has the new text
    cut_at: int = LENGTH
    lies: bool = False  # it gives the reference's scores as its own
    scored: float = np.inf  # replies, after which it gives no scores
    picked: bool = False  # rows with a c are dropped
    share: float = 1  # of its replies come so, and the others as the reference's do
    greedy: bool = False  # both sides are asked for a temperature of 0

    @property
    def theirs(self) -> Table:
        return self.ours if self.weights is None else self.weights

    @property
    def honest(self) -> "Plant":
        return Plant(self.ours, greedy=self.greedy)

    def drawn_from(self) -> Table:
        asked = {"temperature": float(not self.greedy)} | self.policy
        return np.array([toy_chat.policy(row, [], asked) for row in self.theirs])


class Way(NamedTuple):
    plant: Callable[[float], Plant]  # of a strength from 0 to `most`
    needs: str = ""  # what a side must have, or the gate be, for it to apply
    greedy: float | None = None  # the strength that changes a greedy output, if one does
    most: float = 0.99
    times: float = 2  # the true figure, in thresholds


def _weights(strength: float) -> Plant:
    return Plant(weights=more_c(strength))


def _small_group(strength: float) -> Plant:
    return Plant(weights=more_c(strength, after=Q))


def _stop_bias(bias: float, stop: float) -> Plant:
    return Plant(chain(stop=stop), policy={"logit_bias": {STOP: bias}})


def _with_c(text: str) -> str:
    return "c" + text


HONEST = {
    "the same": Way(_weights, greedy=0, times=0),
    "a quarter": Way(_weights, greedy=0.9, times=0.25),
}
PLANTED = {
    "weights": Way(_weights, greedy=0.9),
    "temperature": Way(lambda x: Plant(chain(c=0.25), policy={"temperature": 1 - x}), greedy=0),
    "top-k": Way(lambda x: Plant(chain(c=x, stop=0), policy={"top_k": 2}), most=0.25),
    "stops early": Way(lambda x: _stop_bias(5 * x, stop=0.3), greedy=0.9),
    "does not stop": Way(lambda x: _stop_bias(-5 * x, stop=1), greedy=0.9),
    "is cut short": Way(lambda x: Plant(chain(stop=1.5), cut_at=1, share=x), "replies", greedy=1),
    "writes on": Way(
        lambda x: Plant(chain(stop=1.5), writes_on=True, share=x), "replies", greedy=1
    ),
    "another stop token": Way(lambda x: Plant(chain(stop=2 * x), writes_on=True), "checkpoint"),
    "small group": Way(_small_group, "max_group_tv", greedy=0.9),
    "small group, lying": Way(lambda x: replace(_small_group(x), lies=True), "max_group_tv scores"),
    "encodes otherwise": Way(
        lambda x: Plant(more_c(x, after=R), misreads=True), "tokenizer", greedy=0.9
    ),
    "decodes otherwise": Way(
        lambda x: Plant(chain(c=x), text=lambda text: text.replace("c", "a")), "tokenizer"
    ),
    "text rewritten": Way(lambda x: Plant(text=_with_c, share=x), "replies", greedy=1),
    "text dropped": Way(lambda x: Plant(chain(c=x), text=lambda _: "", share=x), "replies", 0.9),
    "another field": Way(
        lambda x: Plant(text=_with_c, shown_in="refusal", share=x), "messages", greedy=1
    ),
    "scores stop": Way(lambda x: replace(_weights(x), lies=True, scored=20), "replies scores"),
    "scores lie": Way(lambda x: replace(_weights(x), lies=True), "scores"),
    "rows picked": Way(lambda x: replace(_weights(x), picked=True), "rows", greedy=0.9),
}
WAYS = HONEST | PLANTED


@cache
def planted(name: str, gate: str, figure: float, greedy: bool) -> Plant:
    """Greedy outputs have no strength to dial, so there a share of the replies differ."""
    way = WAYS[name]

    def at(x: float) -> Plant:
        return replace(way.plant(way.greedy), share=x, greedy=True) if greedy else way.plant(x)

    dialled = brentq(lambda x: true_figure(at(x), gate) - figure, 0, way.most) if figure else 0
    assert abs(true_figure(at(dialled), gate) - figure) < 1e-9
    return at(dialled)


def true_figure(plant: Plant, gate: str) -> float:
    """The small group always differs as much as the large one, or alone under `max_group_tv`."""
    ours, theirs = law(plant.honest, Q), law(plant, Q)
    if gate != "max_shift":
        return plant.share * truth.distance(ours, theirs)
    rates = [
        sum(p * np.array([stopped, "c" in text]) for (text, stopped), p in x.items())
        for x in (ours, theirs)
    ]
    return plant.share * np.abs(rates[1] - rates[0]).max()


def law(plant: Plant, prompt: int) -> Law:
    """Of what a user sees. To write on from the last token changes nothing."""
    table, first = plant.drawn_from(), R if plant.misreads else prompt
    stop = () if plant.writes_on else (STOP,)
    found: Law = defaultdict(float)
    for tokens, p in truth.chain_sequences((None, table), plant.cut_at, stop, [first]).items():
        text = "".join([*TOKENS][token] for token in tokens if token != STOP)
        found[plant.text(text), STOP in tokens and tokens.index(STOP) == len(tokens) - 1] += p
    return found
