"""Two language models over one alphabet of tokens."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import quietly
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.tokenizers.vocabulary import Alphabet, Vocabulary
from arcompare.errors import InputError
from arcompare.oracles.inputs import has_input
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.renumbered import MISSING
from arcompare.oracles.roles import CANDIDATE, REFERENCE, SIDES
from arcompare.oracles.walk import Ids
from arcompare.pairing.inputs import ModelInputs, shown_prompt
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Difference, FirstPrompt, Plan
from arcompare.pairing.reading import in_reading
from arcompare.pairing.texts import cut_texts
from arcompare.pairing.tokens import Tokens
from arcompare.pairing.weights import load_models
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import PromptEncoder
from arcompare.sides.access import DECODERS, Access
from arcompare.system.notices import notify

LARGEST_PADDING = 1024  # rows of an output layer past its tokenizer


@dataclass
class InTokens(Plan):
    vocabulary: Vocabulary

    def __post_init__(self) -> None:
        super().__post_init__()
        self.tokenizers = self.vocabulary.tokenizers
        # As used, each side makes its own ids. Otherwise the `maker` makes them for both.
        self.own_ids = self.settings.as_used and self.settings.template == "auto"
        self.maker = self._maker()
        with quietly():
            self.encoders = self._encoders()
            self._prepare_sides(self.tokenizers)
            self.inputs = ModelInputs(self, self.tokenizers, self._encode, in_tokens=True)
            self.encoded = self.inputs.prompts()
            scoring = self.encoders[self.maker if self.own_ids else REFERENCE]
            self.texts = cut_texts(self, scoring, self.inputs)
        if self.has_chats:
            self.template = "own" if self.own_ids else SIDES[self.maker]
        self.expected_stops = self._expected_stops()

    def load(self, cache: ModelCache | None = None) -> LoadedPair:
        loaded = load_models(self, self.inputs, cache)
        widths = self._widths(loaded)
        alphabet = Alphabet(self.vocabulary, widths)
        stops = self._stops(alphabet)
        self._check_borrowed_tokenizers(widths)
        self._check_ends_of_turns(alphabet, stops)

        tokens = Tokens(alphabet, stops, self.encoders, self.own_ids)
        spaces = [tokens.space(side.index) for side in self.sides]
        models = [side.open(loaded[side.index], spaces[side.index]) for side in self.sides]
        reference, candidate = (tokens.renumbered(*one) for one in enumerate(models))
        prompts = self.encoded.through(tokens.shared)
        raw = Pair(reference, candidate, self.length, prompts, tokens.ends, prompts.longest)
        texts = self.texts and tokens.shared_texts(self.texts, self.maker)
        return LoadedPair(self.settings, self.sides, models, spaces, raw, tokens, texts)

    def first_prompt(self, side: int) -> FirstPrompt:
        encoding, own = self.encoders[side].tokenizer, self.tokenizers[side]
        ids, stop = self.encoded[0][side], self.expected_stops[side]
        return shown_prompt(ids, self.prompts[0], encoding, own, stop)

    @cached_property
    def differences(self) -> list[Difference]:
        own = self.own_ids or self.inputs.for_all
        with quietly():
            read = in_reading(self, self.tokenizers, own, own_stop=self.settings.as_used)
            return [*read, *self.inputs.differences()]

    def _maker(self) -> int:
        """A recording has been given its ids already. Otherwise it is the first with a template."""
        self._require_template(self.tokenizers)
        if self.settings.template != "auto":
            return SIDES.index(self.settings.template)
        if self.recording:
            return self.recording.index
        lacks_template = self.has_chats and not self.tokenizers[REFERENCE].chat_template
        return CANDIDATE if lacks_template else REFERENCE

    def _encoders(self) -> list[PromptEncoder]:
        if self.own_ids:
            self._require_own_templates(f"template={SIDES[self.maker]} lends it one")
            return [
                self.own_encoder(self.tokenizers, side, system, recorded=self._recorded(side))
                for side, system in enumerate(self.systems)
            ]
        starts = (self.sides[side].checkpoint.start for side in (self.maker, 1 - self.maker))
        start = next((x for x in starts if x is not None), None)
        recorded = self._recorded(self.maker) if self.systems[0] == self.systems[1] else {}
        by_system = {
            system: self.encoder(
                self.tokenizers[self.maker], self.maker, system, start=start, recorded=recorded
            )
            for system in dict.fromkeys(self.systems)
        }
        return [by_system[system] for system in self.systems]

    def _recorded(self, side: int) -> dict[str, Ids]:
        if not (self.recording and self.recording.index == side):
            return {}
        stored = self.recording.prompt_ids(self.prompts)
        return {source: ids for source, ids in stored.items() if not has_input(ids)}

    def _encode(self, prompt: Prompt) -> tuple[Ids, Ids]:
        """In the ids of each side's encoder. Those that the user gives are the reference's."""
        ours, theirs = self.encoders[REFERENCE].encode(prompt), prompt
        if self.encoders[REFERENCE] is self.encoders[CANDIDATE]:
            return ours, ours
        first, second = self.tokenizers
        if self.own_ids and isinstance(ids := prompt.content, tuple) and first is not second:
            tokens = first.convert_ids_to_tokens(list(ids))
            theirs = prompt._replace(content=tuple(second.convert_tokens_to_ids(tokens)))
        return ours, self.encoders[CANDIDATE].encode(theirs)

    def _stops(self, alphabet: Alphabet) -> list[frozenset[int]]:
        """Each side's symbols: the user's, or else a recording's, or else both sides' own.

        As used, each has its own alone.
        """
        own = [frozenset(alphabet.shared(*x)) - {MISSING} for x in enumerate(self._own_stops())]
        if (tokens := self.settings.stop_tokens) is not None:
            chosen = frozenset(_symbol(token, alphabet) for token in tokens)
            if self.recording and chosen != (recorded := own[self.recording.index]):
                raise self.recording.contradiction("stop", sorted(chosen), sorted(recorded))
            return [chosen] * 2
        if self.settings.as_used:
            known = [side.own_stop is not None for side in self.sides]
            return [own[i if known[i] or not known[1 - i] else 1 - i] for i in (0, 1)]
        return [own[self.recording.index] if self.recording else own[0] | own[1]] * 2

    def _expected_stops(self) -> list[set[int]]:
        """In each side's own ids, if its output layer is as wide as its config says."""
        configs = (side.checkpoint.config for side in self.sides)
        sizes = (getattr(x and x.get_text_config(), "vocab_size", 0) for x in configs)
        widths = [size or len(x) for size, x in zip(sizes, self.vocabulary.strings, strict=True)]
        alphabet = Alphabet(self.vocabulary, [width or max(widths) for width in widths])
        stops = self._stops(alphabet)
        for side in self.sides if stops[0] != stops[1] else ():
            if side.access not in {*DECODERS, Access.RECORDING}:
                raise InputError(
                    f"as_used: the sides stop at other tokens, which the {side.role} cannot be "
                    "measured under; set `stop`"
                )
        return [{*alphabet.own[i][sorted(x)].tolist()} - {MISSING} for i, x in enumerate(stops)]

    def _widths(self, loaded: Sequence[Oracle | None]) -> list[int]:
        """A side that does not tell is taken to have its tokens, and the other's padding."""
        told = [side.width(loaded[side.index]) for side in self.sides]
        local = (told[side.index] or 0 for side in self.sides if not side.is_server)
        padded = max(local, default=0)
        return [x or max(padded, max(self.vocabulary.strings[i]) + 1) for i, x in enumerate(told)]

    def _check_borrowed_tokenizers(self, widths: Sequence[int]) -> None:
        for side, width, strings in zip(self.sides, widths, self.vocabulary.strings, strict=True):
            if side.checkpoint.tokenizer is None and (known := len(strings)):
                if abs(width - known) > max(LARGEST_PADDING, known // 50) or width < known / 2:
                    raise InputError(
                        f"the {side.role} has no tokenizer, and its {width} outputs do not fit "
                        f"the other side's {known} tokens; set {side.role}.tokenizer"
                    )
                if isinstance(side.checkpoint.weights, Source):
                    notify(
                        f"the {side.role} has no tokenizer, and is taken to use the other side's"
                    )

    def _check_ends_of_turns(self, alphabet: Alphabet, stops: Sequence[frozenset[int]]) -> None:
        if self.settings.stop_tokens is not None:
            return
        for encoder, stop in zip(self.encoders, stops, strict=True):
            if (end := encoder.end_of_turn()) and alphabet.find(end) not in stop:
                notify(
                    f"the chat template ends a turn with {end}, which is no stop token; see `stop`"
                )


def _symbol(token: int | str, alphabet: Alphabet) -> int:
    symbol = alphabet.find(token) if isinstance(token, str) else alphabet.shared(0, [token])[0]
    if symbol is None or symbol == MISSING:
        raise InputError(f"stop: {token!r} is not one token of these models")
    return symbol
