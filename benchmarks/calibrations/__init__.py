"""Further cases of the calibration. Each file here has a dict `CASES`, and is found by itself.

A case is a `tests.support.cases.Case`, which goes through `compare`, or a `Check`, which runs
anything that makes claims. `python -m benchmarks.calibrate FILE` runs one file's cases.
"""

import importlib
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from tests.support import cases


@dataclass(frozen=True)
class Check:
    """A run misses if any of its `claims` does not hold the matching one of the `truths`."""

    claims: Callable[[int], Sequence[cases.Claim]]  # of the run with this seed
    truths: Callable[[], Sequence[float]]
    delta: float = 0.05
    cost: int = 1  # it gets 1,000 runs over this, and in `make test` 20 over this


@cache
def every_case() -> dict[str, tuple[str, cases.Case | Check]]:
    """By its name, each case's file and the case."""
    found = {name: ("cases", case) for name, case in cases.CASES.items()}
    for file in pkgutil.iter_modules(__path__):
        for name, case in importlib.import_module(f"{__name__}.{file.name}").CASES.items():
            assert name not in found, f"two cases are named {name!r}"
            found[name] = file.name, case
    return found
