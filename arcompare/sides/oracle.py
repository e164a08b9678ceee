"""A model that is an oracle already: a user's own, a Markov chain, or a MADE net."""

from pathlib import Path

from arcompare.checkpoints.finding.locations import locate
from arcompare.oracles import made
from arcompare.oracles.protocols import Decoder, Oracle, Scorer
from arcompare.settings.schema import OF_FILES, SideSettings
from arcompare.sides.protocol import Access, Models, Side, Terms, Tokenizers


class OracleSide(Side):
    reads_text = False

    def __init__(self, own: SideSettings, index: int, tokenizers: Tokenizers):
        super().__init__(own, index, tokenizers)
        advice = "applies only to a language model given by its path"
        own.refuse(("adapter", *OF_FILES), self.role, advice)
        model = own.path
        if isinstance(model, str):
            model = made.MADE.load(locate(model, f"{self.role}.path"))
        self.oracle: Oracle = made.MadeOracle(model) if isinstance(model, made.MADE) else model
        self.length, self.order = self.oracle.length, self.oracle.order
        if not isinstance(self.oracle, Decoder):
            self.access = Access.SCORES if isinstance(self.oracle, Scorer) else Access.DRAWS

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        if isinstance(own.path, str):
            place = locate(own.path, f"{role}.path")
            return isinstance(place, Path) and (place / made.CONFIG).is_file()
        return isinstance(own.path, Oracle | made.MADE)

    def width(self, models: Models) -> int:
        return self.oracle.alphabet_size

    def open(self, models: Models, terms: Terms, notices: list[str]) -> Oracle:
        return self.oracle
