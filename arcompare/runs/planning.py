"""Settings to a plan. No weight is read for it, and no reply is bought."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial

from arcompare.checkpoints.tokenizers.vocabulary import DifferentTokens, Vocabulary
from arcompare.errors import InputError
from arcompare.measures.table import (
    DISTANCE,
    RECORDING,
    TABLE,
    Requirement,
    measures_asked,
    require,
)
from arcompare.oracles.roles import SIDES
from arcompare.pairing.by_ids import ByIds
from arcompare.pairing.differences import unmeasured
from arcompare.pairing.plan import Plan
from arcompare.prompts.records import Prompt
from arcompare.prompts.sources import gather_prompts, gather_texts
from arcompare.settings.schema import Settings
from arcompare.sides.access import REPLIES, TAKE_INPUTS
from arcompare.sides.kinds import make_sides, without_wrappers
from arcompare.sides.protocol import Side
from arcompare.sides.replies import ReplySide
from arcompare.system.files import BUNDLED
from arcompare.system.notices import notify

SPLIT_CHECKED = 32  # prompts on which the two tokenizers must agree, beside the fixed probes
ON_TEXT_ALONE = (
    "this folder's run was begun on the text alone, and goes on so; to measure with its "
    "pictures or sounds, choose a new output"
)


def make_plan(
    settings: Settings,
    started: datetime | None = None,
    text_alone: bool = False,
    table: Sequence[Requirement] = TABLE,
    on_worker: bool = False,
) -> Plan:
    """`text_alone` is for a stored run that left its prompts' pictures out, and must go on so."""
    if settings.sequences is not None and DISTANCE in table:
        raise InputError(
            "sequences is a setting of `arcompare record`; did you mean max_sequences?"
        )
    sides = make_sides(given := without_wrappers(settings))
    first = [row for row in table if row in (DISTANCE, RECORDING)]  # or files are read in vain
    require(first, given, [side.access for side in sides])
    _require_text_access_applies(given, sides)
    notify(*_demo_left_in(given))
    settings = given
    for side in sorted(sides, key=lambda x: x.has_weights):  # a recording may bring `as_used`
        settings = side.resolve(settings)

    takes = partial(_takes, sides, text_alone)
    prompts, held_out = _prompts(settings, sides, takes), None
    if settings.texts is not None:
        how = settings.text_field, settings.prompt_encoding
        held_out = gather_texts(settings.texts, *how, takes=takes)

    def checked_plan(
        kind: Callable[..., Plan], settings: Settings, sides: Sequence[Side], unit: str
    ) -> Plan:
        """A plan of this kind, once the table and each measure allow it."""
        require(table, replace(settings, unit=unit), [side.gives(settings) for side in sides])
        plan = kind(settings, given, sides, prompts, held_out, started or datetime.now(), on_worker)
        for measure in measures_asked(table, plan.asked):
            measure.check(plan)
        if held_out and unit == "bytes":
            notify("texts is left out, since its figures need one vocabulary")
        return plan

    if not _needs_tokenizers(settings, sides):
        return checked_plan(ByIds, settings, sides, "tokens")
    try:
        plan = _in_tokens_or_bytes(checked_plan, settings, sides, prompts)
    except InputError as error:
        of_tokens = "tokenizer" in str(error) or "template" in str(error)
        hints = _demo_left_in(given) if of_tokens else []
        raise InputError("; ".join([str(error), *hints])) from error
    if not on_worker:
        notify(*(notice for side in plan.sides for notice in side.checkpoint.notices))
        notify(*(notice for encoder in plan.encoders for notice in encoder.notices))
        notify(*unmeasured(plan))
    return plan


def _in_tokens_or_bytes(
    checked_plan: Callable[..., Plan],
    settings: Settings,
    sides: Sequence[Side],
    prompts: Sequence[Prompt],
) -> Plan:
    """In tokens where the two sides share them, unless `unit` says otherwise."""
    from arcompare.pairing.in_bytes import InBytes  # transformers is slow to import
    from arcompare.pairing.in_tokens import InTokens
    from arcompare.pairing.with_replies import WithReplies

    remote = next((side for side in sides if isinstance(side, ReplySide)), None)

    def in_bytes() -> Plan:
        if not remote:
            return checked_plan(InBytes, settings, sides, "bytes")
        bare = [remote.without_tokenizer() if side is remote else side for side in sides]
        kind = partial(WithReplies, vocabulary=_vocabulary(bare, prompts))
        return checked_plan(kind, replace(settings, unit="bytes"), bare, "bytes")

    if settings.unit == "bytes":
        return in_bytes()
    try:
        vocabulary = _vocabulary(sides, prompts)
    except DifferentTokens as different:
        if settings.unit == "tokens":
            raise InputError(f"{different}; use unit=bytes") from None
        notify(
            f"the {remote.role} has another tokenizer, so it is judged by its text, and length "
            "counts bytes"
            if remote
            else "the tokenizers split text differently, so the distance is between texts, and "
            "length counts bytes; if their ids mean the same, give both sides one tokenizer"
        )
        try:
            return in_bytes()
        except InputError as error:
            raise InputError(f"{different}; and {error}") from None
    kind = partial(WithReplies if remote else InTokens, vocabulary=vocabulary)
    return checked_plan(kind, settings, sides, "tokens")


def _vocabulary(sides: Sequence[Side], prompts: Sequence[Prompt]) -> Vocabulary:
    from arcompare.checkpoints.library_warnings import quietly

    texts = [x.content[:2000] for x in prompts[:SPLIT_CHECKED] if isinstance(x.content, str)]
    with quietly():
        return Vocabulary([side.checkpoint.tokenizer for side in sides], texts)


def _needs_tokenizers(settings: Settings, sides: Sequence[Side]) -> bool:
    """Two oracles are compared by their ids, unless there is reason to read those as text."""
    if settings.unit == "bytes" or any(side.reads_text for side in sides):
        return True
    first, second = (own.tokenizer for own in settings.sides)
    if hasattr(first, "get_vocab") and hasattr(second, "get_vocab"):
        first, second = first.get_vocab(), second.get_vocab()
    return bool(first and second and first != second)


def _require_text_access_applies(settings: Settings, sides: Sequence[Side]) -> None:
    others = [side for side in sides if side.access not in REPLIES]
    for side in (side for side in others if side.own.access == "text"):
        raise InputError(f"{side.role}.access=text applies only to a chat endpoint or a file")
    if settings.access == "text" and len(others) == 2:
        raise InputError("access=text applies only where a side is a chat endpoint or a file")


def _demo_left_in(settings: Settings) -> list[str]:
    """The packaged configs name a model on each side, and it is easy to replace only one."""
    paths = [side.path or side.url for side in settings.sides]
    return [
        f"the {name} is the demo model {path}; if you meant your own, set {name}.path"
        for name, path, other in zip(SIDES, paths, paths[::-1], strict=True)
        if isinstance(path, str) and isinstance(other, str)
        if path.startswith(BUNDLED) and not other.startswith(BUNDLED)
        if f"{name}.path" not in settings.written
    ]


def _takes(sides: Sequence[Side], text_alone: bool, kind: str) -> bool:
    """Whether either side takes "text", "audio" or "image". A recording decides for both."""
    if not all(side.reads_text and side.access in TAKE_INPUTS for side in sides):
        return kind == "text"
    deciding = [side for side in sides if not side.has_weights] or sides
    taken = any(kind in side.checkpoint.takes for side in deciding)
    stays = text_alone and not any(side.checkpoint.has_encoder for side in sides)
    if taken and stays and kind != "text":
        notify(ON_TEXT_ALONE)
        return False
    return taken


def _prompts(
    settings: Settings, sides: Sequence[Side], takes: Callable[[str], bool]
) -> list[Prompt]:
    given = settings.prompt, settings.prompts, settings.prompt_field, settings.prompt_encoding
    named, field = settings.prompt is not None or settings.prompts is not None, settings.group_field
    gather = partial(gather_prompts, *given, takes=takes)
    prompts = users = gather(field) if named else None
    for side in sides:
        prompts = side.prompts(prompts)
    if field and users and prompts and len(users) == len(prompts):
        prompts = [x._replace(group=own.group) for x, own in zip(prompts, users, strict=True)]
    prompts = prompts or gather()
    if field and any(prompt.group is None for prompt in prompts):
        raise InputError(f"group_field={field} needs `prompts` whose records have that field")
    return prompts
