"""Plots of results. They use no pyplot, so they need no display and keep no global state."""

import io
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from arcompare.report import wording
from arcompare.report.terminal import printable
from arcompare.results.answer import Answer
from arcompare.results.parts import LayerFigure

BLUE, VERMILION, GREY = "#0072b2", "#d55e00", "#666666"  # from Okabe and Ito's palette
SIZE = (4.8, 3.0)  # inches; text stays readable at a phone's width

_IN_A_BLOCK = re.compile(r"(.*?)\.(\d+)(?:\.(.*))?")
HEAT = "YlOrBr"


class Plot(Figure):
    """A figure that shows itself in Jupyter even if pyplot was never imported."""

    def __init__(self, width: float, height: float):
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        return self.render("png")

    def render(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        metadata = dict.fromkeys(("Date", "Creator", "Format", "Type")) if kind == "svg" else None
        self.savefig(buffer, format=kind, dpi=130, metadata=metadata)
        return buffer.getvalue()


def overview(result: Answer) -> Plot:
    return panels(result, [draw_curve, draw_convergence] if result.history else [draw_curve])


def panels(result: Answer, draws: Sequence[Callable[[Axes, Answer], None]]) -> Plot:
    plot = Plot(SIZE[0] * len(draws), SIZE[1])
    for draw, axes in zip(draws, plot.subplots(1, len(draws), squeeze=False)[0], strict=True):
        draw(axes, result)
    return plot


def draw_curve(axes: Axes, result: Answer) -> None:
    last = {"length": result.length, "tv": result.tv, "low": result.low, "high": result.high}
    _band(axes, result.curve or [last], "length", result)
    axes.set(xlabel=f"length in {wording.unit(result)}s", xlim=(0, result.length * 1.04))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    highest = max(result.high, result.max_tv or 0, *(point["high"] for point in result.curve))
    top = min(1.0, max(highest, 1e-3) * 1.1)
    axes.set_ylim(-0.02 * top, 1.02 * top)
    if top > 0.5:
        axes.axhline(0.5, color=GREY, linewidth=0.8, linestyle=":")
    if (life := result.half_life) and (value := life["value"]):
        errors = [[value - life["low"]], [(life["high"] or result.length) - value]]
        axes.errorbar(value, 0.5, xerr=errors, fmt="D", color=VERMILION, capsize=3, markersize=4)
        right = value < 0.7 * result.length
        axes.annotate(
            "half-life",
            (life["high"] or value if right else life["low"], 0.5),
            (6, -12) if right else (-6, 5),
            textcoords="offset points",
            ha="left" if right else "right",
            color=VERMILION,
        )


def draw_convergence(axes: Axes, result: Answer) -> None:
    _band(axes, result.history, "sequences", result)
    axes.set(xlabel="sequences drawn", xscale="log", ylim=(-0.02, 1.02))


def intervals(labels: Sequence[str], results: Sequence[Answer], title: str) -> Plot:
    """One row for each result, with its half-life beside it if any has reached ½."""
    halved = any(r.half_life and r.half_life["value"] for r in results)
    halved &= len({r.unit for r in results}) == 1  # bytes and tokens share no axis
    plot = Plot(8.4 if halved else 6.4, 1.2 + 0.32 * len(results))
    axes, *beside = plot.subplots(1, 1 + halved, sharey=True, squeeze=False)[0]
    for row, result in enumerate(results):
        _bar(axes, row, result.tv, result.low, result.high)
    axes.set_title(title, fontsize=10, loc="left", parse_math=False)
    spans = {wording.span(result) for result in results}
    over = f" over {spans.pop()}" if len(spans) == 1 else ""
    _label_rows(axes, labels, f"total variation distance{over}")
    for threshold in {r.max_tv for r in results if r.max_tv}:
        axes.axvline(threshold, color=VERMILION, linestyle="--")
    for other in beside:
        _half_lives(other, results)
    return plot


def _half_lives(axes: Axes, results: Sequence[Answer]) -> None:
    """One that lies past the length is an arrow at the length."""
    for row, result in enumerate(results):
        if life := result.half_life:
            value, high = life["value"] or result.length, life["high"] or result.length
            _bar(axes, row, value, life["low"], high, "o" if life["value"] else ">")
    axes.set_xlabel(f"half-life in {results[0].unit} (longer is closer)")
    axes.set_xlim(left=0)
    tidy(axes)


def groups(result: Answer) -> Plot:
    ranked = sorted(result.groups, key=lambda group: -group["tv"])
    plot = Plot(5.6, 1.1 + 0.28 * len(ranked))
    axes = plot.subplots()
    for row, group in enumerate(ranked):
        _bar(axes, row, group["tv"], group["low"], group["high"], "o" if group["sequences"] else "")
    names = [printable(group["name"])[:28] for group in ranked]
    _label_rows(axes, names, "total variation distance")
    if result.max_group_tv:
        axes.axvline(result.max_group_tv, color=VERMILION, linestyle="--", label="max_group_tv")
        axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    return plot


def layers(result: Answer) -> Plot:
    """A column for each block and a row for each kind of part; below, the parts outside blocks."""
    matches = {x["name"]: _IN_A_BLOCK.fullmatch(x["name"]) for x in result.layers}
    cells = {(at[3] or at[1], int(at[2])): x for x in result.layers if (at := matches[x["name"]])}
    outside = sorted((x for x in result.layers if not matches[x["name"]]), key=lambda x: x["name"])
    kinds, blocks = sorted({kind for kind, _ in cells}), 1 + max((n for _, n in cells), default=0)
    grid = np.full((max(len(kinds), 1), blocks), np.nan)
    for (kind, block), figure in cells.items():
        grid[kinds.index(kind), block] = _value(figure)

    plot = Plot(7.2, 2.0 + 0.3 * len(grid))
    inside, below = plot.subplots(2, 1, height_ratios=[len(grid), 1])
    scale = Normalize(0, max(np.nanmax([0, *map(_value, result.layers)]), 1e-3))
    image = inside.imshow(grid, HEAT, scale, aspect="auto")
    inside.set_yticks(range(len(kinds)), kinds, parse_math=False)
    inside.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    inside.set_xlabel("block")
    _strip(below, outside, scale)
    plot.colorbar(image, ax=[inside, below], label="distance alone")
    return plot


def _strip(axes: Axes, parts: Sequence[LayerFigure], scale: Normalize) -> None:
    axes.imshow([list(map(_value, parts)) or [np.nan]], HEAT, scale, aspect="auto")
    names = [part["name"].rpartition(".")[2] for part in parts]
    axes.set_xticks(range(len(parts)), names, parse_math=False)
    axes.set_yticks([0], ["outside the blocks"])


def _value(figure: LayerFigure) -> float:
    """NaN, which is left blank, for a part that the run did not reach."""
    return figure["tv"] if figure["sequences"] or not figure["high"] else np.nan


def _label_rows(axes: Axes, names: Sequence[str], xlabel: str) -> None:
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set(xlabel=xlabel, ylim=(len(names) - 0.5, -0.5))
    axes.set_xlim(left=-0.01 * axes.get_xlim()[1])
    tidy(axes)


def _bar(axes: Axes, row: int, value: float, low: float, high: float, marker: str = "o") -> None:
    errors = [[max(value - low, 0)], [max(high - value, 0)]]
    axes.errorbar(value, row, xerr=errors, fmt=marker, color=BLUE, capsize=3, markersize=5)


def _band(axes: Axes, points: Sequence[Mapping[str, Any]], along: str, result: Answer) -> None:
    x, tv, low, high = ([point[key] for point in points] for key in (along, "tv", "low", "high"))
    axes.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, tv, color=BLUE)
    errors = [[tv[-1] - low[-1]], [high[-1] - tv[-1]]]
    axes.errorbar(x[-1], tv[-1], errors, fmt="o", color=BLUE, capsize=3, markersize=4)
    if result.max_tv:
        axes.axhline(result.max_tv, color=VERMILION, linestyle="--", label="max_tv")
        axes.legend(frameon=False)
    axes.set_ylabel("total variation distance")
    tidy(axes)


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
