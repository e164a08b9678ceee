"""Two opened sides as the estimators take them, with what is needed to show their draws."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from arcompare.oracles.one_sided import STOPPED
from arcompare.oracles.pair import Pair
from arcompare.oracles.processed import Processed
from arcompare.oracles.protocols import Decoder, Oracle, Transformed
from arcompare.oracles.sampler import SamplesOnly
from arcompare.oracles.walk import OUTPUT, PAD, Ids, Ints
from arcompare.settings.schema import Settings
from arcompare.sides.access import PROMPTABLE
from arcompare.sides.protocol import Side, TokenSpace
from arcompare.sides.recording import Texts


class Symbols:
    """What the outputs of a pair are made of. These are ids that stand for nothing else."""

    def __init__(self, ends: frozenset[int]):
        self.ends = ends  # an output whose last symbol is one of these stopped by itself

    def spell(self, symbols: Sequence[int]) -> list[str]:
        """The text that each symbol of an output adds."""
        return [f"{symbol} " for symbol in symbols]

    def text(self, symbols: Sequence[int]) -> str:
        return " ".join(map(str, symbols))

    def read(self, tokens: Ints) -> tuple[str, bool]:
        """A padded output's text, and whether the model stopped by itself."""
        return self.text(tokens[tokens >= 0].tolist()), self.stopped(tokens)

    def stopped(self, tokens: Ints) -> bool:
        return (last := tokens[tokens != PAD][-1]) == STOPPED or last in self.ends

    def stops_alone(self, side: int) -> frozenset[int]:
        """The symbols at which this side stops and the other goes on."""
        return frozenset()

    def for_drawing(self, side: int, model: Oracle) -> Oracle:
        """A side's model, from its own ids to the symbols that the pair draws."""
        return model

    def identity(self, pair: Pair) -> list[str]:
        """What turns the prompts into ids, and the ids into symbols."""
        return []


def show_bytes(pieces: Sequence[bytes]) -> list[str]:
    """A character shows at its last byte. Bytes that make up none are written out, as \\xe4."""
    decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")
    return [decoder.decode(piece, i == len(pieces)) for i, piece in enumerate(pieces, 1)]


@dataclass
class LoadedPair:
    settings: Settings
    sides: Sequence[Side]
    models: Sequence[Oracle]  # as the sides opened them
    spaces: Sequence[TokenSpace]
    raw: Pair  # in symbols, without the policies
    symbols: Symbols
    texts: Texts | None = None
    setup_queries: int = 0  # that it took to tell its samplers from others

    @cached_property
    def pair(self) -> Pair:
        """What is drawn from: each side under its policy, and with the access that it is left."""
        oracles = []
        for side, model in zip(self.sides, self.models, strict=True):
            oracle = self.as_run(side.index, model)
            hidden = self.settings.of(side.own, "access") == "samples"
            oracles.append(SamplesOnly(oracle) if hidden and side.access in PROMPTABLE else oracle)
        marked = list(map(self._needs_mark, self.sides))
        prompts = _Marked(self.raw.prompts, marked) if any(marked) else self.raw.prompts
        return replace(self.raw, reference=oracles[0], candidate=oracles[1], prompts=prompts)

    @cached_property
    def fingerprints(self) -> list[str | None]:
        """None for a side that is known by its draws alone."""
        return [model.fingerprint() or None for model in self.models]

    def as_run(self, index: int, model: Oracle) -> Oracle:
        """A model with the policy and the alphabet that this side has in the pair."""
        side, space, length = self.sides[index], self.spaces[index], self.raw.length
        drawn = under_policy(side, model, self.settings, space, length, self._needs_mark(side))
        return self.symbols.for_drawing(index, drawn)

    def _needs_mark(self, side: Side) -> bool:
        """Whether the side must be told where its prompt ends."""
        reads_output = side.processors(self.settings) or self.symbols.stops_alone(side.index)
        return bool(reads_output) and not side.applies_policy


def under_policy(
    side: Side, model: Oracle, settings: Settings, space: TokenSpace, length: int, marked: bool
) -> Oracle:
    """`marked` says that its prompts come with OUTPUT after them, as they must for processors."""
    policy = side.policy(settings)
    if not marked and (policy.plain or side.applies_policy):
        return model
    assert isinstance(model, Decoder)
    if not marked:
        return Transformed(model, policy)
    stop = [token for token in space.stop if 0 <= token < space.width]
    return Processed(model, policy, side.processors(settings), stop, length)


class _Marked(Sequence[tuple[Ids, Ids]]):
    """The prompts, with OUTPUT after them for the sides that need it."""

    def __init__(self, prompts: Sequence[tuple[Ids, Ids]], marked: Sequence[bool]):
        self.prompts, self.marks = prompts, [(OUTPUT,) if x else () for x in marked]

    def __len__(self) -> int:
        return len(self.prompts)

    def __getitem__(self, index: Any) -> Any:
        return tuple(ids + mark for ids, mark in zip(self.prompts[index], self.marks, strict=True))
