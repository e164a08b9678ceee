"""The alphabet of two language models as their pair runs on it, and shows it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from arcompare.checkpoints.tokenizers.token_bytes import token_bytes
from arcompare.checkpoints.tokenizers.vocabulary import Alphabet
from arcompare.errors import InputError
from arcompare.oracles.inputs import has_input
from arcompare.oracles.one_sided import OneSided, Recorded
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Decoder, Oracle
from arcompare.oracles.renumbered import MISSING, Renumbered, StopsAlone, with_ends
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.pairing.loaded import Symbols, show_bytes
from arcompare.prompts.templates import PromptEncoder
from arcompare.prompts.windows import Target, Window
from arcompare.sides.protocol import TokenSpace
from arcompare.sides.recording import Texts


class Tokens(Symbols):
    def __init__(
        self,
        alphabet: Alphabet,
        stops: Sequence[frozenset[int]],
        encoders: Sequence[PromptEncoder],
        own_ids: bool,
    ):
        """Where the sides stop at other tokens, one more symbol stands for the end."""
        self.alphabet, self.stops, self.encoders = alphabet, stops, encoders
        self.own_ids = own_ids
        self.end = len(alphabet.own[0])
        super().__init__(stops[0] if stops[0] == stops[1] else stops[0] & stops[1] | {self.end})

    def spell(self, symbols: Sequence[int]) -> list[str]:
        tokens = [symbol for symbol in symbols if symbol != self.end]
        spelled = self.alphabet.spell(tokens)
        if any("\ufffd" in piece for piece in spelled):  # parts of characters all decode alike
            own = zip(self.alphabet.own[0][tokens].tolist(), spelled, strict=True)
            spelled = show_bytes([self._bytes.get(i, piece.encode()) for i, piece in own])
        pieces = iter(spelled)
        return ["⟨end⟩" if symbol == self.end else next(pieces) for symbol in symbols]

    @cached_property
    def _bytes(self) -> dict[int, bytes]:
        with suppress(InputError):
            return token_bytes(self.alphabet.tokenizers[0], "reference").within
        return {}

    def text(self, symbols: Sequence[int]) -> str:
        """Without a special stop token at the end."""
        symbols = [symbol for symbol in symbols if symbol != self.end]
        if not self.alphabet.tokenizers[0]:
            return super().text(symbols)
        stopped = symbols and any(symbols[-1] in stop for stop in self.stops)
        unseen = stopped and self.alphabet.is_special(symbols[-1])
        return self.alphabet.text(symbols[:-1] if unseen else symbols)

    def identity(self, pair: Pair) -> list[str]:
        (first, second), own = self.encoders, [ids.tobytes().hex() for ids in self.alphabet.own]
        tokens = sorted(self.alphabet.strings[first.side].items())
        parts = [repr((first.chat, first.template, pair.prompts[0], tokens)), *own]
        return [*parts, repr(second.template)] if self.own_ids else parts

    def space(self, side: int) -> TokenSpace:
        own, width = self.alphabet.own[side], len(self.alphabet.symbols[side])
        return TokenSpace(width, len(own), frozenset(own[sorted(self.stops[side])].tolist()))

    def stops_alone(self, side: int) -> frozenset[int]:
        return self.stops[side] - self.stops[1 - side]

    def for_drawing(self, side: int, model: Oracle) -> Oracle:
        if self.end not in self.ends:
            return self.renumbered(side, model)
        own, alone = self.alphabet.own[side], self.stops_alone(side)
        if isinstance(model, Decoder):
            wider = Renumbered(model, np.append(own, MISSING))
            return StopsAlone(wider, alone) if alone else wider
        assert isinstance(model, Recorded)
        symbols = self.alphabet.symbols[side]
        ended = model.renumbered(np.append(symbols, self.end), self.end + 1)
        ended.stored = with_ends(model.stored, own[sorted(alone)].tolist(), len(symbols))
        return ended

    def renumbered(self, side: int, model: Oracle) -> Oracle:
        """From its own ids to symbols, with no symbol for the end."""
        own, symbols = self.alphabet.own[side], self.alphabet.symbols[side].tolist()
        if not self.alphabet.renumbers(side):
            return model
        if isinstance(model, Decoder):
            return Renumbered(model, own)
        if isinstance(model, OneSided):
            return model.renumbered(self.alphabet.symbols[side], len(own))
        if model.alphabet_size == len(own) and symbols == list(range(len(symbols))):
            return model  # it was opened with the symbols that it lacks, at probability 0
        raise InputError(
            f"the {SIDES[side]} must number its {len(symbols)} tokens as the {SIDES[1 - side]} "
            f"does, but together they have {len(own)}"
        )

    def shared(self, side: int, ids: Ids, source: str, maker: int | None = None) -> Ids:
        """Ids as symbols, all of which `side` must have. They are its encoder's, or the maker's."""
        if has_input(ids):
            return (ids[0], *self.shared(side, ids[1:], source, side))
        maker = self.encoders[side].side if maker is None else maker
        symbols = self.alphabet.shared(maker, ids)
        for own, symbol in zip(ids, symbols, strict=True):
            if symbol == MISSING or self.alphabet.own[side][symbol] == MISSING:
                token = self.alphabet.strings[maker].get(own, own)
                raise InputError(f"{source}: the {SIDES[side]} has no token {token!r}")
        return symbols

    def shared_texts(self, texts: Texts, maker: int) -> Texts:
        def for_both(ids: Ids) -> Ids:
            return self.shared(0, ids, "texts", maker) and self.shared(1, ids, "texts", maker)

        def in_symbols(window: Window) -> Window:
            if not isinstance(window, Target):
                return Window(*map(for_both, window))
            contexts = [self.shared(*one, "texts") for one in enumerate(window.contexts)]
            return window.with_ids(contexts, for_both(window.scored))

        return texts._replace(windows=list(map(in_symbols, texts.windows)))
