"""A pair, and what is needed to recognise it and to show its draws."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from arcompare.oracles.one_sided import STOPPED
from arcompare.oracles.pair import Pair
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Decoder, Oracle, Transformed
from arcompare.oracles.renumbered import Renumbered
from arcompare.oracles.roles import SIDES
from arcompare.oracles.text.pair import TextPair
from arcompare.oracles.text.spelling import END
from arcompare.oracles.walk import PAD, Ints
from arcompare.pairing.texts import Texts
from arcompare.prompts.records import Prompt
from arcompare.settings.schema import POLICY, Settings, SideSettings

if TYPE_CHECKING:
    from arcompare.oracles.lm.causal import CausalLM
    from arcompare.pairing.in_bytes import InBytes
    from arcompare.pairing.in_tokens import InTokens

IDENTIFYING_STEPS, IDENTIFYING_DRAWS, IDENTIFYING_PROMPTS = 128, 256, 64


@dataclass
class Loaded:
    pair: Pair
    raw: Pair  # without the policies
    models: Sequence[Oracle]  # as loaded, before policies and renumbering
    prompts: Sequence[Prompt]
    settings: Settings
    language: "InTokens | InBytes | None" = None
    notices: list[str] = field(default_factory=list)

    @property
    def unit(self) -> str:
        return "bytes" if isinstance(self.pair, TextPair) else "tokens"

    @property
    def served(self) -> bool:
        return any(side.url for side in self.settings.sides)

    @property
    def anonymous(self) -> bool:
        """Whether a side has no fingerprint, and so is known by its draws alone."""
        return None in self.fingerprints

    @cached_property
    def fingerprints(self) -> list[str | None]:
        return [model.fingerprint() or None for model in self.models]

    @property
    def texts(self) -> Texts | None:
        return self.language.texts if self.language else None

    @property
    def in_tokens(self) -> "InTokens | None":
        return None if isinstance(self.pair, TextPair) else cast("InTokens | None", self.language)

    def spell(self, symbols: Sequence[int]) -> list[str]:
        """The text that each symbol of an output adds."""
        return self.language.spell(symbols) if self.language else [f"{x} " for x in symbols]

    def read(self, tokens: Ints) -> tuple[str, bool]:
        """An output's text, and whether the model stopped by itself."""
        ends = {END} if isinstance(self.pair, TextPair) else {STOPPED, *self.pair.stop}
        symbols, stopped = tokens[tokens >= 0].tolist(), tokens[tokens != PAD][-1] in ends
        return self.language.text(symbols) if self.language else " ".join(
            map(str, symbols)
        ), stopped

    def in_half_precision(self) -> Iterator[tuple[int, "CausalLM"]]:
        if self.language:
            from arcompare.oracles.lm.causal import CausalLM

            for side, model in enumerate(self.models):
                if isinstance(model, CausalLM) and model.half:
                    yield side, model

    def as_run(self, side: int, model: Decoder) -> Decoder:
        """A language model with the alphabet and the policy that this side has in the pair."""
        assert self.in_tokens
        renumbered = Renumbered(model, self.in_tokens.vocabulary.own[side])
        return Transformed(renumbered, policy_of(self.settings, self.settings.sides[side]))

    def identity(self, objects: bool = True) -> dict[str, Any]:
        """All that the two distributions depend on. `objects` includes models given in memory."""
        text = repr([prompt.content for prompt in self.prompts])
        identity: dict[str, Any] = {"length": self.pair.length, "stop": sorted(self.pair.stop)}
        parts = [text, *(self.language.identity() if self.language else ())]
        identity["prompts"] = _digest(parts)
        identity["unit"] = self.unit
        if self.language:
            identity["encoded prompts"] = _digest(self._encoded_prompts())
            identity |= self.language.both.configs()
        for i, (name, side) in enumerate(zip(SIDES, self.settings.sides, strict=True)):
            if objects or isinstance(side.path, str):
                identity[f"{name} weights"] = self.fingerprints[i] or self._seeded_draws(name)
                identity[f"{name} scores"] = list(self.models[i].signature)
            for key in (*POLICY, "system", "access"):
                identity[f"{name}.{key}"] = self.settings.of(side, key)
        return identity

    def _encoded_prompts(self) -> list[str]:
        """All that reaches the template beside the text, and what some prompts come to."""
        inputs = [self.settings.chat_template_kwargs, *(p.template_inputs for p in self.prompts)]
        some = range(0, len(self.prompts), -(-len(self.prompts) // IDENTIFYING_PROMPTS))
        return [repr(inputs), *(repr(self.pair.prompts[i]) for i in some)]

    def _seeded_draws(self, name: str) -> str:
        """A digest of draws along one sequence."""
        side, rng, seen = SIDES.index(name), np.random.default_rng(0), []
        model, prefix = self.models[side], self.pair.prompts[0][side]
        for _ in range(min(self.pair.length, IDENTIFYING_STEPS)):
            seen.append(drawn := model.draw(prefix, IDENTIFYING_DRAWS, rng))
            model.setup_queries += IDENTIFYING_DRAWS
            prefix += (int(drawn[0]),)
            if prefix[-1] in self.pair.stop:
                break
        return hashlib.sha256(np.array(seen, "<i8").tobytes()).hexdigest()


def policy_of(settings: Settings, side: SideSettings) -> Policy:
    return Policy(*(settings.of(side, key) for key in POLICY))


def _digest(parts: Sequence[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()
