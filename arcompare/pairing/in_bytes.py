"""Two language models over texts. Each reads the prompt through its own tokenizer and template."""

import codecs
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.tokenizers.token_bytes import token_bytes
from arcompare.errors import InputError
from arcompare.oracles.inputs import without_input
from arcompare.oracles.pair import Pair
from arcompare.oracles.roles import REFERENCE, SIDES
from arcompare.oracles.text.pair import TextPair
from arcompare.oracles.text.spelling import END, UNNAMED, Spelling
from arcompare.oracles.walk import Ids
from arcompare.pairing.inputs import ModelInputs, shown_prompt
from arcompare.pairing.loaded import LoadedPair, Symbols, show_bytes
from arcompare.pairing.plan import Difference, FirstPrompt, Plan
from arcompare.pairing.reading import in_reading
from arcompare.pairing.weights import load_models
from arcompare.prompts.records import Prompt
from arcompare.sides.protocol import TokenSpace


class InBytes(Plan):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.unit = "bytes"
        if self.settings.template != "auto":
            raise InputError("template does not apply to unit=bytes, where each side uses its own")
        if (name := self.settings.estimator) not in ("auto", "ratio"):
            raise InputError(f"estimator={name} does not apply to unit=bytes, which has its own")
        self.tokenizers = _tokenizers([side.checkpoint for side in self.sides], self.has_chats)
        if self.settings.as_used:
            self._require_own_templates("name another as its `tokenizer`")
        self._require_template(self.tokenizers)
        with quietly():
            self.bytes = list(map(token_bytes, self.tokenizers, SIDES))
            self.encoders = [self.own_encoder(self.tokenizers, *x) for x in enumerate(self.systems)]
            self._prepare_sides(self.tokenizers)
            self.inputs = ModelInputs(self, self.tokenizers, self._encode, in_tokens=False)
            self.encoded = self.inputs.prompts()
        self.opens_text, self.only_continues = self._openings()
        self.stops = self._stops()
        self.template = "own" if self.has_chats else None

    def load(self, cache: ModelCache | None = None) -> LoadedPair:
        loaded = load_models(self, self.inputs, cache)
        widths = [side.width(loaded[side.index]) or 0 for side in self.sides]
        spaces = [TokenSpace(x, x, stop) for x, stop in zip(widths, self.stops, strict=True)]
        models = [side.open(loaded[side.index], spaces[side.index]) for side in self.sides]
        raw = TextPair(
            models[0],
            models[1],
            self.length,
            self.encoded.through(partial(_within, widths)),
            self.stops[REFERENCE],
            self.encoded.longest,
            spellings=[self._spelling(*one) for one in enumerate(widths)],
            opens_text=self.opens_text,
        )
        return LoadedPair(self.settings, self.sides, models, spaces, raw, Bytes(self))

    def first_prompt(self, side: int) -> FirstPrompt:
        own = self.tokenizers[side]
        return shown_prompt(self.encoded[0][side], self.prompts[0], own, own, self.stops[side])

    @cached_property
    def differences(self) -> list[Difference]:
        with quietly():
            read = in_reading(self, self.tokenizers, own=True, own_stop=True)
            return [*read, *self.inputs.differences()]

    def _encode(self, prompt: Prompt) -> tuple[Ids, Ids]:
        """Token ids are the reference's. A candidate with other tokens is given their text."""
        theirs = prompt
        if isinstance(ids := prompt.content, tuple) and self.bytes[0] != self.bytes[1]:
            text = self.tokenizers[0].decode(
                ids, skip_special_tokens=True, clean_up_tokenization_spaces=False
            )
            theirs = prompt._replace(content=text)
        return self.encoders[0].encode(prompt), self.encoders[1].encode(theirs)

    def _openings(self) -> tuple[list[bool], set[int]]:
        """Whether each prompt's output opens a text, and the sides for which none does even so.

        An encoder-decoder model's always does, though a causal LM beside it continues the prompt.
        """
        causal = {0, 1} - self.inputs.starts.keys()
        opens = [
            self.chat or self.inputs.is_chat(x) or not self._continues(x) for x in self.prompts
        ]
        if len(causal) == 2:
            return opens, set()
        if causal and any(opens) and not all(opens):
            raise InputError(
                "beside an encoder-decoder model, a causal LM's prompts must all be chats or all "
                "be texts that it continues"
            )
        return [True] * len(opens), set() if any(opens) else causal

    def _continues(self, prompt: Prompt) -> bool:
        """Whether the output goes on with the prompt's own text."""
        if isinstance(prompt.content, tuple):
            return bool(set(prompt.content) - set(self.tokenizers[0].all_special_ids))
        return isinstance(prompt.content, str) and bool(prompt.content)

    def _stops(self) -> list[frozenset[int]]:
        """Each side's own. A token that the user names stops each side that has it."""
        if (chosen := self.settings.stop_tokens) is None:
            return self._own_stops()
        stops: list[frozenset[int]] = [frozenset(), frozenset()]
        for token in chosen:
            spelled = token.encode() if isinstance(token, str) else self.bytes[0].within.get(token)
            found = [{i for i, x in own.within.items() if x == spelled} for own in self.bytes]
            if not any(found):
                raise InputError(f"stop: {token!r} is not one token of either model")
            stops = [known | new for known, new in zip(stops, found, strict=True)]
        return stops

    def _spelling(self, side: int, width: int) -> Spelling:
        """A stop token that is special, or that the checkpoint itself names, adds no bytes."""
        checkpoint = self.sides[side].checkpoint
        stop = {token for token in self.stops[side] if 0 <= token < width}
        silent = stop & {*checkpoint.stop, *self.tokenizers[side].added_tokens_decoder}
        opening, within = (
            [b"" if i in silent else pieces.get(i) for i in range(width)]
            for pieces in self.bytes[side]
        )
        return Spelling.of(within if side in self.only_continues else opening, within, stop)


class Bytes(Symbols):
    def __init__(self, plan: InBytes):
        super().__init__(frozenset({END}))
        self.plan = plan

    def spell(self, symbols: Sequence[int]) -> list[str]:
        named = ("⟨end⟩" if x == END else f"⟨{x - UNNAMED}⟩" for x in symbols)
        return show_bytes(
            [
                bytes([x]) if x < END else name.encode()
                for x, name in zip(symbols, named, strict=True)
            ]
        )

    def text(self, symbols: Sequence[int]) -> str:
        """Without a last character that the length has cut."""
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        return decoder.decode(bytes(symbol for symbol in symbols if symbol < END))

    def identity(self, pair: Pair) -> list[str]:
        templates = [(encoder.chat, encoder.template) for encoder in self.plan.encoders]
        stops = list(map(sorted, self.plan.stops))
        return [repr(("bytes", templates, pair.prompts[0], self.plan.bytes, stops))]


def _within(widths: Sequence[int], side: int, ids: Ids, source: str) -> Ids:
    if strangers := [i for i in without_input(ids) if not 0 <= i < widths[side]]:
        raise InputError(f"{source}: the {SIDES[side]} has no token {strangers[0]}")
    return ids


def _tokenizers(checkpoints: Sequence[Checkpoint], chats: bool) -> list[Any]:
    """A side borrows the other's if it has none, or the same tokens but no template for `chats`."""
    first, second = (checkpoint.tokenizer for checkpoint in checkpoints)
    if not (first or second):
        raise InputError("unit=bytes needs a tokenizer; set reference.tokenizer")

    def chosen(own: Any, other: Any) -> Any:
        lacks_template = chats and own and other and other.chat_template and not own.chat_template
        return (
            other if not own or (lacks_template and own.get_vocab() == other.get_vocab()) else own
        )

    return [chosen(first, second), chosen(second, first)]
