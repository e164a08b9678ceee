"""A recording in place of a model: its settings are taken over, and none may contradict them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from arcompare.checkpoints.finding.locations import locate
from arcompare.checkpoints.recordings import Recording, is_recording, open_recording
from arcompare.errors import InputError
from arcompare.oracles.roles import SIDES
from arcompare.prompts.records import Prompt, to_prompt
from arcompare.settings.schema import POLICY, Settings, SideSettings

OF_A_SIDE = (*POLICY, "system")
OF_THE_PAIR = ("length", "chat", "chat_template_kwargs")
PLACEMENT = ("dtype", "device", "device_map")
ONLY_FOR_A_MODEL = ("adapter", "revision", "gguf_file", "tokenizer", "access", *PLACEMENT)


class Played(NamedTuple):
    side: int
    recording: Recording


def find_recording(settings: Settings) -> Played | None:
    found = [
        Played(i, open_recording(place))
        for i, side in enumerate(settings.sides)
        if isinstance(side.path, str)
        and isinstance(place := locate(side.path, f"{SIDES[i]}.path"), Path)
        and is_recording(place)
    ]
    if len(found) == 2:
        raise InputError(
            "both sides are recordings; one must be a model, to score the other's samples"
        )
    return found[0] if found else None


def settings_to_store(settings: Settings, length: int) -> dict[str, Any]:
    own = {key: settings.of(settings.reference, key) for key in OF_A_SIDE}
    shared = {key: getattr(settings, key) for key in (*OF_THE_PAIR, "text_window")}
    return own | shared | {"length": length}


def adopt(settings: Settings, played: Played, given: Collection[str]) -> Settings:
    """`given` names the settings that the user wrote; any other may be at its default by chance."""
    name, side, stored = (
        SIDES[played.side],
        settings.sides[played.side],
        played.recording.manifest.settings,
    )
    for key in ONLY_FOR_A_MODEL:
        if getattr(side, key) != getattr(SideSettings, key):
            raise InputError(f"{name}.{key} does not apply to a recording")
    if settings.template not in ("auto", name):
        raise contradiction("template", settings.template, name)

    taken = {}
    for key in (*OF_A_SIDE, *OF_THE_PAIR, *["text_window"] * played.recording.has_texts):
        if (own := getattr(side, key, None)) is not None:  # the top-level one is the other side's
            if own != stored[key]:
                raise contradiction(f"{name}.{key}", own, stored[key])
            continue
        value = getattr(settings, key)
        chosen = value is not None and (key in given or value != getattr(Settings, key))
        if chosen and value != stored[key]:
            raise contradiction(key, value, stored[key])
        taken[key] = stored[key]
    return replace(settings, **taken, template=name)


def idle_seed(settings: Settings, played: Played | None) -> list[str]:
    if not played or settings.seed in (Settings.seed, played.recording.manifest.seed):
        return []
    return [
        f"seed={settings.seed} does not change the recorded samples, so this is no fresh check of "
        "the distance; for that, record with another seed"
    ]


def recorded_prompts(recording: Recording, given: Sequence[Prompt] | None) -> list[Prompt]:
    """The stored prompts, which any that the user gave must equal."""
    stored = [
        to_prompt(entry["prompt"], f"the recording's prompt {i}")
        for i, entry in enumerate(recording.prompts, 1)
    ]
    if given is not None:
        if len(given) != len(stored):
            raise contradiction("the number of prompts", len(given), len(stored))
        for ours, theirs in zip(given, stored, strict=True):
            if ours.plain() != theirs.plain():
                raise contradiction(ours.source, ours.plain(), theirs.plain())
    return stored


def contradiction(what: str, given: object, recorded: object) -> InputError:
    return InputError(
        f"{what} is {given!r:.80}, but the recording was made with {recorded!r:.80}; "
        "leave the setting out, or record again"
    )
