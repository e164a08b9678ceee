"""What an oracle needs of a server. Ids go in and ids come out.

A dialect sends every sampler field, since servers have defaults that would change the distribution.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

from arcompare.errors import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.client import Client, Malformed
from arcompare.oracles.walk import Ids

NO_PENALTIES = {"presence_penalty": 0.0, "frequency_penalty": 0.0}
KINDS = ("vllm", "llamacpp")  # as settings name them, and as each signs its model cards

Card = dict[str, Any]


class Dialect(ABC):
    client: Client
    identity: str  # what the server says that it serves
    context: int | None = None  # the most tokens that it both draws and scores, prompt included
    width: int | None = None  # of the output layer, if the server tells
    choices: int  # the most draws in one request
    seed_limit: int
    may_watermark = False

    @abstractmethod
    def tokenize(self, text: str) -> list[int]: ...

    @abstractmethod
    def generate(
        self, prefix: Ids, count: int, steps: int, stop: Collection[int], policy: Policy, seed: int
    ) -> list[list[int]]:
        """`count` continuations of 1 to `steps` tokens. Draw i uses seed + i.

        One may end before any of `stop`, at a stop or a limit of the server's own.
        """

    @abstractmethod
    def score(self, prefix: Ids, tokens: Ids) -> list[float]:
        """Raw log-probabilities: those of temperature 1 without truncation."""

    def departures(self, policy: Policy) -> list[str]:
        """How, under this policy, the server is known to differ from transformers."""
        return []


def model_cards(client: Client, kind: str) -> dict[str, Card]:
    """What the server lists, by name. The other kind of server answers this route too."""
    cards: dict[str, Card] = client.request(
        "/v1/models", None, lambda reply: {card["id"]: card for card in reply["data"]}
    )
    if not cards:
        raise InputError(f"{client.url} serves no model")
    for card in cards.values():
        if (owner := card.get("owned_by")) in KINDS and owner != kind:
            raise InputError(f"{client.url} is not {kind}; set this side's kind to {owner}")
    return cards


def choose_model(url: str, names: dict[str, list[str]], wanted: str | None) -> str:
    """`names` has each model's own name, and the others that it goes by."""
    if wanted in names:
        return wanted
    found = [own for own, others in names.items() if not wanted or wanted in others]
    if len(found) != 1:
        raise InputError(f"{url} serves {', '.join(names)}; name one, as in candidate.model=NAME")
    return found[0]


def whole_draws(drawn: list[Any], count: int, steps: int, reported: int) -> list[list[int]]:
    """The server's own count of tokens tells a draw that it ended from a reply that lost some."""
    draws = list(map(token_ids, drawn))
    lengths = list(map(len, draws))
    if len(draws) != count or sum(lengths) != reported or not all(0 < n <= steps for n in lengths):
        raise Malformed("too few or too many tokens")
    return draws


def token_ids(values: Any) -> list[int]:
    if not isinstance(values, list) or not all(type(x) is int and x >= 0 for x in values):
        raise Malformed("token ids expected")
    return values


def log_probability(value: Any) -> float:
    if type(value) not in (int, float) or not value <= 1e-3:
        raise Malformed(f"{value!r} is not a log-probability")
    return min(float(value), 0.0) if value > -9999 else -math.inf  # both servers clamp log 0
