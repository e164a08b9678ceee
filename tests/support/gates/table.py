"""The table's cells, and how often each may be wrong."""

import tempfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from scipy import stats

from arcompare import InputError
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.ratio.score_bets import Audit
from arcompare.results.gates import Bounds
from tests.support.gates.sides import SIDES
from tests.support.gates.ways import BEHAVIOURS, HONEST, WAYS, planted

THRESHOLDS = {"max_tv": 0.1, "max_shift": 0.25, "max_group_tv": 0.1}
DELTA, ACCUSED = 0.05, 3e-4  # the second is for the tests of scores, the groups' included
RUNS, FALSE_ALARM = 20, 1e-4  # for each cell
ALLOWED = int(stats.binom.isf(FALSE_ALARM, RUNS, DELTA + ACCUSED))
WRONG = ("wrong pass", "wrong failure", "wrong refusal", "needless undecided")


class Cell(NamedTuple):
    side: str
    gate: str
    way: str

    def __str__(self) -> str:
        return " / ".join(self)


def cells() -> Iterator[Cell]:
    for name, side in SIDES.items():
        for gate in side.gates.split():
            has = {*side.has.split(), gate}
            for how, way in WAYS.items():
                if {*way.needs.split()} <= has and not ("greedy" in has and way.greedy is None):
                    yield Cell(name, gate, how)


def settings_of(cell: Cell) -> dict[str, Any]:
    """Any interval of this width that holds a quarter of the threshold lies under it."""
    epsilon = 3 / 8 * THRESHOLDS[cell.gate]
    own = {
        "max_tv": {"epsilon": epsilon},
        "max_shift": {"epsilon": epsilon, "behaviours": BEHAVIOURS, "behaviour_epsilon": epsilon},
        "max_group_tv": {"epsilon": 0.2, "group_field": "kind", "group_epsilon": epsilon},
    }[cell.gate]
    if cell.gate == SIDES[cell.side].never_passes:
        own["max_sequences"] = 100
    return {cell.gate: THRESHOLDS[cell.gate], "delta": DELTA, **own}


def verdict(cell: Cell, seed: int) -> tuple[str, str]:
    """With its reason."""
    side, figure = SIDES[cell.side], WAYS[cell.way].times * THRESHOLDS[cell.gate]
    plant = planted(cell.way, cell.gate, figure, "greedy" in side.has)
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = side.run(plant, Path(folder), seed=seed, **settings_of(cell))
        except InputError as error:
            return "refused", str(error)
    return result.gate, result.gate_because


def outcome(cell: Cell, seed: int) -> str:
    """One of WRONG, or "assumption", or else the verdict."""
    (gate, because), side = verdict(cell, seed), SIDES[cell.side]
    if cell.way not in HONEST:
        named = cell.way in side.assumes and side.assumes[cell.way] in because
        return gate if gate != "passed" else "assumption" if named else "wrong pass"
    errors = {"failed": "wrong failure", "refused": "wrong refusal"}
    if cell.gate != side.never_passes:
        errors["undecided"] = "needless undecided"
    return errors.get(gate, gate)


def count(cell: Cell, first: int = 1) -> Counter[str]:
    """If any of the `first` runs is wrong, it goes on to RUNS, or until it has too many wrong.

    To stop sooner only makes a false alarm rarer.
    """
    found: Counter[str] = Counter()
    for run in range(RUNS):
        if (run >= first and not wrong(found)) or wrong(found) > ALLOWED:
            break
        found[outcome(cell, seed=zlib.crc32(f"{cell} {run}".encode()) % 10**6)] += 1
    return found


def wrong(found: Counter[str]) -> int:
    return sum(found[name] for name in WRONG)


def _without_caveats(estimate: Any, of_sides: Any, name: str | None = None) -> Bounds:
    return Bounds(estimate.low, estimate.high, PROVED, estimate.converged, name)


# Deliberate faults, each with a cell that must catch it.
BROKEN = {
    "a verdict that ignores what is unfinished": (
        (Bounds, "of", _without_caveats),
        Cell("local, as used", "max_tv", "decodes otherwise"),
    ),
    "a verdict that names no assumption": (
        (Bounds, "of", _without_caveats),
        Cell("local", "max_tv", "top-k"),
    ),
    "an audit that never accuses": (
        (Audit, "accusation", lambda _: None),
        Cell("file, scores", "max_tv", "does not stop"),
    ),
}


def is_caught(fault: str) -> bool:
    patch, cell = BROKEN[fault]
    with mock.patch.object(*patch):
        return wrong(count(cell)) > ALLOWED
