"""A way to set two sides against each other. All that needs no weights is checked in making one."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.walk import Ids
from arcompare.pairing.plan import Plan
from arcompare.prompts.templates import Encoder
from arcompare.sides.protocol import Terms, Texts

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache


class Symbols:
    """What the outputs of a pair are made of. These are ids that stand for nothing else."""

    def __init__(self, ends: frozenset[int]):
        self.ends = ends  # an output whose last symbol is one of these stopped by itself

    def spell(self, symbols: Sequence[int]) -> list[str]:
        """The text that each symbol of an output adds."""
        return [f"{symbol} " for symbol in symbols]

    def text(self, symbols: Sequence[int]) -> str:
        return " ".join(map(str, symbols))

    def adapt(self, side: int, model: Oracle) -> Oracle:
        """A side's model, from its own ids to those that the pair runs on."""
        return model

    def stops_alone(self, side: int) -> frozenset[int]:
        """The symbols at which this side stops and the other goes on."""
        return frozenset()

    def finish(self, side: int, model: Oracle) -> Oracle:
        """As `adapt`, for a model that is to be drawn from."""
        return self.adapt(side, model)

    def identity(self, pair: Pair) -> list[str]:
        """What turns the prompts into ids, and the ids into symbols."""
        return []


def show_bytes(pieces: Sequence[bytes]) -> list[str]:
    """A character shows at its last byte. Bytes that make up none are written out, as \\xe4."""
    decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")
    return [decoder.decode(piece, i == len(pieces)) for i, piece in enumerate(pieces, 1)]


class Joined(NamedTuple):
    models: Sequence[Oracle]  # as the sides opened them
    terms: Sequence[Terms]
    pair: Pair  # without the policies
    symbols: Symbols
    texts: Texts | None = None


class Fed(NamedTuple):
    """The first prompt as a side gets it, and the tokens at which it stops."""

    text: str
    ids: Ids
    stop: dict[int, str]

    @classmethod
    def by(cls, encoding: Any, ids: Ids, own: Any, stop: Collection[int]) -> "Fed":
        """`encoding` is the tokenizer that made the ids, and `own` the side's."""
        return cls(decoded(encoding, ids), ids, {i: decoded(own, [i]) for i in sorted(stop)})


def decoded(tokenizer: Any, ids: Sequence[int]) -> str:
    """Of the ids that the tokenizer has, if there is one."""
    size = len(tokenizer) if tokenizer else 0
    known = [i for i in ids if 0 <= i < size]
    return tokenizer.decode(known, clean_up_tokenization_spaces=False) if known else ""


class Difference(NamedTuple):
    what: str
    shown: Sequence[str]  # as each side has it
    measured: bool
    notice: str | None = None  # if it is not


class Pairing(ABC):
    plan: Plan
    unit = "tokens"
    reads_text = True
    template: str | None = None  # whose chat template is in use
    encoders: Sequence[Encoder] = ()  # of each side

    @abstractmethod
    def join(self, cache: "ModelCache | None", notices: list[str]) -> Joined:
        """Open the two sides."""

    @abstractmethod
    def fed(self, side: int) -> Fed: ...

    @property
    def notices(self) -> list[str]:
        """Those that need no weights."""
        described = (side.checkpoint for side in self.plan.sides if self.reads_text)
        loading = [notice for checkpoint in described for notice in checkpoint.notices]
        return loading + [notice for encoder in self.encoders for notice in encoder.notices]

    @cached_property
    def differences(self) -> list[Difference]:
        """In how the sides would read a prompt, and where they would stop."""
        return []
