"""The looks of a training run as one table and one plot."""

import csv
import io
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from arcompare.oracles.walk import Floats
from arcompare.report import wording
from arcompare.report.plots import BLUE, SIZE, VERMILION, Plot, tidy
from arcompare.report.terminal import columns
from arcompare.results.parts import HalfLife
from arcompare.system.files import replace_file
from arcompare.training.looks import Look

MOST_NAMED = 9  # groups in the plot
MOST_MARKED = 40  # looks; more would hide the line under their markers
IN_ASCII = str.maketrans({"≥": ">=", "≤": "<=", "±": "+-", "–": "-", "−": "-"})


def table(looks: Sequence[Look], delta: float) -> str:
    rows = list(map(_cells, looks))
    names = [name for name in rows[-1] if any(row.get(name) for row in rows)]
    lines = columns([names, *([row.get(name, "") for name in names] for row in rows)])
    # A run that was resumed with more steps than it first had can spend more than its δ.
    risk = max(delta, sum(look["delta"] for look in looks))
    confidence = math.floor(1e6 * (1 - risk) + 1e-6) / 1e4
    lines.append(
        f"The distances are over {wording.count(looks[-1]['length'], 'token')}, and their "
        f"intervals all hold together at {max(confidence, 0):g}% confidence."
    )
    if floor := max(look["rounding_floor"] or 0 for look in looks):
        lines.append(wording.rounding_remark(floor))
    return "\n".join(lines)


def show(text: str) -> None:
    """In ASCII, where the stream's encoding lacks a character."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        text = text.translate(IN_ASCII).encode("ascii", "replace").decode()
    print(f"\n{text}", flush=True)  # the Trainer's progress bar has not ended its line


def _cells(look: Look) -> dict[str, str]:
    life = HalfLife(value=look["half_life"], low=look["half_life_low"], high=look["half_life_high"])
    value, bounds = wording.half_life_within(life, look["length"])
    return {
        "step": f"{look['step']:,}",
        "distance": f"{look['tv']:.3f}",
        "interval": wording.interval(look["low"], look["high"], 3),
        "half-life": f"{value} ({bounds})" if bounds else value,
        **{f"{key.removeprefix('shift_')} shift": _shift(look, key) for key in _shifts(look)},
        **{f"in {name}": _group(look, f"group_{name}") for name in _groups(look)},
        "KL per token": _at_least(look["kl"]),
        "KL on the text": _at_least(look.get("text_kl")),
        "sequences": f"{look['sequences']:,}",
        "gate": look["gate"] or "",
    }


def _shifts(look: Look) -> list[str]:
    return [key for key in look if key.startswith("shift_") and f"{key}_low" in look]


def _shift(look: Look, key: str) -> str:
    return wording.shift_within(look[key], look[f"{key}_low"], look[f"{key}_high"])


def _groups(look: Look) -> list[str]:
    keys = (key for key in look if key.startswith("group_") and f"{key}_low" in look)
    return [key.removeprefix("group_") for key in keys]


def _group(look: Look, key: str) -> str:
    value = "?" if look[key] is None else f"{look[key]:.2f}"
    return f"{value} ({wording.interval(look[f'{key}_low'], look[f'{key}_high'], 2)})"


def _at_least(kl: float | None) -> str:
    return "" if kl is None else f"≥ {wording.number(kl)}"


def plot(looks: Sequence[Look], max_tv: float | None) -> Plot:
    """The distance and KL by step, with the half-life between them if it was ever reached."""
    halved = any(look["half_life"] for look in looks)
    figure = Plot(0.8 * SIZE[0] * (2 + halved), SIZE[1])
    distance, *between, kl = figure.subplots(1, 2 + halved, sharex=True)

    _line(distance, looks, "tv", "total variation distance")
    _band(distance, *_columns(looks, "step", "low", "high"))
    named = _groups(looks[-1])[:MOST_NAMED]
    for number, name in enumerate(named, 1):
        line = _columns(looks, "step", f"group_{name}")
        distance.plot(*line, color=f"C{number}", linewidth=1, label=name.replace("$", r"\$"))
    if max_tv:
        distance.axhline(max_tv, color=VERMILION, linestyle="--", label="max_tv")
    if max_tv or named:
        distance.legend(frameon=False)
    for axes in between:
        _half_lives(axes, looks)
    _line(kl, looks, "kl", "KL per token, at least")
    for axes in figure.axes:
        axes.update_datalim([(0, 0)])
        axes.autoscale_view()
        axes.set(xlabel="training step", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        tidy(axes)
    return figure


def _half_lives(axes: Axes, looks: Sequence[Look]) -> None:
    """One that lies past the length is an arrow at the length."""
    step, value, low, high, length = _columns(
        looks, "step", "half_life", "half_life_low", "half_life_high", "length"
    )
    _line(axes, looks, "half_life", "half-life in tokens")
    _band(axes, step, low, np.fmin(high, length))
    if (past := np.isnan(value)).any():
        label = f"more than {length[0]:,.0f}"
        axes.plot(step[past], length[past], "^", color=BLUE, markersize=5, label=label)
        axes.legend(frameon=False)


def _band(axes: Axes, step: Floats, low: Floats, high: Floats) -> None:
    axes.fill_between(step, low, high, color=BLUE, alpha=0.2, linewidth=0)
    if len(step) <= MOST_MARKED:  # a single look has no band
        axes.vlines(step, low, high, color=BLUE, linewidth=0.8)


def _line(axes: Axes, looks: Sequence[Look], key: str, label: str) -> None:
    marker = "o" if len(looks) <= MOST_MARKED else ""
    axes.plot(*_columns(looks, "step", key), color=BLUE, marker=marker, markersize=4)
    axes.set_ylabel(label)


def _columns(looks: Sequence[Look], *keys: str) -> Floats:
    """With NaN for None."""
    return np.array([[look.get(key) for look in looks] for key in keys], float)


def save(looks: Sequence[Look], max_tv: float | None, folder: Path, name: str) -> None:
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(key for look in looks for key in look)))
    writer.writeheader()
    writer.writerows(looks)
    replace_file(folder / f"{name}.csv", buffer.getvalue())
    replace_file(folder / f"{name}.png", plot(looks, max_tv).render("png"))
