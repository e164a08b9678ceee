"""Several results as one table and one plot."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from arcompare.report import plots, wording
from arcompare.report.terminal import columns, printable
from arcompare.results.answer import Answer
from arcompare.results.parts import TokenFigures
from arcompare.system.files import replace_file

FIELDS = ("tv", "low", "high", "converged", "gate", "estimator", "length", "sequences", "seconds")


class Finished(NamedTuple):
    """A job of a sweep, and a row of its table."""

    swept: Mapping[str, str]
    result: Answer
    folder: str


def label(swept: Mapping[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in swept.items())


def ranked(rows: Sequence[Finished]) -> list[Finished]:
    """Where a distance is near 1 and so tells little, the longest half-life comes first."""
    near_one = any(wording.saturated(row.result) and row.result.half_life for row in rows)
    if not near_one or len({row.result.unit for row in rows}) > 1:
        return list(rows)

    def closeness(row: Finished) -> tuple[float, float]:
        life = row.result.half_life
        return (life["value"] or math.inf) if life else 0, -row.result.tv

    return sorted(rows, key=closeness, reverse=True)


def table(rows: Sequence[Finished]) -> str:
    cells = [_cells(row) for row in ranked(rows)]
    names = list(dict.fromkeys(name for row in cells for name in row if name))
    if all(row.result.unit == "tokens" for row in rows) and "unit" not in rows[0].swept:
        names.remove("unit")
    shown = [name for name in [*names, ""] if any(row.get(name) for row in cells)]
    lines = [shown, *([row.get(name, "") for name in shown] for row in cells)]
    reasons = (
        f"{label(row.swept)}: {line}"
        for row in ranked(rows)
        for line in (row.result.gate_because or "").splitlines()
    )
    return "\n".join([*columns(lines), *map(printable, reasons)])


def _cells(row: Finished) -> dict[str, str]:
    result, figures = row.result, row.result.token_figures
    ending = "" if result.converged else f"stopped by {result.stopped}"
    shifts = {
        f"{one['name']} shift": wording.shift(one["shift"], one["low"], one["high"])
        for one in result.behaviours
    }
    return {
        **row.swept,
        "distance": wording.headline(result)[0],
        "interval": wording.interval(result.low, result.high, wording.decimals(result)),
        "half-life": wording.half_life_cell(result.half_life, result.length),
        "unit": result.unit,
        **shifts,
        "KL per token": _shown_kl(figures),
        "top-1": f"{figures['top1_agreement']['value']:.1%}" if figures else "",
        "KL on the text": _shown_kl(result.text_figures),
        "sequences": f"{result.sequences:,}",
        "": f"gate {result.gate}" if result.gate else ending,
    }


def save(rows: Sequence[Finished], folder: Path) -> tuple[Path, Path]:
    """The file keeps the order of the jobs, and the plot has that of the table."""
    order = ranked(rows)
    names = [printable(", ".join(row.swept.values()) or row.result.candidate) for row in order]
    labels = [name if len(name) <= 40 else f"…{name[-39:]}" for name in names]
    plot = plots.intervals(labels, [row.result for row in order], ", ".join(rows[0].swept))
    replace_file(folder / "sweep.csv", as_csv([_record(row) for row in rows]))
    replace_file(folder / "sweep.png", plot.render("png"))
    return folder / "sweep.csv", folder / "sweep.png"


def as_csv(records: Sequence[Mapping[str, object]]) -> str:
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(key for one in records for key in one)))
    writer.writeheader()
    writer.writerows(records)
    return buffer.getvalue()


def _record(row: Finished) -> dict[str, object]:
    result, figures = row.result, row.result.token_figures
    record: dict[str, object] = {key: _inert(value) for key, value in row.swept.items()}
    record |= {name: getattr(result, name) for name in FIELDS if name not in record}
    record |= {
        "kl_per_token": mean_kl(figures),
        "top1_agreement": figures and figures["top1_agreement"]["value"],
        "folder": row.folder,
        **flat("half_life", result.half_life),
        "unit": result.unit,
    }
    if result.text_figures:
        record["text_kl_per_token"] = mean_kl(result.text_figures)
    for one in result.behaviours:
        record |= flat(f"shift_{one['name']}", one, "shift")
    if result.gate_because:
        record["gate_because"] = " ".join(result.gate_because.splitlines())
    return record


def flat(name: str, figure: Any, value: str = "value") -> dict[str, float | None]:
    """A figure and its interval as three columns."""
    keys = {name: value, f"{name}_low": "low", f"{name}_high": "high"}
    return {printable(column): figure and figure[key] for column, key in keys.items()}


def mean_kl(figures: TokenFigures | None) -> float | None:
    kl = figures and figures["kl_reference_candidate"]
    return kl["mean"]["value"] if kl else None


def _shown_kl(figures: TokenFigures | None) -> str:
    if not figures or (kl := mean_kl(figures)) is None:
        return ""
    return f"≥ {wording.number(kl)}" if figures.get("lumped") else wording.number(kl)


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
