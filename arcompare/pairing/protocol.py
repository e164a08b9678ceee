"""A way to set two sides against each other. All that needs no weights is checked in making one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle
from arcompare.pairing.plan import Plan
from arcompare.sides.protocol import Texts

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

    def identity(self, pair: Pair) -> list[str]:
        """What turns the prompts into ids, and the ids into symbols."""
        return []


class Joined(NamedTuple):
    models: Sequence[Oracle]  # as the sides opened them
    pair: Pair  # without the policies
    symbols: Symbols
    texts: Texts | None = None


class Pairing(ABC):
    plan: Plan
    unit = "tokens"
    reads_text = True
    template: str | None = None  # whose chat template is in use

    @abstractmethod
    def join(self, cache: "ModelCache | None", notices: list[str]) -> Joined:
        """Open the two sides."""
