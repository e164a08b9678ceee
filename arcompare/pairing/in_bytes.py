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
from arcompare.pairing.differences import in_reading
from arcompare.pairing.encoders import own_encoder, reached, require_own_templates
from arcompare.pairing.feeding import Feeding, as_fed
from arcompare.pairing.plan import Plan
from arcompare.pairing.protocol import Difference, Fed, Joined, Pairing, Symbols, show_bytes
from arcompare.pairing.stops import own_stops
from arcompare.prompts.records import Prompt
from arcompare.sides.protocol import Access, Terms


class InBytes(Pairing):
    unit = "bytes"

    def __init__(self, plan: Plan):
        self.plan, settings, checkpoints = plan, plan.settings, plan.checkpoints()
        _require_whole_distributions(plan)
        self.tokenizers = _tokenizers(checkpoints)
        if settings.as_used and plan.has_chats:
            require_own_templates(plan, "name another as its `tokenizer`")
        with quietly():
            self.bytes = list(map(token_bytes, self.tokenizers, SIDES))
            self.encoders = [
                own_encoder(plan, self.tokenizers, *x) for x in enumerate(plan.systems)
            ]
            self.plan = plan = reached(plan, self.tokenizers, self.encoders)
            self.feeding = Feeding(plan, self.tokenizers, self._encode, in_tokens=False)
            self.prompts = self.feeding.prompts()
        self.opens_text, self.only_continues = self._openings()
        self.stops = self._stops()
        self.template = "own" if self.encoders[0].uses_template else None

    @property
    def notices(self) -> list[str]:
        return super().notices + self.feeding.notices

    def join(self, cache: ModelCache | None, notices: list[str]) -> Joined:
        plan, weights = self.plan, self.feeding.load_models(cache, notices)
        if plan.held_out:
            notices.append("texts is left out, since its figures need one vocabulary")
        widths = [side.width(weights) or 0 for side in plan.sides]
        terms = [Terms(x, x, stop) for x, stop in zip(widths, self.stops, strict=True)]
        models = [side.open(weights, terms[side.index], notices) for side in plan.sides]
        pair = TextPair(
            models[0],
            models[1],
            plan.length,
            self.prompts.through(partial(_within, widths)),
            self.stops[REFERENCE],
            self.prompts.longest,
            spellings=[self._spelling(*one) for one in enumerate(widths)],
            opens_text=self.opens_text,
        )
        return Joined(models, terms, pair, Bytes(self))

    def fed(self, side: int) -> Fed:
        own = self.tokenizers[side]
        return as_fed(self.prompts[0][side], self.plan.prompts[0], own, own, self.stops[side])

    @cached_property
    def differences(self) -> list[Difference]:
        with quietly():
            read = in_reading(self.plan, self.tokenizers, self.encoders, True, own_stop=True)
            return [*read, *self.feeding.differences()]

    def _encode(self, prompt: Prompt) -> tuple[Ids, Ids]:
        """Token ids are the reference's. A candidate with other tokens is given their text."""
        theirs = prompt
        if isinstance(ids := prompt.content, tuple) and self.bytes[0] != self.bytes[1]:
            text = self.tokenizers[0].decode(
                ids, skip_special_tokens=True, clean_up_tokenization_spaces=False
            )
            theirs = prompt._replace(content=text)
        return self.encoders[0].encode(prompt)[0], self.encoders[1].encode(theirs)[1]

    def _openings(self) -> tuple[list[bool], set[int]]:
        """Whether each prompt's output opens a text, and the sides for which none does even so.

        An encoder-decoder model's always does, though a causal LM beside it continues the prompt.
        """
        chat, causal = self.encoders[0].chat, {0, 1} - self.feeding.starts.keys()
        opens = [
            chat or self.feeding.is_chat(x) or not self._continues(x) for x in self.plan.prompts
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
        if (chosen := self.plan.settings.stop_tokens) is None:
            return own_stops(self.plan)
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
        checkpoint = self.plan.sides[side].checkpoint
        stop = {token for token in self.stops[side] if 0 <= token < width}
        silent = stop & {*checkpoint.stop, *self.tokenizers[side].added_tokens_decoder}
        opening, within = (
            [b"" if i in silent else pieces.get(i) for i in range(width)]
            for pieces in self.bytes[side]
        )
        return Spelling.of(within if side in self.only_continues else opening, within, stop)


class Bytes(Symbols):
    def __init__(self, pairing: InBytes):
        super().__init__(frozenset({END}))
        self.pairing = pairing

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
        templates = [(encoder.chat, encoder.template) for encoder in self.pairing.encoders]
        stops = list(map(sorted, self.pairing.stops))
        return [repr(("bytes", templates, pair.prompts[0], self.pairing.bytes, stops))]


def _within(widths: Sequence[int], side: int, ids: Ids, source: str) -> Ids:
    if strangers := [i for i in without_input(ids) if not 0 <= i < widths[side]]:
        raise InputError(f"{source}: the {SIDES[side]} has no token {strangers[0]}")
    return ids


def _require_whole_distributions(plan: Plan) -> None:
    for side in plan.sides:
        hidden = plan.settings.of(side.own, "access") == "samples"
        if hidden or side.access is not Access.DISTRIBUTIONS:
            raise InputError(
                f"unit=bytes needs the {side.role}'s whole next-token distributions, which a "
                "server, a recording or a sampler does not give"
            )
    if plan.settings.template != "auto":
        raise InputError("template does not apply to unit=bytes, where each side uses its own")


def _tokenizers(checkpoints: Sequence[Checkpoint]) -> list[Any]:
    """A side borrows the other's if it has none, or the same tokens but no chat template."""
    first, second = (checkpoint.tokenizer for checkpoint in checkpoints)
    if not (first or second):
        raise InputError("unit=bytes needs a tokenizer; set reference.tokenizer")

    def chosen(own: Any, other: Any) -> Any:
        lacks_template = own and other and other.chat_template and not own.chat_template
        return (
            other if not own or (lacks_template and own.get_vocab() == other.get_vocab()) else own
        )

    return [chosen(first, second), chosen(second, first)]
