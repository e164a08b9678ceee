"""What is to be compared, and how. All that needs no weights is checked in making a plan."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from arcompare.errors import InputError
from arcompare.oracles.walk import Ids
from arcompare.pairing.loaded import LoadedPair
from arcompare.prompts.records import Prompt
from arcompare.prompts.templates import PromptEncoder, no_template
from arcompare.settings.schema import Settings, SideSettings
from arcompare.sides.protocol import Prompting, Side
from arcompare.sides.recording import RecordingSide

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache

DEFAULT_LENGTH = 32
ADVICE = "as_used=true measures that"
UNKNOWN = "not known"  # as a side is shown that does not tell


class FirstPrompt(NamedTuple):
    """As a side gets it, with the tokens at which that side stops."""

    text: str
    ids: Ids
    stop: dict[int, str]


class Difference(NamedTuple):
    what: str
    shown: Sequence[str]  # as each side has it
    measured: bool
    notice: str | None = None  # if it is not
    bears: bool = True  # on the outputs of this run, were each side run as people run it
    remedy: str | None = None  # by which it would be measured

    @classmethod
    def of(cls, what: str, values: Sequence[Any], measured: bool, bears: bool = True) -> Self:
        """From each side's plain value."""
        texts = (str(x).lower() if isinstance(x, bool | None) else str(x) for x in values)
        return cls(
            what, [x if len(x) <= 40 else f"{x[:39]}…" for x in texts], measured, None, bears
        )


@dataclass
class Plan(ABC):
    settings: Settings  # with what the sides bring
    given: Settings  # as the user gave them
    sides: Sequence[Side]
    prompts: Sequence[Prompt]
    held_out: Sequence[Prompt] | None
    started: datetime  # when the run first began
    on_worker: bool

    reads_text: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.length = _length(self.settings, self.sides)
        self.unit = "bytes" if self.settings.unit == "bytes" else "tokens"
        self.template: str | None = None  # whose chat template is in use
        self.seen_in_loading: dict[int, Difference] = {}  # by side; no plan can foresee these
        self.encoders: Sequence[PromptEncoder] = ()  # of each side
        self.recording = next((x for x in self.sides if isinstance(x, RecordingSide)), None)
        self.systems = [self.settings.of(own, "system") for own in self.settings.sides]
        # Whether a prompt that is text is a user's message.
        self.chat = self.settings.chat or any(system is not None for system in self.systems)
        self.has_chats = self.chat or any(isinstance(x.content, list) for x in self.prompts)

    @abstractmethod
    def load(self, cache: "ModelCache | None" = None) -> LoadedPair:
        """Read the weights, and open both sides."""

    @abstractmethod
    def first_prompt(self, side: int) -> FirstPrompt: ...

    @cached_property
    def differences(self) -> list[Difference]:
        """In how the sides would read a prompt, and where they would stop."""
        return []

    @property
    def asked(self) -> Settings:
        """The settings as the table reads them: `unit=auto` has become the plan's own."""
        return replace(self.settings, unit=self.unit)

    @property
    def has_two_models(self) -> bool:
        """Whether each side is a model that is run here, or a recording of one."""
        return all(side.has_weights or side is self.recording for side in self.sides)

    @property
    def contexts(self) -> list[int | None]:
        return [side.context for side in self.sides]

    def chosen(self, side: int) -> set[str]:
        """The settings of sampling that the user gave for a side, now or to record one."""
        earlier = self.recording.chosen if self.recording else ()
        return self.given.chosen_sampling(side).union(earlier)

    def placed(self, side: Side) -> SideSettings:
        """Its settings in this process."""
        return side.own if self.on_worker else self.settings.on_driver(side.own)

    def require_used(self, key: str, users: Collection[int]) -> None:
        """`users` are the sides whose decoder's start depends on this setting."""
        for side, own in zip(self.sides, self.settings.sides, strict=True):
            if getattr(own, key) is not None and side.index not in users:
                raise InputError(f"{side.role}.{key} does not apply: that model is told no {key}")
        if getattr(self.settings, key) is not None and not users:
            raise InputError(f"{key} does not apply: neither model is told one, but by its prompt")

    def encoder(self, tokenizer: Any, side: int, system: str | None, **more: Any) -> PromptEncoder:
        """With the tokenizer of `side`. `more` overrides what the settings give."""
        usual = {
            "prompts": self.prompts,
            # Some chat templates print a date.
            "now": self.recording.date if self.recording else self.started,
            "start": self.sides[side].checkpoint.start,
            "chat": self.chat,
            "template_arguments": self.settings.chat_template_kwargs,
        }
        return PromptEncoder(tokenizer, side=side, system=system, **usual | more)

    def own_encoder(
        self, tokenizers: Sequence[Any], side: int, system: str | None, **more: Any
    ) -> PromptEncoder:
        """A side with no start token borrows the other's, if they share their tokenizer."""
        if tokenizers[0] is tokenizers[1] and self.sides[side].checkpoint.start is None:
            more["start"] = self.sides[1 - side].checkpoint.start
        return self.encoder(tokenizers[side], side, system, **more)

    def _require_template(self, tokenizers: Sequence[Any]) -> None:
        if self.has_chats and not any(getattr(x, "chat_template", None) for x in tokenizers):
            raise no_template("neither side has a")

    def _require_own_templates(self, advice: str) -> None:
        """An export that has lost its template must not be measured with the other's unasked."""
        for side in self.sides if self.has_chats else ():
            if (tokenizer := side.checkpoint.tokenizer) and not tokenizer.chat_template:
                raise InputError(f"as_used: the {side.role} has no chat template; {advice}")

    def _prepare_sides(self, tokenizers: Sequence[Any]) -> None:
        self.sides = [
            side.prepared(Prompting(self.settings, tokenizer, encoder, self.prompts, self.length))
            for side, tokenizer, encoder in zip(self.sides, tokenizers, self.encoders, strict=True)
        ]

    def _own_stops(self) -> list[frozenset[int]]:
        """As used, those at which `generate` ends. Otherwise the tokenizer's and configs' too."""
        return [
            side.own_stop
            if self.settings.as_used and side.own_stop is not None
            else side.checkpoint.stop
            for side in self.sides
        ]


def _length(settings: Settings, sides: Sequence[Side]) -> int:
    sizes = {len(side.variables) for side in sides if side.variables}
    if sizes and any(side.reads_text for side in sides):
        raise InputError("a net over a fixed number of variables cannot be compared with an LM")
    if len(sizes) > 1:
        raise InputError(f"the models have different numbers of variables: {sorted(sizes)}")
    size = min(sizes, default=None)
    length = settings.length or size or DEFAULT_LENGTH
    if size and length > size:
        raise InputError(f"length={length} is past the models' {size} variables")
    first, second = (set((side.variables or range(length))[:length]) for side in sides)
    if first != second:
        raise InputError(f"the models have different orders, so length must be all {size}")
    return length
