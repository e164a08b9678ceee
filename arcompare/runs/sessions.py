"""Where a pair's draws come from: its journal, if that may be trusted, and here or Ray workers."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from arcompare.errors import InputError
from arcompare.estimators.protocols import Goal
from arcompare.execution.cluster import RayRunner
from arcompare.execution.folder import CONFIG, REPLIES, Folder
from arcompare.execution.journal import Journal
from arcompare.execution.local import LocalRunner, Runner
from arcompare.execution.receipts import keep_on_disk
from arcompare.execution.session import JournalCheck, RunSession
from arcompare.old_formats.journals import READ_WHOLE_FROM, TRUSTED_FROM, upgraded
from arcompare.oracles.one_sided import Remote
from arcompare.pairing.description import config_record
from arcompare.pairing.identity import identity_of
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan
from arcompare.runs.workers import for_workers, load_on_worker
from arcompare.settings.yaml_file import dump_yaml
from arcompare.system.files import replace_file
from arcompare.system.notices import notify


def open_session(
    plan: Plan, loaded: LoadedPair, folder: Folder | None, asked: Mapping[str, Any], goal: Goal
) -> RunSession:
    """Claims the folder. `asked` is what identifies the run beside the pair."""
    settings, runner = plan.settings, _runner(plan, loaded, folder)
    session = RunSession(runner, settings.seed, settings.max_seconds, settings.progress)
    if folder:
        session.journal_check = _journal_check(plan, loaded, folder, goal)
        try:
            session.journal = _open_journal(plan, loaded, folder, asked)
        except OSError as error:
            session.fail(f"cannot write to {folder.path}: {error.strerror}")
    return session


def begin_again_or_refuse(folder: Folder | None) -> Folder:
    assert folder
    if folder.format >= TRUSTED_FROM:
        raise InputError(
            f"output {folder.path} holds another run (other models made its draws); "
            "choose a new folder"
        )
    notify(
        "the folder's draws are left out: an earlier release made them, and they are biased or "
        f"come from other models; they are kept in format-{folder.format}/"
    )
    return folder.begin_again()


def _open_journal(
    plan: Plan, loaded: LoadedPair, folder: Folder, asked: Mapping[str, Any]
) -> Journal:
    journal = folder.claim(dict(asked) | identity_of(plan, loaded))
    journal = upgraded(journal, loaded.pair.alphabet_size)
    for model in loaded.models:
        if isinstance(model, Remote):
            keep_on_disk(model.receipts, folder.path / REPLIES)
            journal.outdated = folder.format < READ_WHOLE_FROM
    if journal.sequences and any(side.is_server for side in plan.sides):
        notify(
            "the journal's draws were used unchecked; after changing a server or upgrading "
            "arcompare, use a new output"
        )
    replace_file(folder.path / CONFIG, dump_yaml(config_record(plan, folder.path)))
    return journal


def _journal_check(
    plan: Plan, loaded: LoadedPair, folder: Folder, goal: Goal
) -> JournalCheck | None:
    """What a journal must pass where the folder's identity does not vouch for its draws."""
    if folder.identity is None or any(side.is_server for side in plan.sides):
        return None
    older = folder.format < TRUSTED_FROM
    reread = older and len(plan.prompts) > 1  # some may now be read otherwise
    if reread or None in loaded.fingerprints:
        return JournalCheck.for_change(goal)
    return JournalCheck.for_bias(goal) if older else None


def _runner(plan: Plan, loaded: LoadedPair, folder: Folder | None) -> Runner:
    settings = plan.settings
    if not settings.on_ray:
        return LocalRunner(loaded.pair, settings.batch_size, settings.memory_gb)
    theirs, identity = for_workers(plan, loaded), identity_of(plan, loaded, objects=False)
    text_alone = bool(folder and folder.text_alone)
    return RayRunner(
        partial(load_on_worker, theirs, plan.started, identity, text_alone),
        settings.workers,
        settings.ray_address,
        settings.gpus_per_worker,
        settings.batch_size,
        settings.memory_gb,
    )
