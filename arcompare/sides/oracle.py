"""A model that is an oracle already: a user's own, a Markov chain, or a MADE net."""

from pathlib import Path

from arcompare.checkpoints.finding.locations import locate
from arcompare.errors import InputError
from arcompare.oracles import made
from arcompare.oracles.protocols import Decoder, Oracle, Scorer
from arcompare.settings.schema import OF_FILES, Settings, SideSettings
from arcompare.sides.access import Access
from arcompare.sides.protocol import Side, Tokenizers, TokenSpace


class OracleSide(Side):
    reads_text = False

    def __init__(self, given: Settings, index: int, tokenizers: Tokenizers):
        super().__init__(given, index, tokenizers)
        advice = "applies only to a language model given by its path"
        self.own.refuse(("adapter", *OF_FILES), self.role, advice)
        model = self.own.path
        if isinstance(model, str):
            model = made.MADE.load(locate(model, f"{self.role}.path"))
        self.oracle: Oracle = made.MadeOracle(model) if isinstance(model, made.MADE) else model
        if self.oracle.length:
            self.variables = tuple(self.oracle.order or range(self.oracle.length))
        if isinstance(self.oracle, Decoder):
            self.access = Access.DISTRIBUTIONS
        else:
            self.access = Access.SCORES if isinstance(self.oracle, Scorer) else Access.DRAWS

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        if isinstance(own.path, str):
            place = locate(own.path, f"{role}.path")
            return isinstance(place, Path) and (place / made.CONFIG).is_file()
        return isinstance(own.path, Oracle | made.MADE)

    def resolve(self, settings: Settings) -> Settings:
        shaped = not self.policy(settings).plain or self.processors(settings)
        if shaped and not isinstance(self.oracle, Decoder):
            raise InputError(
                f"the {self.role} gives no whole distributions, to which temperature, "
                "top_k, top_p, min_p and repetition_penalty cannot be applied; set them on the "
                "other side alone"
            )
        return settings

    def width(self, loaded: Oracle | None) -> int:
        return self.oracle.alphabet_size

    def open(self, loaded: Oracle | None, space: TokenSpace) -> Oracle:
        return self.oracle
