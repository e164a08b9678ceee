"""The Python entry points."""

import os
from pathlib import Path
from typing import Any

from arcompare.errors import RunError
from arcompare.runs.result import Result
from arcompare.settings.checking import make_settings


def compare(
    reference: Any,
    candidate: Any,
    *,
    prompts: Any = None,
    length: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.05,
    estimator: str = "auto",
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **settings: Any,
) -> Result:
    """Estimate the total variation distance between two models' whole outputs.

    A side is a path, a hub id, a loaded model, an oracle, or a dict of that side's settings such
    as `{"path": base, "adapter": "lora"}`. Further keywords are the command line's settings.

    The distance lies in the result's [low, high] with probability at least 1 − delta, also when
    the run is interrupted, out of budget or cut short by a server; `converged` is then false.
    With `output`, the run is journalled there and the same call goes on from where it ended.
    Bad input raises InputError.
    """
    values = {"reference": reference, "candidate": candidate, "prompts": prompts, "length": length}
    values |= {"epsilon": epsilon, "delta": delta, "estimator": estimator, "seed": seed}
    values |= {"output": output, "progress": progress}
    checked = make_settings(values | settings, [*settings, "reference.path", "candidate.path"])

    # PyTorch takes seconds to import, so settings are checked first.
    from arcompare.runs.comparison import run

    return run(checked, pass_on_sigterm=True)


def compare_layers(reference: Any, candidate: Any, *, by: str = "block", **settings: Any) -> Result:
    """As `compare`, and in `layers` the distance that each part of the candidate causes alone.

    The two are local models of one architecture. A part is a block, or with `by="module"` a matrix.
    With `max_tv`, `keep` names the parts to take from the reference so that this gate passes.
    """
    return compare(reference, candidate, by=by, **settings)


def record(
    model: Any,
    output: str | os.PathLike[str],
    *,
    prompts: Any = None,
    length: int | None = None,
    sequences: int = 1000,
    seed: int = 0,
    progress: bool = False,
    **settings: Any,
) -> Path:
    """Store a model's samples in the folder `output`, which then serves as a side of `compare`.

    The model is given as a side is. Further keywords are the command line's settings. The same call
    goes on after any stop, and with more `sequences` it extends the recording.
    """
    values = {"reference": model, "candidate": model, "prompts": prompts, "length": length}
    values |= {"sequences": sequences, "seed": seed, "progress": progress}
    checked, path = make_settings(values | settings, settings), Path(output).expanduser()

    from arcompare.runs.recording import make_recording, warn_of_ignored

    warn_of_ignored(checked)
    outcome = make_recording(checked, path, pass_on_sigterm=True)
    if outcome.stopped == "interrupted":
        raise KeyboardInterrupt
    if outcome.failure:
        raise RunError(outcome.failure)
    return path
