"""How a chat endpoint is asked for one completion."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import httpx

from arcompare.errors import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.chat.parameters import OURS
from arcompare.oracles.servers.chat.replies import ALTERNATIVES, FILTERED, Reply, parse_reply
from arcompare.oracles.servers.client import Client, Refused, Unavailable
from arcompare.oracles.servers.llamacpp import other_names
from arcompare.oracles.servers.protocol import NO_PENALTIES, Card, choose_model

BY_A_FILTER = re.compile(
    r"content.(filter|management|policy)|moderation|input was flagged", re.IGNORECASE
)
OF_SCORES = re.compile(r"log.?prob|top_n_tokens", re.IGNORECASE)


class NoScores(Refused):
    """The endpoint will not be asked for scores."""


class Wording(NamedTuple):
    """How requests are put, as far as the endpoint's refusals have shown what it takes."""

    limit: str = "max_tokens"
    alternatives: int = ALTERNATIVES[0]
    left_out: frozenset[str] = frozenset()


class ChatApi:
    def __init__(
        self,
        client: Client,
        url: str,
        model: str | None,
        policy: Policy,
        length: int,
        extra_body: Mapping[str, Any] | None = None,
    ):
        """Buys nothing."""
        self.client, self.route, self.length = client, _route(url, client), length
        cards = self._cards(needed=not model)
        self.model = model or choose_model(client.url, {name: [] for name in cards}, None)
        card: Card = cards.get(self.model) or next(iter(cards.values()), {})
        if card.get("owned_by") == "llamacpp" and len(cards) == 1:  # it answers to any name
            choose_model(client.url, {card["id"]: other_names(card, card["id"])}, self.model)
        self.fields = _sampler_fields(card.get("owned_by"), policy)
        self.extra_body, self.wording = extra_body or {}, Wording()

    def overridden(self) -> list[str]:
        """Fields of `extra_body` that the measure depends on. It may switch a truncation off."""

        def is_ours(key: str, value: Any) -> bool:
            if key in self.fields:
                return bool(value != self.fields[key])
            return key in OURS or (key in ("top_k", "min_p") and value not in (0, -1))

        return [key for key, value in self.extra_body.items() if is_ours(key, value)]

    def complete(self, chat: Mapping[str, Any], seed: int, scored: bool = True) -> Reply:
        asked = self.wording
        body = {**self.extra_body, "model": self.model, **self.fields, **chat, "seed": seed}
        body |= {"logprobs": True, "top_logprobs": asked.alternatives} if scored else {}
        body = {key: x for key, x in body.items() if key not in asked.left_out}
        try:
            return self.client.request(
                f"{self.route}/chat/completions",
                body | {asked.limit: self.length},
                lambda reply: parse_reply(reply, asked.alternatives),
            )
        except (Refused, Unavailable) as refusal:
            # OpenRouter answers 403 to a prompt that it moderates.
            of_the_prompt = isinstance(refusal, Refused) or refusal.complaint.startswith("HTTP 403")
            if of_the_prompt and BY_A_FILTER.search(refusal.complaint):
                return FILTERED
            if not (other := _reworded(asked, body, refusal.complaint)):
                if scored and OF_SCORES.search(refusal.complaint):
                    raise NoScores(str(refusal), refusal.complaint) from None
                raise
        if self.wording is asked:  # another request may have got further
            self.wording = other
        return self.complete(chat, seed, scored)

    def _cards(self, needed: bool) -> dict[str, Card]:
        """Not every service lists its models, nor to every key."""
        try:
            return self.client.request(
                f"{self.route}/models", None, lambda reply: {x["id"]: x for x in reply["data"]}
            )
        except (Refused, Unavailable) as error:
            if needed:
                raise InputError(f"{error}; check the URL, or name the side's model") from None
            return {}


def _reworded(asked: Wording, body: Mapping[str, Any], complaint: str) -> Wording | None:
    """Another way to ask for the same distribution, if the complaint points to one."""
    if "max_completion_tokens" in complaint and asked.limit == "max_tokens":
        return asked._replace(limit="max_completion_tokens")
    for key, idle in (("top_p", 1), ("temperature", 1), ("seed", body.get("seed"))):
        if key in body and body[key] == idle and re.search(rf"\b{key}\b", complaint):
            return asked._replace(left_out=asked.left_out | {key})
    if "top_logprobs" in body and OF_SCORES.search(complaint):
        if fewer := [count for count in ALTERNATIVES if count < asked.alternatives]:
            return asked._replace(alternatives=fewer[0])
        return asked._replace(left_out=asked.left_out | {"top_logprobs"})
    return None


def _route(url: str, client: Client) -> str:
    """What lies between the client's root and the protocol's routes. A bare host means /v1."""
    return "/v1" if url != client.url or httpx.URL(url).path == "/" else ""


def _sampler_fields(owner: str | None, policy: Policy) -> dict[str, Any]:
    """Known servers have their defaults switched off.

    Others may refuse what OpenAI lacks, or misread it: TGI takes a presence penalty of 0 for a
    repetition penalty of 2.
    """
    standard = {"temperature": policy.temperature, "top_p": policy.top_p}
    truncation = {"top_k": policy.top_k or -1, "min_p": policy.min_p}
    own: dict[str, dict[str, Any]] = {
        "llamacpp": {
            "samplers": ["temperature", "top_k", "top_p", "min_p"],  # and no others
            "dynatemp_range": 0.0,
            "mirostat": 0,
            "post_sampling_probs": not policy.plain,
        },
        "vllm": {
            "repetition_penalty": 1.0,
            "watermarking": False,
            "return_tokens_as_token_ids": True,
        },
        "sglang": {"repetition_penalty": 1.0},
    }
    if owner in own:
        return standard | NO_PENALTIES | truncation | own[owner]
    return standard | {key: value for key, value in truncation.items() if value > 0}
