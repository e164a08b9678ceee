"""The paper's table: STS and CMSGen on its six formulas.

    python -m benchmarks.sat CHECKOUT [FORMULA ...]

CHECKOUT is a copy of github.com/RafaelTupynamba/quicksampler. Each sampler is first checked for
independent draws. Then it is set against the uniform distribution, or against the other sampler if
the formula cannot be counted.
"""

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from arcompare import Oracle, compare
from arcompare.oracles.walk import Ids
from benchmarks import cmsgen, independence, sts
from benchmarks.common import print_table
from benchmarks.formulas import Formula, Uniform
from tests.support.sandwich_cost import PAPER

SAMPLERS = {"STS": sts.sampler, "CMSGen": cmsgen.sampler}
CHECKED_PREFIXES = 4

# The samples and seconds of DistEstimate, from the table of Kumar, Meel and Pote.
PUBLISHED = {
    "V3/s1196a_3_2": {"STS": (1.8e9, 4.1e5), "CMSGen": (1.9e9, 5.3e5)},
    "53.sk_4_32": {"STS": (1.7e9, 2.5e5), "CMSGen": (1.9e9, 1.6e6)},
    "27.sk_3_32": {"STS": (1.7e9, 1.9e5), "CMSGen": (1.9e9, 1.0e6)},
    "V7/s1196a_7_4": {"STS": (1.8e9, 4.6e5), "CMSGen": (1.9e9, 5.5e5)},
    "V15/s420_15_7": {"STS": (2.1e9, 4.2e5), "CMSGen": (2.3e9, 4.0e5)},
    "111.sk_2_36": {"STS": (2.2e9, 3.5e5), "CMSGen": (8.3e8, 6.6e5)},
}
HEADER = ["formula", "n", "solutions", "sampler", "against", "distance", "draws", "CPU seconds"]
HEADER += ["the paper's draws", "the paper's seconds"]


def open_prefixes(formula: Formula, rng: Generator) -> list[Ids]:
    """Some prefixes, spread along a random solution, after which either bit is possible."""
    tree, prefix, found = sts.SearchTree(formula), (), []
    for level in range(len(formula.variables)):
        possible = np.flatnonzero(tree.children(np.array([tree.find(prefix)]), level) != sts.DEAD)
        if len(possible) == 2:
            found.append(prefix)
        prefix = (*prefix, int(rng.choice(possible)))
    return found[:: max(len(found) // CHECKED_PREFIXES, 1)][:CHECKED_PREFIXES] or [()]


def check_independence(name: str, formula: Formula, seed: int) -> None:
    rng = np.random.default_rng(seed)
    prefixes = open_prefixes(formula, rng)
    for label, sampler in SAMPLERS.items():
        if found := independence.faults(sampler(formula), prefixes, rng):
            raise SystemExit(f"{label} on {name} cannot be measured: {'; '.join(found)}")
        print(f"{label} on {name}: no sign of dependent draws", file=sys.stderr)


def measure(reference: Oracle, candidate: Oracle, **settings: Any) -> list[str]:
    """The distance, the draws and the CPU seconds."""
    began = time.process_time()
    result = compare(reference, candidate, **PAPER, **settings)
    seconds = time.process_time() - began
    cut = "" if result.converged else f", stopped by {result.stopped}"
    distance = f"{result.low:.2f} to {result.high:.2f}{cut}"
    return [distance, f"{result.queries:.1e}", f"{seconds:.1f}"]


def rows(
    name: str, formula: Formula, count_seconds: float, seed: int, max_seconds: float | None
) -> Iterator[list[object]]:
    solutions, size = formula.count_within(count_seconds), len(formula.variables)
    if solutions == 0:
        raise SystemExit(f"{name} has no solution")
    # Reducing can only add solutions, so an equal count shows that they are the same.
    if solutions and formula.reduced.count() != solutions:
        raise SystemExit(f"reducing {name} changed its solutions")
    check_independence(name, formula, seed)

    settings = {"length": size, "seed": seed, "max_seconds": max_seconds}
    start = [Path(name).name, size, f"{solutions:.1e}" if solutions else "not counted"]
    if solutions is None:
        figures = measure(*(sampler(formula) for sampler in SAMPLERS.values()), **settings)
        yield [*start, *SAMPLERS, *figures, "", ""]
        return
    for label, sampler in SAMPLERS.items():
        figures = measure(Uniform(formula), sampler(formula), **settings)
        yield [*start, label, "uniform", *figures, *(f"{x:.1e}" for x in PUBLISHED[name][label])]


def main(arguments: Sequence[str]) -> None:
    names = {Path(name).name: name for name in PUBLISHED}
    parser = argparse.ArgumentParser("python -m benchmarks.sat")
    parser.add_argument("checkout", type=Path, help="of RafaelTupynamba/quicksampler")
    parser.add_argument("formulas", nargs="*", help=f"some of {', '.join(names)}")
    parser.add_argument("--count-seconds", type=float, default=60, help="to count a formula")
    parser.add_argument("--max-seconds", type=float, help="for each comparison")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_intermixed_args(arguments)
    if unknown := sorted({*given.formulas} - {*names}):
        parser.error(f"the paper has no formula {unknown[0]}; it has {', '.join(names)}")
    chosen = [names[short] for short in given.formulas or names]
    paths = {name: given.checkout / "Benchmarks" / f"{name}.cnf" for name in chosen}
    if missing := [path for path in paths.values() if not path.is_file()]:
        parser.error(f"{missing[0]} is missing; name a checkout of RafaelTupynamba/quicksampler")

    table = []
    for name, path in paths.items():
        formula = Formula.read(path)
        for row in rows(name, formula, given.count_seconds, given.seed, given.max_seconds):
            print(*row, sep="  ", file=sys.stderr)
            table.append(row)
    print_table(HEADER, table)


if __name__ == "__main__":
    main(sys.argv[1:])
