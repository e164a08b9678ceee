"""Comparing a model with one recording again and again, as its weights change."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.recordings import recording_folder
from arcompare.errors import RunError
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan
from arcompare.runs.comparison import plan_and_load
from arcompare.runs.measurement import measure
from arcompare.runs.result import Result
from arcompare.settings.schema import Settings, SideSettings
from arcompare.system.notices import collecting
from arcompare.training.reference import pass_on_signal
from arcompare.training.trainers import borrowed

log = logging.getLogger("arcompare")


class Monitor:
    def __init__(self, settings: Settings, recording: Path):
        """What does not fit the recording is refused now, and not hours into training."""
        given = recording_folder(settings.reference.path, "reference.path")
        side = settings.reference if given else SideSettings()
        self.settings = replace(
            settings, reference=replace(side, path=str(recording)), sequences=None
        )
        self.first = True
        self.said: set[str] = set()
        with borrowed(settings.candidate.path), collecting() as notices:
            plan, _ = _load(self.settings)
        self._say(notices)
        # From here on the recording brings them, whatever becomes of their files.
        prompts = None
        if field := settings.group_field:  # a recording may have been made without the groups
            prompts = [x.plain(settings.prompt_field, field) for x in plan.prompts]
        self.settings = replace(self.settings, prompt=None, prompts=prompts, texts=None)

    def compare(self, delta: float) -> Result | None:
        """None if a signal cut it short, and the signal's handler lets training go on."""
        settings = replace(self.settings, delta=delta)
        with borrowed(settings.candidate.path), collecting():
            # Were it to end once a gate is decided, the curve would have wide intervals.
            result, session = measure(*_load(settings), with_floor=self.first, ends_at_gate=False)
        if session.stopped == "interrupted":
            pass_on_signal(session.terminated)
            return None
        if result.stopped == "failed":
            raise RunError(result.notices[-1])
        self.first = False
        self._say(map(self._reworded, result.notices))
        return result

    def _reworded(self, notice: str) -> str:
        """A model that has since trained cannot be recorded further."""
        if "sequences ran out" not in notice:
            return notice
        return (
            f"the recording ran out before ±{self.settings.epsilon:g}, so some intervals are "
            "wider; they still hold. Next time, record more with `sequences`"
        )

    def _say(self, notices: Iterable[str]) -> None:
        for notice in notices:
            if notice not in self.said:
                log.warning(notice)
            self.said.add(notice)


def _load(settings: Settings) -> tuple[Plan, LoadedPair]:
    """A new cache each time: its oracles hold states that the last step has made stale."""
    return plan_and_load(settings, cache=ModelCache(pack=False))
