"""The one way through: settings resolve to a plan, it loads to a pair, and that is measured."""

import logging
import signal
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from arcompare.execution.folder import Folder, open_folder
from arcompare.measures.table import TABLE, Requirement
from arcompare.pairing.description import side_differences, side_figures
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan
from arcompare.report.sides import as_text
from arcompare.runs.measurement import measure
from arcompare.runs.planning import make_plan
from arcompare.runs.result import Result, delivered
from arcompare.runs.workers import notify_idle_gpus
from arcompare.settings.schema import Settings
from arcompare.system.notices import collecting
from arcompare.system.progress import showing, step

if TYPE_CHECKING:
    from arcompare.checkpoints.model_cache import ModelCache

log = logging.getLogger("arcompare")


def run(
    settings: Settings, cache: "ModelCache | None" = None, pass_on_sigterm: bool = False
) -> Result:
    """With `pass_on_sigterm`, that signal takes its course once the result is written."""
    output = Path(settings.output).expanduser() if settings.output else None
    opened = open_folder(output) if output else nullcontext()
    with showing(settings.progress), opened as folder, collecting() as notices:
        plan, loaded = plan_and_load(settings, folder, cache)
        for notice in (said := [*notices]):
            log.warning(notice)
        result, session = measure(plan, loaded, folder)
        result = delivered(result, output, said)
    if session.terminated and pass_on_sigterm:
        signal.raise_signal(signal.SIGTERM)
    return result


def plan_and_load(
    settings: Settings,
    folder: Folder | None = None,
    cache: "ModelCache | None" = None,
    table: Sequence[Requirement] = TABLE,
) -> tuple[Plan, LoadedPair]:
    started, text_alone = (folder.started, folder.text_alone) if folder else (None, False)
    with step("preparing the pair"):
        plan = make_plan(settings, started, text_alone, table)
        notify_idle_gpus(settings)
        return plan, plan.load(cache)


def inspect(settings: Settings) -> str:
    """What a comparison would compare, and what it would refuse, with no weights read."""
    with collecting() as notices:
        plan = make_plan(settings)
    for notice in notices:
        log.warning(notice)
    return as_text(side_figures(plan), side_differences(plan))
