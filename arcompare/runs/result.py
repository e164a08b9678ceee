"""The answer as users hold it, with the ways to store and show it, and its exit code."""

import logging
import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from arcompare.report.terminal import summary
from arcompare.results.answer import RESULT, Answer, read_answer, write_answer
from arcompare.system.files import replace_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("arcompare")

REPORT = "report.html"
DONE, FAILED, BAD_INPUT, GATE_FAILED, GATE_UNDECIDED, INTERRUPTED = 0, 1, 2, 3, 4, 130
WORST_FIRST = (INTERRUPTED, BAD_INPUT, FAILED, GATE_FAILED, GATE_UNDECIDED, DONE)
BY_ENDING = {"interrupted": INTERRUPTED, "failed": FAILED}
BY_GATE = {"failed": GATE_FAILED, "undecided": GATE_UNDECIDED}


class Result(Answer):
    """The true distance lies in [low, high] with probability at least 1 − delta, always.

    When `converged`, `tv` is within `epsilon` of both ends.
    docs/reference/results.md describes each field.
    """

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json and report.html."""
        from arcompare.report.html import page  # matplotlib is slow to import

        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        write_answer(self, folder / RESULT)
        replace_file(folder / REPORT, page(self))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        """From an output folder, or its result.json."""
        path = Path(folder).expanduser()
        return read_answer(cls, path / RESULT if path.is_dir() else path)

    def plot(self) -> "Figure":
        """The distance against length with its band, and how the interval closed in."""
        from arcompare.report.plots import overview

        return overview(self)

    def __str__(self) -> str:
        return summary(self)

    def __repr__(self) -> str:
        shown = ("tv", "low", "high", "converged", "estimator", "length", "sequences")
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def _repr_html_(self) -> str:
        from arcompare.report.html import fragment

        return fragment(self)


def delivered(
    result: Result, output: str | os.PathLike[str] | None, said: Collection[str]
) -> Result:
    """Saved, with the notices logged that were not `said` yet. A full disk loses no answer."""
    if output:
        try:
            result.save(output)
        except OSError as error:
            failure = f"cannot write to {output}: {error.strerror}"
            result = replace(result, stopped="failed", notices=[*result.notices, failure])
    for notice in result.notices:
        if notice not in said:
            log.warning(notice)
    return result


def exit_code(result: Answer) -> int:
    return BY_ENDING.get(result.stopped) or BY_GATE.get(result.gate or "", DONE)


def worst(codes: Iterable[int]) -> int:
    return min(codes, key=WORST_FIRST.index)
