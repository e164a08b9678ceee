"""What is to be compared, once each side has had its say. No weights are read for it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from arcompare.errors import InputError
from arcompare.oracles.roles import SIDES
from arcompare.prompts.records import Prompt
from arcompare.prompts.sources import gather_prompts, gather_texts
from arcompare.settings.schema import Settings
from arcompare.sides.inputs import InputKinds
from arcompare.sides.kinds import make_sides, without_wrappers
from arcompare.sides.protocol import Side
from arcompare.system.files import BUNDLED
from arcompare.system.memory import without_collection
from arcompare.system.progress import step

if TYPE_CHECKING:
    from arcompare.checkpoints.description import Checkpoint

DEFAULT_LENGTH = 32
MOST_GROUPS = 100


@dataclass(frozen=True)
class Plan:
    settings: Settings
    sides: Sequence[Side]
    prompts: Sequence[Prompt]
    held_out: Sequence[Prompt] | None
    length: int
    date: datetime  # for the chat templates that print one
    given: Settings  # as the user gave them, before the sides had their say
    written: Collection[str]

    def chosen(self, side: int) -> set[str]:
        """The settings of sampling that the user gave for a side, now or to record one."""
        earlier = (one.chosen for one in self.sides)
        return self.given.chosen_sampling(side, self.written).union(*earlier)

    @property
    def fixing_stop(self) -> Side | None:
        """The side whose samples have been cut at a stop set already."""
        return next((side for side in self.sides if side.fixed_stop is not None), None)

    @property
    def systems(self) -> list[str | None]:
        return [self.settings.of(own, "system") for own in self.settings.sides]

    @property
    def chat(self) -> bool:
        """Whether a prompt that is text is a user's message."""
        return self.settings.chat or any(system is not None for system in self.systems)

    @property
    def has_chats(self) -> bool:
        return self.chat or any(isinstance(prompt.content, list) for prompt in self.prompts)

    @property
    def contexts(self) -> list[int | None]:
        return [side.context for side in self.sides]

    def require_used(self, key: str, users: Collection[int]) -> None:
        """`users` are the sides whose decoder's start depends on this setting."""
        for side, own in zip(self.sides, self.settings.sides, strict=True):
            if getattr(own, key) is not None and side.index not in users:
                raise InputError(f"{side.role}.{key} does not apply: that model is told no {key}")
        if getattr(self.settings, key) is not None and not users:
            raise InputError(f"{key} does not apply: neither model is told one, but by its prompt")

    def checkpoints(self) -> list["Checkpoint"]:
        return _describe(self.sides)


def make_plan(
    settings: Settings,
    now: datetime,
    written: Collection[str],
    notices: list[str],
    text_alone: bool = False,
) -> Plan:
    """`written` names the settings that the user gave. For `text_alone`, see `InputKinds`."""
    sides = make_sides(given := without_wrappers(settings))
    settings = given
    if all(side.fixed_stop is not None for side in sides):
        raise InputError(
            "both sides are recordings; one must be a model, to score the other's samples"
        )
    notices += demo_left_in(settings, written)
    for side in sides:
        settings = side.adopt(settings, written, notices)
    if settings.as_used:
        _describe([side for side in sides if side.reads_text])
        for side in sides:
            settings = side.as_used(settings, written)
    takes = InputKinds(sides, text_alone, notices)
    prompts, held_out = _prompts(settings, sides, takes), None
    if settings.texts is not None:
        how = settings.text_field, settings.prompt_encoding
        held_out = gather_texts(settings.texts, *how, takes=takes)
    date = next((side.date for side in sides if side.date), now)
    return Plan(settings, sides, prompts, held_out, _length(settings, sides), date, given, written)


def demo_left_in(settings: Settings, written: Collection[str]) -> list[str]:
    """The packaged configs name a model on each side, and it is easy to replace only one."""
    paths = [side.path or side.url for side in settings.sides]
    return [
        f"the {name} is the demo model {path}; if you meant your own, set {name}.path"
        for name, path, other in zip(SIDES, paths, paths[::-1], strict=True)
        if isinstance(path, str) and isinstance(other, str) and f"{name}.path" not in written
        if path.startswith(BUNDLED) and not other.startswith(BUNDLED)
    ]


def _describe(sides: Sequence[Side]) -> list["Checkpoint"]:
    from arcompare.checkpoints.library_warnings import quietly  # transformers is slow to import

    with quietly(), without_collection(), step("reading configs and tokenizers"):
        return [side.checkpoint for side in sides]


def _prompts(settings: Settings, sides: Sequence[Side], takes: InputKinds) -> list[Prompt]:
    given = settings.prompt, settings.prompts, settings.prompt_field, settings.prompt_encoding
    named = settings.prompt is not None or settings.prompts is not None
    gather = partial(gather_prompts, *given, takes=takes)
    prompts = users = gather(settings.group_field) if named else None
    for side in sides:
        prompts = side.prompts(prompts)
    if settings.group_field and users and prompts and len(users) == len(prompts):
        prompts = [x._replace(group=own.group) for x, own in zip(prompts, users, strict=True)]
    prompts = prompts or gather()
    if settings.group_field:
        _require_groups(prompts, settings.group_field)
    return prompts


def _require_groups(prompts: Sequence[Prompt], field: str) -> None:
    groups = {prompt.group for prompt in prompts}
    if None in groups:
        raise InputError(f"group_field={field} needs `prompts` whose records have that field")
    if len(groups) > MOST_GROUPS:
        raise InputError(
            f"group_field={field} makes {len(groups):,} groups, more than {MOST_GROUPS}; name a "
            "coarser field, or use worst_prompts"
        )


def _length(settings: Settings, sides: Sequence[Side]) -> int:
    sizes = {side.length for side in sides if side.length}
    if sizes and any(side.reads_text for side in sides):
        raise InputError("a net over a fixed number of variables cannot be compared with an LM")
    if len(sizes) > 1:
        raise InputError(f"the models have different numbers of variables: {sorted(sizes)}")
    size = min(sizes, default=None)
    length = settings.length or size or DEFAULT_LENGTH
    if size and length > size:
        raise InputError(f"length={length} is past the models' {size} variables")
    first, second = (set((side.order or range(length))[:length]) for side in sides)
    if first != second:
        raise InputError(f"the models have different orders, so length must be all {size}")
    return length
