"""Two language models over texts. Each reads the prompt through its own tokenizer and template."""

import codecs
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.tokenizers.token_bytes import token_bytes
from arcompare.errors import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Decoder, Oracle
from arcompare.oracles.roles import REFERENCE, SIDES
from arcompare.oracles.text.pair import TextPair
from arcompare.oracles.text.spelling import END, UNNAMED, Spelling
from arcompare.oracles.walk import Ids
from arcompare.pairing.both_sides import BothSides
from arcompare.pairing.encoded_prompts import EncodedPrompts
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import Encoder
from arcompare.settings.schema import SERVERS, Settings


class InBytes:
    texts = None  # held-out text is scored token by token

    def __init__(
        self,
        settings: Settings,
        both: BothSides,
        prompts: Sequence[Prompt],
        length: int,
        now: datetime,
    ):
        """Needs no weights."""
        self.settings, self.both, self.length = settings, both, length
        _require_local(settings, both)
        self.tokenizers = _tokenizers(both)
        systems = [settings.of(side, "system") for side in settings.sides]
        chat = settings.chat or any(system is not None for system in systems)
        starts = [None if c.start is None else (c.start,) for c in both.checkpoints]
        with quietly():
            self.bytes = list(map(token_bytes, self.tokenizers, SIDES))
            self.encoders = [
                Encoder(
                    self.tokenizers,
                    prompts,
                    starts,
                    now,
                    chat=chat,
                    systems=[systems[side]] * 2,
                    template_of=name,
                    template_arguments=settings.chat_template_kwargs,
                )
                for side, name in enumerate(SIDES)
            ]
            contexts = [checkpoint.context for checkpoint in both.checkpoints]
            self.prompts = EncodedPrompts(prompts, self._encode, self._checked, contexts, length)
        self.opens_text = [chat or not self._continues(prompt) for prompt in prompts]
        self.stops = self._stops()
        self.widths: list[int] = []

    def load(
        self, policies: Sequence[Policy], cache: ModelCache | None, notices: list[str]
    ) -> tuple[list[Oracle], TextPair]:
        loaded = self.both.load(cache, notices, recordable=False)
        models = [loaded[side] for side in (0, 1)]
        notices += (notice for encoder in self.encoders for notice in encoder.notices)
        if self.settings.texts is not None:
            notices.append("texts is left out, since its figures need one vocabulary")
        self.widths = [model.alphabet_size for model in models]
        self.prompts[0]  # a prompt that a side cannot read fails here, and not in the run
        pair = TextPair(
            models[0],
            models[1],
            self.length,
            self.prompts,
            self.stops[REFERENCE],
            self.prompts.longest,
            spellings=[self._spelling(side) for side in (0, 1)],
            opens_text=self.opens_text,
        )
        return models, pair

    @property
    def template(self) -> str | None:
        return "own" if self.encoders[0].uses_template else None

    def spell(self, symbols: Sequence[int]) -> list[str]:
        """The text that each symbol adds. A character shows at its last byte."""
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        return [
            decoder.decode(bytes([x])) if x < END else "⟨end⟩" if x == END else f"⟨{x - UNNAMED}⟩"
            for x in symbols
        ]

    def text(self, symbols: Sequence[int]) -> str:
        return "".join(self.spell([symbol for symbol in symbols if symbol < END]))

    def identity(self) -> list[str]:
        """What turns the prompts into ids, and the ids into bytes."""
        templates = [(encoder.chat, encoder.template) for encoder in self.encoders]
        return [
            repr(("bytes", templates, self.prompts[0], self.bytes, list(map(sorted, self.stops))))
        ]

    def _encode(self, prompt: Prompt) -> tuple[Ids, Ids]:
        """Token ids are the reference's. A candidate with other tokens is given their text."""
        theirs = prompt
        if isinstance(ids := prompt.content, tuple) and self.bytes[0] != self.bytes[1]:
            theirs = prompt._replace(
                content=self.tokenizers[0].decode(ids, skip_special_tokens=True)
            )
        return self.encoders[0].encode(prompt)[0], self.encoders[1].encode(theirs)[1]

    def _checked(self, side: int, ids: Ids, source: str) -> Ids:
        if strangers := [i for i in ids if not 0 <= i < self.widths[side]]:
            raise InputError(f"{source}: the {SIDES[side]} has no token {strangers[0]}")
        return ids

    def _continues(self, prompt: Prompt) -> bool:
        """Whether the output goes on with the prompt's own text."""
        if isinstance(prompt.content, tuple):
            return bool(set(prompt.content) - set(self.tokenizers[0].all_special_ids))
        return isinstance(prompt.content, str) and bool(prompt.content)

    def _stops(self) -> list[frozenset[int]]:
        """Each side's own. A token that the user names stops each side that has it."""
        if (chosen := self.settings.stop_tokens) is None:
            return [checkpoint.stop for checkpoint in self.both.checkpoints]
        stops: list[frozenset[int]] = [frozenset(), frozenset()]
        for token in chosen:
            spelled = token.encode() if isinstance(token, str) else self.bytes[0].within.get(token)
            found = [{i for i, x in own.within.items() if x == spelled} for own in self.bytes]
            if not any(found):
                raise InputError(f"stop: {token!r} is not one token of either model")
            stops = [known | new for known, new in zip(stops, found, strict=True)]
        return stops

    def _spelling(self, side: int) -> Spelling:
        """A stop token that is special, or that the checkpoint itself names, adds no bytes."""
        width, checkpoint = self.widths[side], self.both.checkpoints[side]
        stop = {token for token in self.stops[side] if 0 <= token < width}
        silent = stop & {*checkpoint.stop, *self.tokenizers[side].added_tokens_decoder}
        opening, within = (
            [b"" if i in silent else pieces.get(i) for i in range(width)]
            for pieces in self.bytes[side]
        )
        return Spelling.of(opening, within, stop)


def _require_local(settings: Settings, both: BothSides) -> None:
    for name, side, given in zip(SIDES, settings.sides, both.given, strict=True):
        whole = side.kind not in SERVERS and (given is None or isinstance(given, Decoder))
        if not whole or settings.of(side, "access") == "samples":
            raise InputError(
                f"unit=bytes needs the {name}'s whole next-token distributions, which a server, "
                "a recording or a sampler does not give"
            )
    if settings.template != "auto":
        raise InputError("template does not apply to unit=bytes, where each side uses its own")


def _tokenizers(both: BothSides) -> list[Any]:
    """A side borrows the other's if it has none, or the same tokens but no chat template."""
    first, second = (checkpoint.tokenizer for checkpoint in both.checkpoints)
    if not (first or second):
        raise InputError("unit=bytes needs a tokenizer; set reference.tokenizer")

    def chosen(own: Any, other: Any) -> Any:
        lacks_template = own and other and other.chat_template and not own.chat_template
        return (
            other if not own or (lacks_template and own.get_vocab() == other.get_vocab()) else own
        )

    return [chosen(first, second), chosen(second, first)]
