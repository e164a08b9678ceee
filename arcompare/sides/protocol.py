"""All that a comparison may ask of a side. It is first described, with no weights, then opened."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from enum import Enum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from arcompare.checkpoints.weights.placement import Held
from arcompare.errors import InputError
from arcompare.oracles.one_sided import Samples
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import Encoder
from arcompare.prompts.windows import Window
from arcompare.settings.schema import POLICY, Settings, SideSettings
from arcompare.sides.names import labels

if TYPE_CHECKING:
    from arcompare.checkpoints.description import Checkpoint

Tokenizers = dict[Hashable, Any]  # those that are loaded already, for both sides to share
Models = Mapping[int, Oracle]  # what was loaded from each side's `weights`


class Access(Enum):
    DISTRIBUTIONS = "whole next-token distributions"
    SCORES = "draws and scores"
    DRAWS = "draws"
    OWN_SAMPLES = "only its own samples"


class Reading(NamedTuple):
    """How a side is to be given its prompts."""

    settings: Settings
    tokenizer: Any  # its own, or else the other side's
    encoder: Encoder
    prompts: Sequence[Prompt]
    length: int


class Terms(NamedTuple):
    """What the pair has settled for a side, in that side's own ids."""

    width: int
    symbols: int  # in the alphabet of both sides
    stop: frozenset[int]


class Texts(NamedTuple):
    windows: Sequence[Window]
    samples: Samples | None = None  # of a side that has scored them already, in its own ids


class Side(ABC):
    """Making one reads next to nothing. The defaults are those of a model that is run here."""

    access = Access.DISTRIBUTIONS
    applies_policy = False  # it draws under its policy by itself
    repeatable = True  # a seed gives the same draws again, so a journal can be checked
    gives_text = False  # its replies can be judged by their text alone
    reads_text = True  # so it cannot be compared by ids alone
    has_rows = False  # it is a fixed set of rows, made elsewhere
    length: int | None = None  # of a net over a fixed number of variables, with their order
    order: Ids | None = None
    # Stored samples were made on a day, and cut at a stop set, which the pair must then take.
    date: datetime | None = None
    fixed_stop: frozenset[int] | None = None
    chosen: Collection[str] = ()  # the sampling that the user set, if they were made as used

    def __init__(self, own: SideSettings, index: int, tokenizers: Tokenizers):
        self.own, self.index, self.role, self.tokenizers = own, index, SIDES[index], tokenizers

    @classmethod
    @abstractmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        """Whether these settings name a side of this kind."""

    def name(self, settings: Settings) -> str:
        return labels(settings)[self.index]

    def adopt(self, settings: Settings, written: Collection[str], notices: list[str]) -> Settings:
        """The settings with what this side brings. `written` names those that the user gave."""
        return settings

    def as_used(self, settings: Settings, written: Collection[str]) -> Settings:
        """The settings with this side's generation defaults, wherever the user chose nothing."""
        return settings

    def prompts(self, given: list[Prompt] | None) -> list[Prompt] | None:
        """The prompts of the run, if the user gave any or this side brings its own."""
        return given

    def prompt_ids(self, prompts: Sequence[Prompt]) -> Mapping[str, Ids]:
        """By their source, the ids that it has already been given for these prompts."""
        return {}

    def texts(self, cut: Callable[[int | None], list[Window]] | None) -> Texts | None:
        """Held-out text that it has scored already. `cut` gives the user's, at a window's size."""
        return None

    def contradiction(self, what: str, given: object, own: object) -> InputError:
        """For a setting that is not what its samples were made with."""
        return InputError(
            f"{what} is {given!r:.80}, but {self.own.path} was made with {own!r:.80}; "
            "leave the setting out"
        )

    @cached_property
    def checkpoint(self) -> "Checkpoint":
        """Its tokenizer and template, start and stop ids, and whatever configs it has."""
        return self._described(path=None)

    @property
    def context(self) -> int | None:
        return self.checkpoint.context

    @property
    def defaults(self) -> dict[str, Any] | None:
        """Its generation defaults, if they can be known."""
        return None

    @property
    def own_stop(self) -> frozenset[int] | None:
        """The ids at which it ends when people run it, if they can be known."""
        return self.fixed_stop

    @property
    def weights(self) -> "tuple[Checkpoint, SideSettings] | None":
        """What must be loaded for it. Both sides load together, to share and to be sure of room."""
        return None

    def policy(self, settings: Settings) -> Policy:
        return Policy(*(settings.of(settings.sides[self.index], key) for key in POLICY))

    def processors(self, settings: Settings) -> dict[str, Any]:
        """What it draws under beside its policy, by the names of transformers."""
        penalty = settings.of(settings.sides[self.index], "repetition_penalty")
        return {} if penalty == 1 else {"repetition_penalty": penalty}

    def require_recordable(self) -> None:
        if not self.repeatable:
            raise InputError("only a local model can be recorded")

    def on_driver(self, settings: Settings) -> Self:
        """As the process that hands out the draws holds it."""
        return self

    def on_workers(self, settings: Settings, model: Oracle) -> SideSettings:
        """Settings from which a worker gets the same `model` as the driver."""
        return settings.sides[self.index]

    def reached(self, reading: Reading) -> Self:
        """Once it has been asked all that costs nothing, so that no weights load in vain."""
        return self

    @abstractmethod
    def width(self, models: Models) -> int | None:
        """How many ids it can give, if it tells."""

    @abstractmethod
    def open(self, models: Models, terms: Terms, notices: list[str]) -> Oracle:
        """In its own ids, and without its policy unless it `applies_policy`."""

    def files(self) -> Sequence[str]:
        """Those that hold its weights or its samples."""
        return ()

    def held(self, model: Oracle | None) -> Held | None:
        """How its weights are held, or with no `model` how they will be."""
        return None

    def signature_and_fingerprint(
        self, model: Oracle
    ) -> tuple[Sequence[float], Callable[[], str | None]]:
        """The signature of the model behind it, and a way to its fingerprint."""
        return model.signature, model.fingerprint

    def _taken_over(
        self, made_with: Mapping[str, Any], settings: Settings, written: Collection[str]
    ) -> dict[str, Any]:
        """Of the settings that its samples were made with, those that the user left to them."""
        taken = {}
        for key, value in made_with.items():
            if (own := getattr(self.own, key, None)) is not None:
                if own != value:
                    raise self.contradiction(f"{self.role}.{key}", own, value)
                continue  # the top-level one is the other side's
            if settings.chose(key, written) and getattr(settings, key) != value:
                raise self.contradiction(key, getattr(settings, key), value)
            taken[key] = value
        return taken

    def _described(self, **changes: Any) -> "Checkpoint":
        from arcompare.checkpoints.description import inspect_checkpoint  # slow to import

        return inspect_checkpoint(replace(self.own, **changes), self.role, self.tokenizers)

    def _with(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin
