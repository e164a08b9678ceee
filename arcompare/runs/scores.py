"""Two columns of log-probabilities to a result, with no model."""

import os
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from arcompare.errors import InputError, within_memory
from arcompare.estimators.caveats import assuming
from arcompare.estimators.choice import ESTIMATORS
from arcompare.estimators.protocols import Estimate, Goal
from arcompare.estimators.rows.scored import (
    Scores,
    copied_rows,
    distance_of_scores,
    likely_shift,
    ratios_are_too_large,
)
from arcompare.execution.folder import OTHERS, RUN
from arcompare.results.answer import RESULT
from arcompare.results.findings import curve_figure, half_life_figure
from arcompare.results.gates import Bounds, together, verdict
from arcompare.results.score_figures import rounding_floor, score_figures
from arcompare.rows.arrays import Names, Row, gather_scores, split_rows
from arcompare.rows.score_files import read_scores
from arcompare.runs.result import Result, delivered
from arcompare.settings.scores import ScoreSettings
from arcompare.system.notices import collecting

# No test on the scores alone can see either.
AS_SCORED = assuming(
    "the sampler drew as it scored, after any temperature, truncation or penalty",
    "the mask does not hide the stop token",
)


def compare_scores(
    drawn: Any,
    other: Any,
    mask: Any = None,
    *,
    length: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.05,
    max_tv: float | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Result:
    """The total variation distance between a sampler and another model, from their scores alone.

    `drawn` holds the log-probability that the sampler gave to each token that it drew, the stop
    token included, and `other` the other model's for the same tokens. Each is [rows, steps], as a
    tensor on any device or an array, or a list of rows. `mask` is 1 at the drawn tokens, and 0 at
    padding and at tool turns. With `length`, only a row's first tokens count.

    The distance lies in the result's [low, high] with probability at least 1 − delta, unless rows
    were picked by their outputs. Bad input raises InputError.
    """
    limits = {"length": length, "epsilon": epsilon, "delta": delta, "max_tv": max_tv}
    settings = ScoreSettings.checked(limits | {"output": output})
    rows = split_rows(drawn, other, [] if mask is None else [mask], Names())
    return _run(rows, Names(), settings, [])


@within_memory("these scores; give fewer rows")
def compare_score_files(settings: ScoreSettings) -> Result:
    paths = [Path(name).expanduser() for name in settings.files]
    with collecting() as notices:  # the rows are read as `_run` takes them
        rows, names = read_scores(paths, settings.drawn, settings.other, settings.mask)
        found = replace(settings, drawn=names.drawn, other=names.other, mask=list(names.masks))
        return _run(rows, names, found, notices)


def _run(rows: Iterable[Row], names: Names, settings: ScoreSettings, notices: list[str]) -> Result:
    began = time.monotonic()
    if settings.output:
        _require_own_folder(Path(settings.output).expanduser())
    scores, sources = gather_scores(rows, names, settings.length)
    _check(scores, sources, names)
    epsilon = settings.epsilon or ESTIMATORS["ratio"][1]
    goal = Goal(epsilon, settings.delta, len(sources), len(scores.drawn), settings.max_tv)
    length = int(scores.counts.max())
    estimate, floor = distance_of_scores(scores, length, goal), rounding_floor(scores)
    result = Result(
        tv=estimate.tv,
        low=estimate.low,
        high=estimate.high,
        epsilon=goal.epsilon,
        delta=goal.delta,
        converged=estimate.converged,
        estimator="rows",
        length=length,
        seed=0,
        sequences=estimate.sequences,
        queries=len(scores.drawn),
        stopped="converged" if estimate.converged else estimate.limit,
        max_tv=goal.max_tv,
        unfinished={} if estimate.converged else {"distance": estimate.limit},
        reference=names.drawn,
        candidate=names.other,
        curve=curve_figure(estimate),
        half_life=half_life_figure(estimate),
        rounding_floor=floor,
        score_figures=score_figures(scores),
        notices=[*notices, *_warnings(scores, estimate, goal, floor), *estimate.notices],
        settings=vars(settings),
        seconds=time.monotonic() - began,
        **together([verdict("max_tv", goal.max_tv, [Bounds.of(estimate, AS_SCORED)])]),
    )
    return delivered(result, settings.output, said=())


def _require_own_folder(path: Path) -> None:
    """The result of earlier scores is written over, and nothing else is."""
    with suppress(InputError):
        if Result.load(path / RESULT).score_figures:
            return
    if found := [name for name in (RUN, *OTHERS) if (path / name).exists()]:
        raise InputError(f"output {path} has a {found[0]} that is not from scores; choose another")


def _check(scores: Scores, sources: Sequence[str], names: Names) -> None:
    if copies := copied_rows(scores):
        first, second = (sources[row] for row in copies)
        raise InputError(
            f"{second} repeats {first}, an output too unlikely to be drawn twice, so the rows are "
            "not independent; leave out copies, and give each request its own seed or none"
        )
    if not ratios_are_too_large(scores):
        return
    if shift := likely_shift(scores):
        raise InputError(
            f"the scores are shifted by one token: {names.other} has each token's a step "
            f"{'later' if shift > 0 else 'earlier'} than {names.drawn}"
        )
    raise InputError(
        f"{names.other} exceeds {names.drawn} more than chance allows: the columns are swapped or "
        "out of step, the sampler's scores come before its temperature or truncation, padding is "
        "not masked, or rows were picked by their outputs"
    )


def _warnings(scores: Scores, estimate: Estimate, goal: Goal, floor: float) -> Iterable[str]:
    if unknown := int((scores.counts == 0).sum()):
        yield (
            f"{unknown:,} of {len(scores.counts):,} rows are empty, failed or wholly masked; they "
            "may hide anything, so they widen the interval"
        )
    if np.array_equal(scores.drawn, scores.other):
        yield "the two columns are equal, which gives 0; see that one is not a copy of the other"
    low, high = estimate.low, estimate.high
    if goal.decides(low, high) and not goal.decides(low - floor, high + floor):
        yield "the gate is decided by less than rounding can move the distance; try a lower length"
