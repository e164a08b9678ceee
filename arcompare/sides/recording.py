"""A recording in place of a model: its settings are taken over, and none may contradict them."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import yaml

from arcompare.checkpoints.finding.locations import locate
from arcompare.checkpoints.recordings import open_recording, recording_folder
from arcompare.errors import InputError
from arcompare.execution.folder import CONFIG, RUN
from arcompare.oracles.one_sided import Samples
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.walk import Ids
from arcompare.prompts.inputs import Inputs
from arcompare.prompts.records import Prompt, to_prompt
from arcompare.prompts.windows import Window, same_text
from arcompare.settings.schema import OF_FILES, SAMPLING, Settings, SideSettings
from arcompare.sides.access import Access
from arcompare.sides.protocol import Side, StoredSide, Tokenizers, TokenSpace
from arcompare.system.notices import notify

if TYPE_CHECKING:
    from arcompare.checkpoints.description import Checkpoint

OF_A_SIDE = (*SAMPLING, "system", "language", "task")
OF_THE_PAIR = ("length", "chat", "chat_template_kwargs", "as_used")
ONLY_FOR_A_MODEL = ("adapter", "tokenizer", "access", *OF_FILES)
UNLESS_STORED: dict[str, Any] = {"repetition_penalty": 1.0, "as_used": False, "processors": {}}
UNLESS_STORED |= {"language": None, "task": None, "takes": ["text"], "has_encoder": False}


class Texts(NamedTuple):
    windows: Sequence[Window]
    samples: Samples | None = None  # of a side that has scored them already, in its own ids


class RecordingSide(StoredSide):
    access = Access.RECORDING

    def __init__(self, given: Settings, index: int, tokenizers: Tokenizers):
        super().__init__(given, index, tokenizers)
        self.own.refuse(ONLY_FOR_A_MODEL, self.role, "does not apply to a recording")
        self.recording = open_recording(Path(locate(self.own.path, f"{self.role}.path")))
        self.manifest = self.recording.manifest
        self.stored = UNLESS_STORED | self.manifest.settings
        self.reads_text = bool(self.recording.tokenizer)
        # Its samples were made on a day, and cut at a stop set, which the pair must then take.
        self.date = datetime.fromisoformat(self.manifest.started)
        self.stop = frozenset(self.manifest.stop)
        # The sampling that the user set, if they were made as used.
        self.chosen = self.stored["chosen"] if self.stored["as_used"] else ()

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        return recording_folder(own.path, f"{role}.path") is not None

    def name(self, settings: Settings) -> str:
        return f"recording of {self.manifest.name}"

    def resolve(self, settings: Settings) -> Settings:
        """A setting that was not written may be at its default by chance."""
        if settings.template not in ("auto", self.role):
            raise self.contradiction("template", settings.template, self.role)
        stored = self.stored
        keys = [*OF_A_SIDE, *OF_THE_PAIR]
        if self.recording.has_texts:
            keys.append("text_window")
        taken = self._taken_over({key: stored[key] for key in keys}, settings)
        if settings.seed not in (Settings.seed, self.manifest.seed):
            notify(
                f"seed={settings.seed} does not change the recorded samples, so this is no fresh "
                "check of the distance; for that, record with another seed"
            )
        if settings.texts is None and (targets := self.recording.targets()):
            taken |= {"texts": targets, "text_field": None}
        if not stored["as_used"]:
            return replace(settings, **taken, template=self.role)
        # The model's own defaults stay its own. What the user chose goes for both sides.
        own = {key: taken.pop(key) for key in SAMPLING if key in taken}
        other = settings.sides[1 - self.index]
        both = {k: x for k, x in own.items() if k in self.chosen and getattr(other, k) is None}
        settings = settings.with_side(self.index, **own).with_side(1 - self.index, **both)
        return replace(settings, **taken)

    def prompts(self, given: list[Prompt] | None) -> list[Prompt]:
        inputs = Inputs(self.stored["takes"].__contains__, self.recording.path)
        field = self.given.group_field
        alike = field == self.stored.get("group_field")
        read = partial(to_prompt, inputs=inputs, group_field=field if alike else None)
        stored = [
            read(entry["prompt"], f"the recording's prompt {i}")._replace(begun=False)
            for i, entry in enumerate(self.recording.prompts, 1)
        ]
        if given is not None:
            if len(given) != len(stored):
                raise self.contradiction("the number of prompts", len(given), len(stored))
            for ours, theirs in zip(given, stored, strict=True):
                if ours.media != theirs.media:
                    raise self.contradiction(ours.source, [*ours.media], [*theirs.media])
                if not ours.same(theirs):
                    raise self.contradiction(ours.source, ours.plain(), theirs.plain())
        return stored

    def prompt_ids(self, prompts: Sequence[Prompt]) -> Mapping[str, Ids]:
        """By their source, the ids that it was given for these prompts."""
        entries = zip(prompts, self.recording.prompts, strict=True)
        return {prompt.source: tuple(entry["ids"]) for prompt, entry in entries}

    def texts(self, cut: Callable[[int | None], list[Window]] | None) -> Texts | None:
        """Held-out text that it has scored already. `cut` gives the user's, at a window's size."""
        if not self.recording.has_texts:
            if cut:
                raise InputError(
                    "the recording was made with no texts; record into it again with them"
                )
            return None
        stored = Texts(*self.recording.texts())
        # The recorded model's context may have set the size.
        size = max(2, *(len(context) + len(scored) for context, scored in stored.windows))
        given = cut(size) if cut else stored.windows
        if not same_text(given, stored.windows):
            raise self.contradiction("texts", _sized(given), f"another {_sized(stored.windows)}")
        # The user's windows carry their inputs.
        return stored._replace(windows=given) if given == stored.windows else stored

    def contradiction(self, what: str, given: object, own: object) -> InputError:
        return InputError(
            f"{what} is {given!r:.80}, but the recording was made with {own!r:.80}; "
            "leave the setting out, or record again"
        )

    @cached_property
    def checkpoint(self) -> "Checkpoint":
        described = self._described(path=None, tokenizer=self.recording.tokenizer)
        return replace(
            described,
            start=self.manifest.start,
            stop=self.stop,
            takes=frozenset(self.stored["takes"]),
            has_encoder=self.stored["has_encoder"],
        )

    @property
    def defaults(self) -> dict[str, Any] | None:
        return self.stored.get("defaults")

    @cached_property
    def config(self) -> dict[str, Any] | None:
        """Of its text model. A recording does without the file that holds this."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            identity = json.loads((self.recording.path / RUN).read_bytes())["identity"]
            return dict(identity["reference config"])
        return None

    @cached_property
    def made_with(self) -> dict[str, Any]:
        """Its model's own settings, if their file is still there."""
        with suppress(OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
            return dict(yaml.safe_load((self.recording.path / CONFIG).read_bytes())["reference"])
        return {}

    @property
    def stored_dtype(self) -> str | None:
        """Not of a loaded model, whose config may have been out of date."""
        was_loaded = str(self.made_with.get("path", "<")).startswith("<")
        return None if was_loaded else (self.config or {}).get("dtype")

    def processors(self, settings: Settings) -> dict[str, Any]:
        return self.stored["processors"]

    @property
    def own_stop(self) -> frozenset[int]:
        return self.stop

    @property
    def files(self) -> Sequence[str]:
        return list(self.manifest.files)

    def width(self, loaded: Oracle | None) -> int:
        return self.manifest.alphabet_size

    def open(self, loaded: Oracle | None, space: TokenSpace) -> Oracle:
        return self.recording.oracle()


def settings_to_store(
    side: Side, model: Oracle, settings: Settings, length: int, chosen: Collection[str]
) -> dict[str, Any]:
    """What `resolve` takes over, and what describes the model. The user set the `chosen` keys."""
    own = {key: settings.of(settings.reference, key) for key in OF_A_SIDE}
    shared = {key: getattr(settings, key) for key in (*OF_THE_PAIR, "text_window")}
    described: dict[str, Any] = {
        "chosen": sorted(chosen),
        "defaults": side.defaults,
        "signature": model.signature,
        "fingerprint": model.fingerprint(),
        "processors": side.processors(settings),
    }
    return own | shared | {"length": length} | described


def _sized(windows: Sequence[Window]) -> str:
    return f"text of {sum(len(window.scored) for window in windows):,} tokens"
