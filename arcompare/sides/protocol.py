"""A side: first described, with no weights read and no reply bought, and then opened."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from arcompare.errors import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Ids
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import PromptEncoder
from arcompare.settings.schema import POLICY, SAMPLING, Settings, SideSettings
from arcompare.sides.access import DECODERS, PROMPTABLE, Access
from arcompare.system.memory import without_collection
from arcompare.system.progress import step

if TYPE_CHECKING:
    from arcompare.checkpoints.description import Checkpoint

Tokenizers = dict[Hashable, Any]  # those that are loaded already, for both sides to share


class Prompting(NamedTuple):
    """How a side is to be given its prompts."""

    settings: Settings
    tokenizer: Any  # its own, or else the other side's
    encoder: PromptEncoder
    prompts: Sequence[Prompt]
    length: int


class TokenSpace(NamedTuple):
    """The ids that a side gives."""

    width: int  # of its output layer
    symbols: int  # in the alphabet of both sides
    stop: frozenset[int]  # in its own ids


class Side(ABC):
    """It never changes once it is made, and reads its files when they are first asked for."""

    access: Access  # the most that it can give
    is_server = False  # it applies its own policy, and a seed may not give its draws again
    reads_text = True  # so it cannot be compared by ids alone
    variables: Ids | None = None  # of a net over a fixed number of them, in its order

    def __init__(self, given: Settings, index: int, tokenizers: Tokenizers):
        self.given, self.index, self.tokenizers = given, index, tokenizers
        self.own = given.sides[index]  # as the user gave them, before any side has `resolve`d
        self.role = SIDES[index]

    @classmethod
    @abstractmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        """Whether these settings name a side of this kind."""

    # What it is:

    def name(self, settings: Settings) -> str:
        return labels(settings)[self.index]

    @property
    def has_weights(self) -> bool:
        return self.access is Access.WEIGHTS

    @property
    def applies_policy(self) -> bool:
        return self.is_server or self.access not in PROMPTABLE

    def gives(self, settings: Settings) -> Access:
        """What these settings leave of its `access`."""
        if self.access in PROMPTABLE and settings.of(self.own, "access") == "samples":
            return Access.HIDDEN if self.access in DECODERS else Access.DRAWS
        return self.access

    @cached_property
    def checkpoint(self) -> "Checkpoint":
        """Its tokenizer, template, start and stop ids. Only a side with weights has the rest."""
        return self._described(path=None)

    @property
    def context(self) -> int | None:
        return self.checkpoint.context

    @property
    def defaults(self) -> dict[str, Any] | None:
        """Its generation defaults, if they can be known."""
        return None

    @property
    def config(self) -> dict[str, Any] | None:
        """Its model's config as plain values, if it can be known."""
        return None

    @property
    def stored_dtype(self) -> str | None:
        """The one in which plain `from_pretrained` would run it, if that can be known."""
        return None

    @property
    def quantisation(self) -> str | None:
        return None

    @property
    def own_stop(self) -> frozenset[int] | None:
        """The ids at which it ends when people run it, if they can be known."""
        return None

    @property
    def files(self) -> Sequence[str]:
        """Those that hold its weights or its samples."""
        return ()

    def policy(self, settings: Settings) -> Policy:
        return Policy(*(settings.of(settings.sides[self.index], key) for key in POLICY))

    def processors(self, settings: Settings) -> dict[str, Any]:
        """The logits processors that it draws under, by their names in transformers."""
        penalty = settings.of(settings.sides[self.index], "repetition_penalty")
        return {} if penalty == 1 else {"repetition_penalty": penalty}

    # What a plan asks of it, in this order:

    def resolve(self, settings: Settings) -> Settings:
        """The settings with what it brings, such as the policy that its samples were made under."""
        return settings

    def prompts(self, given: list[Prompt] | None) -> list[Prompt] | None:
        """The prompts of the run, if the user gave any or this side brings its own."""
        return given

    def prepared(self, prompting: Prompting) -> Self:
        """A copy that has been asked all that costs nothing, so that no weights load in vain."""
        return self

    def width(self, loaded: Oracle | None) -> int | None:
        """How many ids it can give, if it tells. A side that `has_weights` has been `loaded`."""
        return None

    @abstractmethod
    def open(self, loaded: Oracle | None, space: TokenSpace) -> Oracle:
        """In its own ids, and without its policy unless it `applies_policy`."""

    def _described(self, **changes: Any) -> "Checkpoint":
        from arcompare.checkpoints.description import inspect_checkpoint  # slow to import
        from arcompare.checkpoints.library_warnings import quietly

        with quietly(), without_collection(), step("reading configs and tokenizers"):
            return inspect_checkpoint(replace(self.own, **changes), self.role, self.tokenizers)

    def _with(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin


class StoredSide(Side):
    """Its samples are made already, and no setting may contradict those that made them."""

    def contradiction(self, what: str, given: object, own: object) -> InputError:
        return InputError(
            f"{what} is {given!r:.80}, but {self.own.path} was made with {own!r:.80}; "
            "leave the setting out"
        )

    def _taken_over(self, made_with: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
        """Of the settings that its samples were made with, those that the user left to them."""
        taken = {}
        for key, value in made_with.items():
            if (own := getattr(self.own, key, None)) is not None:
                if own != value:
                    raise self.contradiction(f"{self.role}.{key}", own, value)
                continue  # the top-level one is the other side's
            if settings.chose(key) and getattr(settings, key) != value:
                raise self.contradiction(key, getattr(settings, key), value)
            taken[key] = value
        return taken


def labels(settings: Settings) -> list[str]:
    """Each side's name, with the settings in which the two differ."""
    keys = ("model", "revision", "subfolder", "gguf_file", "dtype", *SAMPLING, "system")

    def value(side: SideSettings, key: str) -> Any:
        return settings.of(side, key) if hasattr(settings, key) else getattr(side, key)

    differing = [key for key in keys if len({value(side, key) for side in settings.sides}) > 1]
    names = []
    for side in settings.sides:
        name = f"{side.kind} at {side.url}" if side.url else name_of(side.path)
        name += "".join(f" + {name_of(adapter)}" for adapter in side.adapters)
        shown = [f"{k}={x!r:.40}" for k in differing if (x := value(side, k)) not in (None, "auto")]
        names.append(f"{name} ({', '.join(shown)})" if shown else name)
    return names


def name_of(model: Any) -> str:
    if isinstance(model, str):  # the last two parts tell checkpoints apart
        return "/".join(model.rstrip("/").split(os.sep)[-2:])
    return str(getattr(model, "name", None) or type(model).__name__.lstrip("_"))
