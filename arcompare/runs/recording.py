"""One model to a recording, which then stands in for it."""

import logging
import signal
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from arcompare.checkpoints import recordings
from arcompare.errors import InputError
from arcompare.estimators.protocols import Goal
from arcompare.estimators.recording import TASK
from arcompare.execution.folder import open_folder
from arcompare.execution.session import RunSession, StaleDraws
from arcompare.measures.held_out import record_windows
from arcompare.measures.table import RECORDING
from arcompare.oracles.roles import REFERENCE
from arcompare.pairing.identity import identity_of
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan
from arcompare.prompts.windows import Target, same_text
from arcompare.runs.comparison import plan_and_load
from arcompare.runs.sessions import begin_again_or_refuse, open_session
from arcompare.settings.schema import Settings
from arcompare.sides.recording import settings_to_store
from arcompare.system.notices import collecting
from arcompare.system.progress import showing

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache

log = logging.getLogger("arcompare")

SEQUENCES = 1000
CHECKED_FOR = Goal(epsilon=0.02, delta=0.05, max_sequences=0, max_queries=0)
# The settings that say what is asked of a comparison, and how it is answered.
OF_COMPARISONS = (
    *("estimator", "epsilon", "delta", "max_sequences", "max_queries", "max_tv", "suspects"),
    *("behaviours", "behaviour_epsilon", "max_shift"),
    *("group_epsilon", "max_group_tv", "worst_prompts", "by"),
)


class Outcome(NamedTuple):
    sequences: int
    complete: bool  # whether it holds all that was asked for, however this call ended
    stopped: str | None  # as a session's
    failure: str | None
    terminated: bool


def warn_of_ignored(settings: Settings) -> None:
    """They are not refused, since one config may serve both commands."""
    if idle := [x for x in OF_COMPARISONS if getattr(settings, x) != getattr(Settings, x)]:
        log.warning(
            f"record compares nothing and has no gate, so it ignores {', '.join(idle)}; "
            "give such settings when you compare with the recording"
        )


def make_recording(
    settings: Settings,
    path: Path,
    cache: "ModelCache | None" = None,
    pass_on_sigterm: bool = False,
) -> Outcome:
    """Records the reference. The same call goes on after a stop, and a larger count extends it."""
    settings = replace(settings, candidate=settings.reference)
    if settings.unit == "bytes":
        raise InputError("a recording holds tokens, so unit=bytes does not apply")
    if (path / recordings.MANIFEST).exists():
        recordings.open_recording(path)  # a damaged one must not be sealed again as sound
    with showing(settings.progress), open_folder(path) as folder, collecting() as notices:
        plan, loaded = plan_and_load(settings, folder, cache, [RECORDING])
        if plan.sides[REFERENCE].variables:
            raise InputError("a net over a fixed number of variables cannot be recorded")
        for notice in notices:
            if "the candidate" not in notice:  # which is the same model again
                log.warning(notice)
        asked = {"estimator": "record", "seed": settings.seed}
        session = open_session(plan, loaded, folder, asked, CHECKED_FOR)
        try:
            with session.open():
                _fill(path, plan, loaded, session)
        except StaleDraws:
            begin_again_or_refuse(folder)  # it refuses: no recording is of an untrusted format
        except OSError as error:
            session.fail(f"cannot write to {path}: {error.strerror}")
    if session.terminated and pass_on_sigterm:
        signal.raise_signal(signal.SIGTERM)
    sealed = (path / recordings.MANIFEST).exists()
    held = recordings.open_recording(path) if sealed else None
    count = held.manifest.sequences if held else 0
    lacks_texts = loaded.texts and not (held and held.has_texts)
    complete = count >= (settings.sequences or SEQUENCES) and not lacks_texts
    return Outcome(count, complete, session.stopped, session.failure, session.terminated)


def _fill(path: Path, plan: Plan, loaded: LoadedPair, session: RunSession) -> None:
    wanted, done = plan.settings.sequences or SEQUENCES, 0
    session.announce(f"recording {wanted:,} sequences of up to {loaded.pair.length:,} tokens")
    if session.stopped:
        return
    before = recordings.open_recording(path) if (path / recordings.MANIFEST).exists() else None
    if not before:
        _write_inputs(path, plan, loaded)
    has_texts = bool(before and before.has_texts)
    if texts := loaded.texts:
        if before and has_texts and not same_text(before.texts()[0], texts.windows):
            raise InputError(f"output {path} holds a recording of other texts; choose a new folder")
        progress = partial(session.progress, note="held-out text")
        score = partial(record_windows, loaded.raw.decoders[REFERENCE], texts.windows, progress)
        if not has_texts and (samples := session.attempt(score)):
            recordings.write_texts(path, texts.windows, samples)
            if any(isinstance(window, Target) for window in texts.windows):
                records = [text.plain(None, None, path) for text in plan.held_out or ()]
                recordings.write_targets(path, records)
            has_texts = True
    for batch in session.draws(TASK, wanted):
        session.progress(done := done + len(batch), wanted)
    _seal(path, plan, loaded, has_texts, before)


def _write_inputs(path: Path, plan: Plan, loaded: LoadedPair) -> None:
    prompts = plan.prompts
    ids = [loaded.raw.prompts[i][REFERENCE] for i in range(len(prompts))]
    plain = [prompt.plain(None, plan.settings.group_field, path) for prompt in prompts]
    recordings.write_prompts(path, plain, ids)
    side = plan.sides[REFERENCE]
    if plan.reads_text and (tokenizer := side.checkpoint.tokenizer):
        recordings.write_tokenizer(path, tokenizer)


def _seal(
    path: Path, plan: Plan, loaded: LoadedPair, has_texts: bool, before: recordings.Recording | None
) -> None:
    settings = plan.settings
    side = plan.sides[REFERENCE]
    chosen = plan.chosen(REFERENCE)
    stored = settings_to_store(side, loaded.models[REFERENCE], settings, loaded.pair.length, chosen)
    stored["group_field"] = settings.group_field
    if before:  # an extension leaves these as they were
        stored |= {key: before.manifest.settings.get(key) for key in ("group_field", "chosen")}
    if plan.reads_text:
        given = [*plan.prompts, *(plan.held_out or ())]
        takes = side.checkpoint.takes if any(x.media for x in given) else ["text"]
        stored |= {"takes": sorted(takes), "has_encoder": side.checkpoint.has_encoder}
    if before and before.has_texts:
        stored["text_window"] = before.manifest.settings["text_window"]
    seed = {"seed": settings.seed}
    digest = (
        before.manifest.digest if before else recordings.digest_of(identity_of(plan, loaded) | seed)
    )
    recordings.seal(
        path,
        has_texts,
        name=side.name(settings),
        digest=digest,
        started=plan.started.isoformat(),
        seed=settings.seed,
        alphabet_size=loaded.pair.alphabet_size,
        start=side.checkpoint.start if plan.reads_text else None,
        stop=sorted(loaded.pair.stop),
        settings=stored,
    )
