"""How llama.cpp's server, or its router of several models, is asked for tokens and scores."""

import math
from collections.abc import Collection
from pathlib import PureWindowsPath
from typing import Any
from urllib.parse import urlencode

from arcompare.errors import RunError
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.client import Client, Malformed, Unparsed
from arcompare.oracles.servers.protocol import (
    NO_PENALTIES,
    Card,
    Dialect,
    choose_model,
    log_probability,
    model_cards,
    token_ids,
    whole_draws,
)
from arcompare.oracles.walk import Ids

# An empty stop list or grammar means the server's own. So the one stop string is a text that no
# model writes, and the grammar is told to wait for that text.
NEVER = "q7Zk0vXw3JpN9tRb5YhL2mGd8FsC4uAe"
PATTERN_TRIGGER = 2
UNCONSTRAINED = {
    "stop": [NEVER],
    "grammar_lazy": True,
    "grammar_triggers": [{"type": PATTERN_TRIGGER, "value": NEVER}],
}


class LlamaCpp(Dialect):
    seed_limit = 2**32 - 2**16  # 2^32 − 1 would mean "random"

    def __init__(self, client: Client, model: str | None):
        def properties(reply: Any) -> tuple[int, int, str]:
            context = reply["default_generation_settings"]["n_ctx"]
            return int(reply["total_slots"]), int(context), str(reply["model_path"])

        cards = model_cards(client, "llamacpp")
        file = client.request("/props", None, _only_file)
        names = {name: other_names(card, file) for name, card in cards.items()}
        self.client, self.model = client, choose_model(client.url, names, model)
        route = f"/props?{urlencode({'model': self.model})}"
        self.choices, self.context, self.identity = client.request(route, None, properties)
        # A router knows the width only now that it has loaded the model.
        card = model_cards(client, "llamacpp").get(self.model, {})
        self.width = (card.get("meta") or {}).get("n_vocab")

    def tokenize(self, text: str) -> list[int]:
        body = {"model": self.model, "content": text, "add_special": False}
        return self.client.request("/tokenize", body, lambda reply: token_ids(reply["tokens"]))

    def generate(
        self, prefix: Ids, count: int, steps: int, stop: Collection[int], policy: Policy, seed: int
    ) -> list[list[int]]:
        def parse(reply: Any) -> list[list[int]]:
            choices = reply if isinstance(reply, list) else [reply]
            reported = sum(choice["tokens_predicted"] for choice in choices)
            return whole_draws([choice["tokens"] for choice in choices], count, steps, reported)

        body = self._body(prefix, policy) | {"n": count, "n_predict": steps, "seed": seed}
        return self.client.request("/completion", body, parse)

    def score(self, prefix: Ids, tokens: Ids) -> list[float]:
        return [self._score(prefix + tokens[:t], token) for t, token in enumerate(tokens)]

    def _score(self, prefix: Ids, token: int) -> float:
        """Force the token, and read its raw log-probability.

        For part of a UTF-8 character the server reports none, or fails. Then force a whole
        character, and look for the token among ever more of the alternatives.
        """
        try:
            known = self._forced(prefix, token, 1)
        except Unparsed:
            known = {}
        for alternatives in (256, 4096, self.width or 2**20):
            if token not in known:
                known = self._forced(prefix, self.tokenize("a")[-1], alternatives)
        return known.get(token, -math.inf)

    def _forced(self, prefix: Ids, token: int, alternatives: int) -> dict[int, float]:
        def parse(reply: Any) -> dict[int, float]:
            if len(reply["tokens"]) != 1:
                raise Malformed("not one token")
            if reply["tokens"] != [token]:
                raise RunError(
                    f"{self.client.url} bans token {token}, by a grammar or its file's suppressed "
                    "tokens, which its scores do not show; set this side's access=samples"
                )
            if alternatives == 1 and not reply.get("completion_probabilities"):
                return {}
            entry = reply["completion_probabilities"][0]
            return {x["id"]: log_probability(x["logprob"]) for x in (*entry["top_logprobs"], entry)}

        fields = {"n_predict": 1, "n_probs": alternatives, "logit_bias": [[token, 1e4]]}
        return self.client.request("/completion", self._body(prefix, Policy(0)) | fields, parse)

    def _body(self, prefix: Ids, policy: Policy) -> dict[str, Any]:
        return vars(policy) | {
            "model": self.model,
            "prompt": prefix,
            "samplers": ["temperature", "top_k", "top_p", "min_p"],  # and no others
            "dynatemp_range": 0.0,
            "mirostat": 0,
            "min_keep": 0,
            "repeat_penalty": 1.0,
            **NO_PENALTIES,
            **UNCONSTRAINED,
            "logit_bias": [],
            "ignore_eos": False,  # here it would ban the end token
            "post_sampling_probs": False,
            "return_tokens": True,
            "cache_prompt": True,
        }


def _only_file(properties: Any) -> str | None:
    return None if properties.get("role") == "router" else str(properties["model_path"])


def other_names(card: Card, file: str | None) -> list[str]:
    """A single server answers to any name, so the name is held against its aliases and its file."""
    aliases = card.get("aliases") or []
    if file is None:
        return aliases
    name = PureWindowsPath(file).name  # splits at either kind of slash
    return [*aliases, file, name, name.removesuffix(".gguf")]
