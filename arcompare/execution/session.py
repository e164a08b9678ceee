"""One run's supply of draws: first from the journal, then from a runner, until it must stop."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import FrameType
from typing import Never, TypeVar

import numpy as np
from tqdm import tqdm

from arcompare.errors import RunError
from arcompare.estimators.protocols import D, Goal, Task
from arcompare.execution.journal import Journal
from arcompare.execution.local import Runner, Stage
from arcompare.system.progress import step

DRAWS_FOR_A_BIAS = 16  # which shows in nearly every draw
TOLERANCE = 1 / 64  # of ε: the step of the confidence sequence's grid
log = logging.getLogger("arcompare")

T = TypeVar("T")

FIRST_TIMED_BATCH = 8  # draws, to learn the pace when there is a deadline


class StaleDraws(Exception):
    """The journal's draws did not come out again."""


@dataclass(frozen=True)
class JournalCheck:
    """That a journal's draws are what the models at hand would give, by making some again."""

    draws: int  # of each stage
    tolerance: float

    @classmethod
    def for_bias(cls, goal: Goal) -> "JournalCheck":
        """For the same weights, which an earlier release may have read or scored otherwise."""
        return cls(DRAWS_FOR_A_BIAS, TOLERANCE * goal.epsilon)

    @classmethod
    def for_change(cls, goal: Goal) -> "JournalCheck":
        """A change that touches a share ε/2 of the draws escapes with probability δ/2 at most."""
        draws = math.ceil(2 * math.log(2 / goal.delta) / goal.epsilon)
        return cls(max(draws, DRAWS_FOR_A_BIAS), TOLERANCE * goal.epsilon)

    def check(self, saved: Sequence[D], again: Callable[[range], D]) -> None:
        """Whole batches are made again, so that their arithmetic is the same too."""
        ends = np.cumsum([len(batch) for batch in saved]).tolist()
        checked = 0
        for batch, end in zip(saved, ends, strict=True):
            if checked >= self.draws:
                return
            if not batch.agrees(again(range(end - len(batch), end)), self.tolerance):
                raise StaleDraws
            checked += len(batch)


def _made_again(stage: Stage[D], runner: Runner, numbers: range) -> D:
    return stage.task.record.join(list(runner.batches(stage, numbers, numbers.__len__)))


class RunSession:
    """Afterwards `stopped` is "max_seconds", "interrupted", "failed" or None.

    `terminated` says that the interruption was SIGTERM, which the caller may want to pass on.
    """

    def __init__(
        self,
        runner: Runner,
        seed: int,
        max_seconds: float | None = None,
        show_progress: bool = False,
    ):
        self.runner, self.seed = runner, seed
        self.journal: Journal | None = None
        self.journal_check: JournalCheck | None = None  # what the journal's draws must pass
        self.deadline = time.monotonic() + (max_seconds or math.inf)
        self.stopped: str | None = None
        self.failure: str | None = None
        self.show_progress = show_progress
        self.bar: tqdm[Never] | None = None
        self.pace: float | None = None  # draws a second
        self.drawing = self.terminated = False

    def draws(
        self, task: Task[D], limit: int, wanted: Callable[[], int] | None = None
    ) -> Iterator[D]:
        done = 0
        for saved in self._saved(task):
            if done < limit:
                yield saved[: limit - done]
            done += len(saved)

        def affordable() -> int:
            count = wanted() if wanted else limit
            if self.deadline == math.inf:
                return count
            left = self.deadline - time.monotonic()
            return max(1, min(count, int(left * self.pace) if self.pace else FIRST_TIMED_BATCH))

        batches = self.runner.batches(Stage(task, self.seed), range(done, limit), affordable)
        while done < limit and self.running() and (batch := self._next(task.stage, batches)):
            done += len(batch)
            yield batch

    def attempt(self, work: Callable[[], T]) -> T | None:
        """Work beside the draws. None if the run is interrupted or fails, then or before."""
        if self.stopped not in ("interrupted", "failed"):
            with self._stopping_on_failure(), self._interruptible():
                return work()
        return None

    def _saved(self, task: Task[D]) -> list[D]:
        """The journal's batches, once they have passed their check. Its time is not counted."""
        if not self.journal:
            return []
        began, stage, passed = time.monotonic(), Stage(task, self.seed), []
        again = partial(_made_again, stage, self.runner)
        with self._stopping_on_failure():
            saved = self.journal.batches(task, self._interruptible()(again))
            if saved and self.journal_check:
                with step("checking the journal"), self._interruptible():
                    self.journal_check.check(saved, again)
            passed = saved
        self.deadline += time.monotonic() - began
        return passed

    def _next(self, stage: str, batches: Iterator[D]) -> D | None:
        """The next batch, journalled; or None if the run had to stop first."""
        batch, began = None, time.monotonic()
        with self._stopping_on_failure():
            with self._interruptible():
                batch = next(batches)
            self.pace = len(batch) / max(time.monotonic() - began, 1e-6)
            if self.journal:
                self.journal.append(stage, batch)
        return batch

    @contextmanager
    def _interruptible(self) -> Iterator[None]:
        try:
            self.drawing = True
            yield
        finally:
            self.drawing = False

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.stopped = "interrupted"
        except RunError as error:
            self.fail(str(error))

    def fail(self, cause: str) -> None:
        self.stopped, self.failure = "failed", cause

    def running(self) -> bool:
        if self.stopped is None and time.monotonic() >= self.deadline:
            self.stopped = "max_seconds"
        return self.stopped is None

    def announce(self, plan: str) -> None:
        log.info(plan)
        if self.journal and self.journal.sequences:
            log.info(f"going on from the {self.journal.sequences:,} sequences in the journal")
        # With None, no bar is drawn where stderr is not a terminal.
        self.bar = tqdm(
            unit=" seq", disable=None if self.show_progress else True, leave=False, mininterval=0.5
        )

    def progress(self, done: int, total: int, note: str = "") -> None:
        if self.bar is not None and not self.bar.disable:
            self.bar.total = total or None
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(done - self.bar.n)

    @contextmanager
    def open(self) -> Iterator[None]:
        """Meanwhile Ctrl-C and SIGTERM drop the batch under way, and never cut a fold short."""

        def interrupt(number: int, frame: FrameType | None) -> None:
            self.stopped = "interrupted"
            self.terminated |= number == signal.SIGTERM
            if self.drawing:
                self.drawing = False
                raise KeyboardInterrupt

        on_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
        handlers = {number: signal.signal(number, interrupt) for number in numbers}
        try:
            yield
        finally:
            self.runner.close()
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
            if self.bar is not None:
                self.bar.close()
