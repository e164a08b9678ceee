"""The one way through: settings → oracles → estimator → result → report."""

import logging
import signal
from collections.abc import Collection
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from arcompare.errors import InputError
from arcompare.execution.folder import open_folder
from arcompare.runs.measurement import Measurement
from arcompare.runs.result import Result, delivered
from arcompare.runs.run import begin_run
from arcompare.settings.schema import Settings
from arcompare.system.progress import showing

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache

log = logging.getLogger("arcompare")


def run(
    settings: Settings,
    written: Collection[str] = (),
    cache: "ModelCache | None" = None,
    pass_on_sigterm: bool = False,
) -> Result:
    """`written` names the settings that the user gave.

    With `pass_on_sigterm`, that signal takes its course once the result is written.
    """
    if settings.sequences is not None:
        raise InputError(
            "sequences is a setting of `arcompare record`; did you mean max_sequences?"
        )
    output = Path(settings.output).expanduser() if settings.output else None
    with showing(settings.progress), open_folder(output) if output else nullcontext() as folder:
        begun = begin_run(settings, folder, written, cache)
        for notice in (known := [*begun.notices]):
            log.warning(notice)
        measurement = Measurement(begun)
        result = delivered(measurement.result(), output, known)
    if measurement.terminated and pass_on_sigterm:
        signal.raise_signal(signal.SIGTERM)
    return result
