"""A local model and a chat endpoint: in tokens, with what it takes to judge its text as well."""

import hashlib
from collections.abc import Sequence
from dataclasses import fields, replace

from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.tokenizers.token_bytes import token_bytes
from arcompare.checkpoints.tokenizers.vocabulary import DifferentTokens
from arcompare.errors import InputError
from arcompare.estimators.judge.normal_form import NormalForm
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.oracles.one_sided import Remote
from arcompare.oracles.protocols import Decoder
from arcompare.oracles.walk import Ids
from arcompare.pairing.in_tokens import InTokens
from arcompare.pairing.plan import Plan
from arcompare.pairing.protocol import Joined
from arcompare.pairing.suspects import Suspect, open_suspects
from arcompare.pairing.tokens import Tokens
from arcompare.settings.schema import Settings
from arcompare.sides.endpoint import bars_text
from arcompare.sides.protocol import Access, Side

MOST_TEXTS = 500  # that a judge buys, unless max_sequences is set


class WithEndpoint(InTokens):
    def __init__(self, plan: Plan, notices: list[str]):
        remote = next(side for side in plan.sides if side.gives_text)
        self.local = 1 - remote.index
        try:
            super().__init__(
                _without_tokenizer(plan, remote) if plan.settings.unit == "bytes" else plan
            )
        except DifferentTokens as different:
            if plan.settings.unit == "tokens":
                raise InputError(f"{different}; use unit=bytes") from None
            notices.append(
                f"the {remote.role} has another tokenizer, so it is judged by its text, and length "
                "counts bytes"
            )
            super().__init__(_without_tokenizer(plan, remote))
        settings = self.plan.settings
        if self.plan.sides[self.local].access is not Access.DISTRIBUTIONS:
            raise InputError("a chat endpoint needs a local model on the other side")
        self.unit = "bytes" if settings.unit == "bytes" else "tokens"
        asked = settings.of(remote.own, "access") == "text" or bool(settings.suspects)
        self.asks_text = asked or self.unit == "bytes"
        if self.asks_text and (bar := bars_text(settings)):
            raise InputError(f"{bar} does not work where the {remote.role} is judged by its text")
        self.greedy = self.plan.sides[self.local].policy(settings).temperature == 0
        tokenizer = self.vocabulary.tokenizers[self.local]
        self.suspects = [
            Suspect(self.plan, own, i, remote, tokenizer, self.encoders[self.local])
            for i, own in enumerate(settings.suspects or ())
        ]

    def join(self, cache: ModelCache | None, notices: list[str]) -> Joined:
        cache, settings = cache or ModelCache(), self.plan.settings
        suspects = open_suspects(
            self.suspects, self.plan.sides[self.local], cache, settings, notices
        )
        joined = super().join(cache, notices)
        pair, tokens, endpoint = joined.pair, joined.symbols, joined.models[1 - self.local]
        local = pair.oracles[self.local]
        assert isinstance(tokens, Tokens)
        assert isinstance(endpoint, Remote)
        assert isinstance(local, Decoder)

        def encode(text: str) -> Ids:
            with quietly():
                ids = tokens.alphabet.tokenizers[self.local].encode(text, add_special_tokens=False)
            return tuple(x for x in tokens.alphabet.shared(self.local, ids) if x >= 0)

        default_budget = settings.max_sequences == Settings.max_sequences and not self.greedy
        return joined._replace(
            pair=EndpointPair(
                **{field.name: getattr(pair, field.name) for field in fields(pair)},
                endpoint=endpoint,
                local_side=self.local,
                unshaped=local,
                greedy=self.greedy,
                encode=encode,
                in_tokens=_normal_form(tokens, self.plan.sides[self.local]),
                suspects=[author for author, _ in suspects],
                suspects_digest=_digest([identity for _, identity in suspects]),
                asks_text=self.asks_text,
                allows_text=not bars_text(settings),
                most_texts=MOST_TEXTS if default_budget else settings.max_sequences,
            )
        )


def _without_tokenizer(plan: Plan, remote: Side) -> Plan:
    """Its own would only count its tokens, and bytes are counted instead."""
    bare = type(remote)(replace(remote.own, tokenizer=None), remote.index, remote.tokenizers)
    sides = [bare if side is remote else side for side in plan.sides]
    return replace(plan, settings=replace(plan.settings, unit="bytes"), sides=sides)


def _normal_form(tokens: Tokens, local: Side) -> NormalForm:
    alphabet = tokens.alphabet
    tokenizer, symbols = alphabet.tokenizers[local.index], alphabet.symbols[local.index].tolist()
    within = token_bytes(tokenizer, local.role).within
    added = {symbols[i]: x for i, x in tokenizer.added_tokens_decoder.items() if i < len(symbols)}
    return NormalForm(
        spellings={symbols[i]: spelling for i, spelling in within.items() if i < len(symbols)},
        special={symbol for symbol, x in added.items() if x.special or symbol in tokens.ends},
        stop=tokens.ends,
        decode=alphabet.text,
    )


def _digest(parts: Sequence[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]
