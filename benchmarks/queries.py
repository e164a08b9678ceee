"""The paper's figure: queries against n on binary Markov chains, and `sandwich` at n = 35.

python -m benchmarks.queries docs/reference/queries.png
"""

import sys
from collections.abc import Sequence

import numpy as np

from arcompare import compare
from arcompare.estimators.paper.histogram import samples_needed
from arcompare.report.plots import BLUE, GREY, VERMILION, Plot
from benchmarks.common import print_table
from tests.support.sandwich_cost import GAPS, PAPER, chains, sandwich_draws

SIZES = range(10, 71, 10)


def measure(sizes: Sequence[int], seeds: int) -> list[tuple[int, float, float, float]]:
    """n, and the queries of the baseline, DistEstimate and sandwich."""
    return [
        (
            n,
            float(2 * n * samples_needed(2**n, **PAPER)),
            float(compare(*chains(0, 0.03), length=n, estimator="distestimate", **PAPER).queries),
            float(np.median(sandwich_draws(n, 0.03, seeds, **PAPER))),
        )
        for n in sizes
    ]


def plot(rows: Sequence[tuple[int, float, float, float]]) -> Plot:
    figure = Plot(6.0, 3.8)
    axes, (n, baseline, simulated, counted) = figure.subplots(), zip(*rows, strict=True)
    axes.plot(n, baseline, ":", color=GREY, label="histogram, calculated")
    axes.plot(n, simulated, "s--", color=VERMILION, mfc="white", label="DistEstimate, simulated")
    axes.plot(n, counted, "o-", color=BLUE, label="sandwich, counted")
    axes.set(xlabel="n", ylabel="next-token queries", yscale="log", title="ε = 0.3, δ = 0.4")
    axes.legend(frameon=False)
    axes.grid(alpha=0.25)
    return figure


def spread(draws: Sequence[int]) -> str:
    return "{:.1e} ({:.1e})".format(*np.quantile(draws, [0.5, 0.9]))


def main(picture: str) -> None:
    rows = measure(SIZES, 9)
    print_table(
        ["n", "histogram, calculated", "DistEstimate, simulated", "sandwich, counted"], rows
    )
    plot(rows).savefig(picture, dpi=110)
    goals = [(45, PAPER), (9, {"epsilon": 0.1, "delta": 0.05})]
    rows_at_35 = [
        [
            f"ε = {goal['epsilon']}, δ = {goal['delta']}, {seeds} runs",
            *(spread(sandwich_draws(35, gap, seeds, **goal)) for gap in GAPS.values()),
        ]
        for seeds, goal in goals
    ]
    print_table(["draws at n = 35: median (90th percentile)", *GAPS], rows_at_35)


if __name__ == "__main__":
    main(sys.argv[1])
