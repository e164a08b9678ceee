"""A look is one comparison during training: its figures, and all looks as a table and a plot.

The figures are flat, as logs and tables want them.
"""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from arcompare.oracles.walk import Floats
from arcompare.report import wording
from arcompare.report.plots import BLUE, SIZE, VERMILION, Plot, tidy
from arcompare.report.sweep import as_csv, flat, mean_kl
from arcompare.report.terminal import columns
from arcompare.results.answer import Answer
from arcompare.results.parts import HalfLife
from arcompare.system.files import replace_file

Look = dict[str, Any]

ABOUT_THE_LOOK = ("step", "length", "delta", "gate", "rounding_floor")

MOST_NAMED = 9  # groups in the plot
MOST_MARKED = 40  # looks; more would hide the line under their markers
IN_ASCII = str.maketrans({"≥": ">=", "≤": "<=", "±": "+-", "–": "-", "−": "-"})


def share_of_delta(step: int, previous: int, last: int) -> float:
    """Steps 0 to `last` have equal shares, and a look takes those since the previous look.

    So the shares add up to at most 1, whichever steps are looked at. Before the first, pass −1.
    """
    return (step - previous) / (max(last, step) + 1)


def look_at(step: int, result: Answer, seconds: float) -> Look:
    look: Look = {"step": step, "tv": result.tv, "low": result.low, "high": result.high}
    look |= flat("half_life", result.half_life)
    look["kl"] = mean_kl(result.token_figures)
    if result.text_figures:
        look["text_kl"] = mean_kl(result.text_figures)
    for one in result.behaviours:
        look |= flat(f"shift_{one['name']}", one, "shift")
    for group in result.groups:
        known = group if group["sequences"] else {**group, "tv": None}
        look |= flat(f"group_{group['name']}", known, "tv")
    look |= {"sequences": result.sequences, "seconds": seconds}
    return look | {name: getattr(result, name) for name in ABOUT_THE_LOOK[1:]}


def to_log(look: Look, name: str) -> dict[str, float]:
    """Loggers take only numbers, so a half-life past the length is left out."""
    return {
        f"{name}/{key}": value
        for key, value in look.items()
        if key not in ABOUT_THE_LOOK and value is not None
    }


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
    return {
        "step": f"{look['step']:,}",
        "distance": f"{look['tv']:z.3f}",
        "interval": wording.interval(look["low"], look["high"], 3),
        "half-life": wording.half_life_cell(life, look["length"]),
        **{f"{name} shift": wording.shift(*x) for name, x in _intervals(look, "shift_").items()},
        **{f"in {name}": _group(*x) for name, x in _intervals(look, "group_").items()},
        "KL per token": _at_least(look["kl"]),
        "KL on the text": _at_least(look.get("text_kl")),
        "sequences": f"{look['sequences']:,}",
        "gate": look["gate"] or "",
    }


def _intervals(look: Look, prefix: str) -> dict[str, tuple[Any, float, float]]:
    """The value and the bounds of each behaviour or group, by its name."""
    keys = (key for key in look if key.startswith(prefix) and f"{key}_low" in look)
    return {x.removeprefix(prefix): (look[x], look[f"{x}_low"], look[f"{x}_high"]) for x in keys}


def _group(tv: float | None, low: float, high: float) -> str:
    value = "?" if tv is None else f"{tv:z.2f}"
    return f"{value} ({wording.interval(low, high, 2)})"


def _at_least(kl: float | None) -> str:
    return "" if kl is None else f"≥ {wording.number(kl)}"


def plot(looks: Sequence[Look], max_tv: float | None) -> Plot:
    """The distance and KL by step, with the half-life between them if it was ever reached."""
    halved = any(look["half_life"] for look in looks)
    figure = Plot(0.8 * SIZE[0] * (2 + halved), SIZE[1])
    distance, *between, kl = figure.subplots(1, 2 + halved, sharex=True)

    _line(distance, looks, "tv", "total variation distance")
    _band(distance, *_columns(looks, "step", "low", "high"))
    named = list(_intervals(looks[-1], "group_"))[:MOST_NAMED]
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
    replace_file(folder / f"{name}.csv", as_csv(looks))
    replace_file(folder / f"{name}.png", plot(looks, max_tv).render("png"))
