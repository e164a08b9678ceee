"""A recording in place of a model: its settings are taken over, and none may contradict them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from arcompare.checkpoints.finding.locations import locate
from arcompare.checkpoints.recordings import open_recording, recording_folder
from arcompare.errors import InputError
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.walk import Ids
from arcompare.prompts.inputs import Inputs
from arcompare.prompts.records import Prompt, to_prompt
from arcompare.prompts.windows import Window
from arcompare.settings.schema import OF_FILES, SAMPLING, Settings, SideSettings
from arcompare.sides.protocol import Access, Models, Side, Terms, Texts, Tokenizers

if TYPE_CHECKING:
    from arcompare.checkpoints.description import Checkpoint

OF_A_SIDE = (*SAMPLING, "system", "language", "task")
OF_THE_PAIR = ("length", "chat", "chat_template_kwargs", "as_used")
ONLY_FOR_A_MODEL = ("adapter", "tokenizer", "access", *OF_FILES)
UNLESS_STORED: dict[str, Any] = {"repetition_penalty": 1.0, "as_used": False, "processors": {}}
UNLESS_STORED |= {"language": None, "task": None, "takes": ["text"], "has_encoder": False}


class RecordingSide(Side):
    access, applies_policy = Access.OWN_SAMPLES, True
    groups_alike = False  # the run groups its prompts by the field that was stored with them

    def __init__(self, own: SideSettings, index: int, tokenizers: Tokenizers):
        super().__init__(own, index, tokenizers)
        own.refuse(ONLY_FOR_A_MODEL, self.role, "does not apply to a recording")
        self.recording = open_recording(Path(locate(own.path, f"{self.role}.path")))
        self.manifest = self.recording.manifest
        self.stored = UNLESS_STORED | self.manifest.settings
        self.reads_text = bool(self.recording.tokenizer)
        self.date = datetime.fromisoformat(self.manifest.started)
        self.fixed_stop = frozenset(self.manifest.stop)
        self.chosen = self.stored["chosen"] if self.stored["as_used"] else ()

    @classmethod
    def claims(cls, own: SideSettings, role: str) -> bool:
        return recording_folder(own.path, f"{role}.path") is not None

    def name(self, settings: Settings) -> str:
        return f"recording of {self.manifest.name}"

    def adopt(self, settings: Settings, written: Collection[str], notices: list[str]) -> Settings:
        """A setting that was not written may be at its default by chance."""
        if settings.template not in ("auto", self.role):
            raise self.contradiction("template", settings.template, self.role)
        stored = self.stored
        self.groups_alike = settings.group_field == stored.get("group_field")
        keys = (*OF_A_SIDE, *OF_THE_PAIR, *["text_window"] * self.recording.has_texts)
        taken = self._taken_over({key: stored[key] for key in keys}, settings, written)
        if settings.seed not in (Settings.seed, self.manifest.seed):
            notices.append(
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
        field = self.stored.get("group_field") if self.groups_alike else None
        read = partial(to_prompt, inputs=inputs, group_field=field)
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
        entries = zip(prompts, self.recording.prompts, strict=True)
        return {prompt.source: tuple(entry["ids"]) for prompt, entry in entries}

    def texts(self, cut: Callable[[int | None], list[Window]] | None) -> Texts | None:
        if not self.recording.has_texts:
            if cut:
                raise InputError(
                    "the recording was made with no texts; record into it again with them"
                )
            return None
        stored = Texts(*self.recording.texts())
        # The recorded model's context may have set the size.
        size = max(2, *(len(context) + len(scored) for context, scored in stored.windows))
        if cut and (given := cut(size)) != stored.windows:
            raise self.contradiction("texts", _sized(given), f"another {_sized(stored.windows)}")
        return stored._replace(windows=given) if cut else stored  # these carry their inputs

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
            stop=frozenset(self.manifest.stop),
            takes=frozenset(self.stored["takes"]),
            has_encoder=self.stored["has_encoder"],
        )

    @property
    def defaults(self) -> dict[str, Any] | None:
        return self.stored.get("defaults")

    def processors(self, settings: Settings) -> dict[str, Any]:
        return self.stored["processors"]

    def files(self) -> Sequence[str]:
        return list(self.manifest.files)

    def signature_and_fingerprint(
        self, model: Oracle
    ) -> tuple[Sequence[float], Callable[[], str | None]]:
        return self.stored.get("signature", ()), lambda: self.stored.get("fingerprint")

    def require_recordable(self) -> None:
        raise InputError(
            f"{self.own.path} is a recording; to extend it, repeat the command that made it with a "
            "larger `sequences`"
        )

    def width(self, models: Models) -> int:
        return self.manifest.alphabet_size

    def open(self, models: Models, terms: Terms, notices: list[str]) -> Oracle:
        return self.recording.oracle()


def settings_to_store(
    side: Side, model: Oracle, settings: Settings, length: int, chosen: Collection[str]
) -> dict[str, Any]:
    """What `adopt` takes over, and what describes the model. The user set the `chosen` keys."""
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
