"""The recording that every look of one training run is measured against."""

import math
import shutil
import signal
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypedDict

from torch import nn

from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.recordings import Recording, open_recording, recording_folder
from arcompare.errors import InputError, RunError
from arcompare.measures.table import RECORDING
from arcompare.oracles.roles import REFERENCE
from arcompare.runs.planning import make_plan
from arcompare.runs.recording import make_recording
from arcompare.settings.schema import Settings
from arcompare.sides.protocol import labels
from arcompare.system.notices import collecting
from arcompare.training.trainers import borrowed

THE_START = "the model as training began"
AFRESH = "or start a new history with another `name`"


class Known(TypedDict):
    """What a checkpoint holds of its reference."""

    source: str
    digest: str


def find_reference(
    settings: Settings, output: Path, known: Known | None, step: int
) -> tuple[Recording, Known]:
    """The given recording, or the one that a resumed run made, or else a new one.

    The candidate in `settings` is the model in training, which has had `step` steps.
    """
    in_training = _trains_with(settings.reference.path, settings.candidate.path)
    source = THE_START if in_training else labels(settings)[REFERENCE]
    if given := recording_folder(settings.reference.path, "reference.path"):
        if settings.sequences:
            raise InputError("sequences does not apply to a recording that is already made")
        recording = open_recording(given)
    elif known and known["source"] == source and _home(output, known["digest"]).exists():
        recording = open_recording(_home(output, known["digest"]))
    elif in_training and step:
        raise _start_is_gone(output, known, step)
    else:
        recording = _record(settings, output)
    if known and known["digest"] != recording.manifest.digest:
        raise InputError(
            f"the recording {recording.path} belongs to another run: this checkpoint was measured "
            f"against {known['source']}; give that run's recording as `reference`, {AFRESH}"
        )
    return recording, known or Known(source=source, digest=recording.manifest.digest)


def pass_on_signal(terminated: bool) -> None:
    """A measurement catches Ctrl-C and SIGTERM, but they were meant for the training run."""
    signal.raise_signal(signal.SIGTERM if terminated else signal.SIGINT)


def _home(output: Path, digest: str) -> Path:
    """Runs that share a folder keep their references. The Trainer pushes no `_*` to the hub."""
    return output / f"_reference-{digest[:12]}"


def _trains_with(reference: Any, model: nn.Module) -> bool:
    """PEFT puts an adapter into its base's own object, so that trains too."""
    if not isinstance(reference, nn.Module):
        return False
    trained = {id(weight) for weight in model.parameters() if weight.requires_grad}
    return reference is model or any(id(weight) in trained for weight in reference.parameters())


def _start_is_gone(output: Path, known: Known | None, step: int) -> InputError:
    resumed = f"training resumes at step {step}"
    if not known:
        return InputError(
            f"{resumed} from a checkpoint that was made without this DriftCallback, so "
            f"{THE_START} was not recorded; give that model's path as `reference`"
        )
    if known["source"] != THE_START:
        return InputError(
            f"{resumed}, and was measured against {known['source']}; give that `reference` again"
        )
    return InputError(
        f"{resumed}, but the recording of {THE_START} is missing: "
        f"{_home(output, known['digest'])}; if it has moved, give it as `reference`, {AFRESH} "
        "and that model's path as `reference`"
    )


def _record(settings: Settings, output: Path) -> Recording:
    sequences = settings.sequences or _enough(settings)
    settings = replace(settings, sequences=sequences, max_seconds=None)  # that limits each look
    output.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix="_recording-", dir=output) as scratch:
        draft = Path(scratch, "draft")
        with borrowed(settings.reference.path):
            _record_to_the_end(settings, draft)
        home = _home(output, open_recording(draft).manifest.digest)
        shutil.rmtree(home, ignore_errors=True)  # the same samples, from an earlier start
        draft.rename(home)
    return open_recording(home)


def _enough(settings: Settings) -> int:
    """What ten looks take on most pairs, with groups of about one size."""
    assert settings.epsilon
    needs = [20 / settings.epsilon, 100 / settings.behaviour_epsilon * bool(settings.behaviours)]
    if settings.group_field:
        alone = replace(settings, candidate=settings.reference, texts=None)
        with collecting():  # the recording gives the same notices
            prompts = make_plan(alone, table=[RECORDING]).prompts
        groups = {prompt.group for prompt in prompts}
        needs.append(len(groups) * 20 / settings.group_epsilon)
    return math.ceil(max(needs))


def _record_to_the_end(settings: Settings, path: Path) -> None:
    record = partial(make_recording, settings, path)
    while (outcome := record(ModelCache(pack=False))).stopped == "interrupted":
        pass_on_signal(outcome.terminated)  # if a handler lets training go on, so does this
    if outcome.failure:
        raise RunError(outcome.failure)
