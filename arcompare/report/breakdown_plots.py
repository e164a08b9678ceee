"""The groups as intervals, and the layers as a heat map."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from arcompare.report.plots import VERMILION, Plot, bar, tidy
from arcompare.report.terminal import printable
from arcompare.results.answer import Answer
from arcompare.results.parts import LayerFigure

_IN_A_BLOCK = re.compile(r"(.*?)\.(\d+)(?:\.(.*))?")
COLOURS = "YlOrBr"


def groups(result: Answer) -> Plot:
    ranked = sorted(result.groups, key=lambda group: -group["tv"])
    plot = Plot(5.6, 1.1 + 0.28 * len(ranked))
    axes = plot.subplots()
    for row, group in enumerate(ranked):
        bar(axes, row, group["tv"], group["low"], group["high"], "o" if group["sequences"] else "")
    names = [printable(group["name"])[:28] for group in ranked]
    axes.set_yticks(range(len(ranked)), names, parse_math=False)
    axes.set(xlabel="total variation distance", ylim=(len(ranked) - 0.5, -0.5))
    axes.set_xlim(left=-0.01 * axes.get_xlim()[1])
    if result.max_group_tv:
        axes.axvline(result.max_group_tv, color=VERMILION, linestyle="--", label="max_group_tv")
        axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    tidy(axes)
    return plot


def layers(result: Answer) -> Plot:
    """A column for each block and a row for each kind of part; below, the parts outside blocks."""
    places = {x["name"]: _IN_A_BLOCK.fullmatch(x["name"]) for x in result.layers}
    cells = {(at[3] or at[1], int(at[2])): x for x in result.layers if (at := places[x["name"]])}
    outside = sorted((x for x in result.layers if not places[x["name"]]), key=lambda x: x["name"])
    kinds, blocks = sorted({kind for kind, _ in cells}), 1 + max((n for _, n in cells), default=0)
    grid = np.full((max(len(kinds), 1), blocks), np.nan)
    for (kind, block), figure in cells.items():
        grid[kinds.index(kind), block] = _value(figure)

    plot = Plot(7.2, 2.0 + 0.3 * len(grid))
    inside, below = plot.subplots(2, 1, height_ratios=[len(grid), 1])
    scale = Normalize(0, max(np.nanmax([0, *map(_value, result.layers)]), 1e-3))
    image = inside.imshow(grid, COLOURS, scale, aspect="auto")
    inside.set_yticks(range(len(kinds)), kinds, parse_math=False)
    inside.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    inside.set_xlabel("block")
    _strip(below, outside, scale)
    plot.colorbar(image, ax=[inside, below], label="distance alone")
    return plot


def _strip(axes: Axes, parts: Sequence[LayerFigure], scale: Normalize) -> None:
    axes.imshow([list(map(_value, parts)) or [np.nan]], COLOURS, scale, aspect="auto")
    names = [part["name"].rpartition(".")[2] for part in parts]
    axes.set_xticks(range(len(parts)), names, parse_math=False)
    axes.set_yticks([0], ["outside the blocks"])


def _value(figure: LayerFigure) -> float:
    """NaN, which is left blank, for a part that the run did not reach."""
    return figure["tv"] if figure["sequences"] or not figure["high"] else np.nan
