"""How often each kind of interval misses the exact value, and each gate gives a wrong verdict.

    python -m benchmarks.calibrate [ESTIMATOR, FILE, CASE, gates or SIDE ...]

Exits with 1 if a case is wrong more often than δ allows, or if a deliberate fault goes unnoticed.
"""

import logging
import multiprocessing
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy import stats

from arcompare import Result, compare, record
from benchmarks.calibrations import Check, every_case
from benchmarks.common import print_table
from tests.support.cases import ESTIMATORS, Case
from tests.support.gates import table
from tests.support.gates.sides import SIDES

FALSE_ALARM = 1e-4  # for each row
NARROWED = 0.25  # the share of each interval that the deliberate fault keeps
BEFORE_RESUMING = 20  # sequences
# The columns of the gates' table: whether the side is honest, and how a run came out.
OUTCOMES = {x: (False, x) for x in ("failed", "refused", "undecided", "assumption", "wrong pass")}
OUTCOMES |= {f"honest, {x}": (True, x) for x in ("passed", "undecided", *table.WRONG[1:])}


class Row(NamedTuple):
    estimator: str
    case: str
    truth: float
    runs: int
    misses: int
    allowed: int
    narrowed_misses: int


def calibrate(estimator: str, name: str, runs: int) -> Row:
    _, case = every_case()[name]
    check = case if isinstance(case, Check) else through_compare(case, estimator)
    truths = np.array(check.truths())
    value, low, high = np.array([check.claims(seed) for seed in range(runs)]).transpose(2, 0, 1)

    def misses(low: np.ndarray, high: np.ndarray) -> int:
        return int(((truths < low - 1e-6) | (truths > high + 1e-6)).any(1).sum())

    with np.errstate(invalid="ignore"):  # a half-life may be infinite
        narrowed = misses(value - NARROWED * (value - low), value + NARROWED * (high - value))
    allowed = int(stats.binom.isf(FALSE_ALARM, runs, check.delta))
    return Row(estimator, name, float(truths[0]), runs, misses(low, high), allowed, narrowed)


def through_compare(case: Case, estimator: str) -> Check:
    pair, settings = case.pair(), ESTIMATORS[estimator] | case.settings
    if estimator == "histogram" and "prompts" in settings:
        settings |= {"prompts": settings["prompts"][:5], "length": 1}
    truths = case.truths(pair, settings)
    if settings.get("max_tv", 0) is None:
        settings["max_tv"] = truths[0]
    settings = {"estimator": estimator} | settings
    run = resumed if case.resumed else compare
    run = partial(from_recording, run, case.recorded) if case.recorded else run
    return Check(
        lambda seed: case.claims(run(*pair, seed=seed, **settings)),
        lambda: truths,
        settings["delta"],
    )


def resumed(*pair: Any, **settings: Any) -> Result:
    """No reports are written, since their plots would take most of the time."""
    with tempfile.TemporaryDirectory() as output, mock.patch.object(Result, "save"):
        compare(*pair, **settings | {"max_sequences": BEFORE_RESUMING}, output=output)
        return compare(*pair, **settings, output=output)


def from_recording(
    run: Callable[..., Result], sequences: int, reference: Any, candidate: Any, **settings: Any
) -> Result:
    law = {key: settings[key] for key in settings.keys() & {"length", "stop", "top_k", "seed"}}
    with tempfile.TemporaryDirectory() as folder:
        return run(record(reference, folder, sequences=sequences, **law), candidate, **settings)


def plan(ratio_runs: int, other_runs: int) -> list[tuple[str, str, int]]:
    """Cases that cost too much to get one run are left out. A check goes under its file's name."""
    jobs = [
        (estimator, name, (ratio_runs if estimator == "ratio" else other_runs) // case.cost)
        for estimator in ESTIMATORS
        for name, (_, case) in every_case().items()
        if isinstance(case, Case) and estimator in case.estimators
    ]
    jobs += [
        (file, name, ratio_runs // check.cost)
        for name, (file, check) in every_case().items()
        if isinstance(check, Check)
    ]
    return [job for job in jobs if job[2]]


def faults(rows: Sequence[Row]) -> list[str]:
    found = [f"{r.estimator} misses too often: {r.case}" for r in rows if r.misses > r.allowed]
    if not any(row.narrowed_misses > row.allowed for row in rows):
        found.append("narrowed intervals were not caught")
    return found


def set_up_worker() -> None:
    torch.set_num_threads(1)
    logging.getLogger("arcompare").setLevel(logging.ERROR)  # every run would repeat its notices


def of_intervals(pool: Executor, chosen: Sequence[str]) -> list[str]:
    """Prints their table, and gives its faults."""
    jobs = [
        (estimator, name, runs)
        for estimator, name, runs in plan(1000, 200)
        if not chosen or {estimator, name, every_case()[name][0]} & {*chosen}
    ]
    if not jobs:
        return []
    rows = []
    for row in pool.map(calibrate, *zip(*jobs, strict=True)):
        print(*row, sep=" | ", file=sys.stderr, flush=True)
        rows.append(row)
    print_table([name.replace("_", " ") for name in Row._fields], rows)
    return faults(rows)


def of_gates(pool: Executor, chosen: Sequence[str]) -> list[str]:
    """Prints their table, and gives its faults."""
    cells = [x for x in table.cells() if not chosen or {"gates", x.side} & {*chosen}]
    if not cells:
        return []
    caught = pool.map(table.is_caught, table.BROKEN)
    counts = pool.map(table.count, cells, [SIDES[cell.side].runs for cell in cells])
    found, by_side = [], defaultdict(Counter)
    for cell, count in zip(cells, counts, strict=True):
        print(cell, dict(count), sep=" | ", file=sys.stderr, flush=True)
        honest = cell.way in table.HONEST
        by_side[cell.side].update({(honest, outcome): n for outcome, n in count.items()})
        if table.wrong(count) > table.ALLOWED:
            found.append(f"wrong too often: {cell}")
    rows = [[side, *(own[x] for x in OUTCOMES.values())] for side, own in by_side.items()]
    print_table(["side", *OUTCOMES], rows)
    missed = (fault for fault, seen in zip(table.BROKEN, caught, strict=True) if not seen)
    return found + [f"{fault} was not caught" for fault in missed]


def main(chosen: Sequence[str]) -> None:
    known = {"gates", *SIDES, *ESTIMATORS, *every_case(), *(x for x, _ in every_case().values())}
    if unknown := {*chosen} - known:
        raise SystemExit(f"there is nothing named {', '.join(sorted(unknown))}")
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), set_up_worker) as pool:
        found = of_intervals(pool, chosen) + of_gates(pool, chosen)
    if found:
        raise SystemExit("\n".join(found))


if __name__ == "__main__":
    main(sys.argv[1:])
