"""A loaded pair and where its draws come from: its journal, if that may be trusted, and runners."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any

from arcompare.errors import InputError
from arcompare.estimators.protocols import Goal
from arcompare.execution.audit import Audit
from arcompare.execution.cluster import RayRunner
from arcompare.execution.folder import CONFIG, REPLIES, Folder
from arcompare.execution.journal import Journal
from arcompare.execution.local import LocalRunner, Runner
from arcompare.execution.receipts import keep_on_disk
from arcompare.execution.session import RunSession
from arcompare.old_formats.journals import TRUSTED_FROM, upgraded
from arcompare.oracles.one_sided import Remote
from arcompare.pairing.description import config_record
from arcompare.pairing.identity import MEDIA, identity_of
from arcompare.pairing.loaded import Loaded
from arcompare.pairing.loading import load
from arcompare.pairing.workers import for_workers, idle_gpu_notices, load_on_worker
from arcompare.settings.schema import Settings
from arcompare.settings.yaml_file import dump_yaml
from arcompare.system.files import replace_file
from arcompare.system.notices import collecting
from arcompare.system.progress import step

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache


@dataclass
class Run:
    loaded: Loaded
    started: datetime
    folder: Folder | None
    notices: list[str]

    @property
    def settings(self) -> Settings:
        return self.loaded.settings

    @property
    def repeatable(self) -> bool:
        return all(side.repeatable for side in self.loaded.plan.sides)

    def session(self, asked: Mapping[str, Any], goal: Goal) -> RunSession:
        """`asked` is what identifies the run beside the pair."""
        settings, open_journal = self.settings, partial(self._open_journal, asked)
        limits = settings.max_seconds, settings.progress
        return RunSession(self._runner(), settings.seed, open_journal, *limits, self._audit(goal))

    def _open_journal(self, asked: Mapping[str, Any]) -> Journal | None:
        if self.folder is None:
            return None
        journal = self.folder.claim(dict(asked) | self._identity())
        journal = upgraded(journal, self.loaded.pair.alphabet_size)
        for model in self.loaded.models:
            if isinstance(model, Remote):
                keep_on_disk(model.receipts, self.folder.path / REPLIES)
        if journal.sequences and not self.repeatable:
            self.notices.append(
                "the journal's draws were used unchecked; after changing a server or upgrading "
                "arcompare, use a new output"
            )
        config = config_record(self.loaded.plan, self.folder.path)
        replace_file(self.folder.path / CONFIG, dump_yaml(config))
        return journal

    def _identity(self, objects: bool = True) -> dict[str, Any]:
        with step("taking the weights' digest"):
            return identity_of(self.loaded, objects)

    def _audit(self, goal: Goal) -> Audit | None:
        """What a journal must pass where the folder's identity does not vouch for its draws."""
        folder, loaded = self.folder, self.loaded
        if folder is None or folder.identity is None or not self.repeatable:
            return None
        older = folder.format < TRUSTED_FROM
        reread = older and len(loaded.plan.prompts) > 1  # some may now be read otherwise
        if reread or None in loaded.fingerprints:
            return Audit.for_change(goal)
        return Audit.for_bias(goal) if older else None

    def leave_stale_draws(self) -> None:
        folder = self.folder
        assert folder
        if folder.format >= TRUSTED_FROM:
            raise InputError(
                f"output {folder.path} holds another run (other models made its draws); "
                "choose a new folder"
            )
        self.notices.append(
            "the folder's draws are left out: an earlier release made them, and they are biased or "
            f"come from other models; they are kept in format-{folder.format}/"
        )
        self.folder = folder.begin_again()

    def _runner(self) -> Runner:
        loaded, settings, started = self.loaded, self.settings, self.started
        if not settings.on_ray:
            return LocalRunner(loaded.pair, settings.batch_size, settings.memory_gb)
        theirs, identity = for_workers(loaded), self._identity(objects=False)
        return RayRunner(
            partial(load_on_worker, theirs, started, identity, _text_alone(self.folder)),
            settings.workers,
            settings.ray_address,
            settings.gpus_per_worker,
            settings.batch_size,
            settings.memory_gb,
        )


def begin_run(
    settings: Settings, folder: Folder | None, written: Collection[str], cache: "ModelCache | None"
) -> Run:
    started = folder.started if folder else datetime.now()
    with step("preparing the pair"), collecting() as notices:
        loaded = load(settings, started, notices, written, cache, text_alone=_text_alone(folder))
    return Run(loaded, started, folder, [*dict.fromkeys(notices), *idle_gpu_notices(settings)])


def _text_alone(folder: Folder | None) -> bool:
    """Whether a stored run's models took no sound or picture, as none did in earlier releases."""
    return bool(folder and folder.identity is not None and MEDIA not in folder.identity)
