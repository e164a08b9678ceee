"""Several results as one table and one plot."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from arcompare.report import plots, wording
from arcompare.report.terminal import columns, printable
from arcompare.results.answer import Answer
from arcompare.results.parts import TokenFigures
from arcompare.system.files import replace_file

FIELDS = ("tv", "low", "high", "converged", "gate", "estimator", "length", "sequences", "seconds")


class Row(NamedTuple):
    swept: Mapping[str, str]
    result: Answer
    folder: str


def label(swept: Mapping[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in swept.items())


def ranked(rows: Sequence[Row]) -> list[Row]:
    """Where a distance is near 1 and so tells little, the longest half-life comes first."""
    near_one = any(wording.saturated(row.result) and row.result.half_life for row in rows)
    if not near_one or len({row.result.unit for row in rows}) > 1:
        return list(rows)

    def closeness(row: Row) -> tuple[float, float]:
        life = row.result.half_life
        return (life["value"] or math.inf) if life else 0, -row.result.tv

    return sorted(rows, key=closeness, reverse=True)


def table(rows: Sequence[Row]) -> str:
    cells = [_cells(row) for row in ranked(rows)]
    names = list(dict.fromkeys(name for row in cells for name in row if name))
    if all(row.result.unit == "tokens" for row in rows) and "unit" not in rows[0].swept:
        names.remove("unit")
    shown = [name for name in [*names, ""] if any(row.get(name) for row in cells)]
    lines = [shown, *([row.get(name, "") for name in shown] for row in cells)]
    return "\n".join(columns([list(map(printable, line)) for line in lines]))


def _cells(row: Row) -> dict[str, str]:
    result, figures = row.result, row.result.token_figures
    ending = "" if result.converged else f"stopped by {result.stopped}"
    return {
        **row.swept,
        "distance": wording.headline(result)[0],
        "interval": wording.interval(result.low, result.high, wording.decimals(result)),
        "half-life": wording.half_life_cell(result.half_life, result.length),
        "unit": result.unit,
        **{f"{one['name']} shift": wording.shift(one) for one in result.behaviours},
        "KL per token": _shown_kl(figures),
        "top-1": f"{figures['top1_agreement']['value']:.1%}" if figures else "",
        "KL on the text": _shown_kl(result.text_figures),
        "sequences": f"{result.sequences:,}",
        "": f"gate {result.gate}" if result.gate else ending,
    }


def save(rows: Sequence[Row], folder: Path) -> tuple[Path, Path]:
    """The file keeps the order of the jobs, and the plot has that of the table."""
    records, order = [_record(row) for row in rows], ranked(rows)
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(key for one in records for key in one)))
    writer.writeheader()
    writer.writerows(records)
    names = [printable(", ".join(row.swept.values()) or row.result.candidate) for row in order]
    labels = [name if len(name) <= 40 else f"…{name[-39:]}" for name in names]
    plot = plots.intervals(labels, [row.result for row in order], ", ".join(rows[0].swept))
    replace_file(folder / "sweep.csv", buffer.getvalue())
    replace_file(folder / "sweep.png", plot.render("png"))
    return folder / "sweep.csv", folder / "sweep.png"


def _record(row: Row) -> dict[str, object]:
    result, figures = row.result, row.result.token_figures
    life = result.half_life
    record: dict[str, object] = {key: _inert(value) for key, value in row.swept.items()}
    record |= {name: getattr(result, name) for name in FIELDS if name not in record}
    record |= {
        "kl_per_token": mean_kl(figures),
        "top1_agreement": figures and figures["top1_agreement"]["value"],
        "folder": row.folder,
        "half_life": life and life["value"],
        "half_life_low": life and life["low"],
        "half_life_high": life and life["high"],
        "unit": result.unit,
    }
    if result.text_figures:
        record["text_kl_per_token"] = mean_kl(result.text_figures)
    for one in result.behaviours:
        name = f"shift_{printable(one['name'])}"
        record |= {name: one["shift"], f"{name}_low": one["low"], f"{name}_high": one["high"]}
    return record


def mean_kl(figures: TokenFigures | None) -> float | None:
    kl = figures and figures["kl_reference_candidate"]
    return kl["mean"]["value"] if kl else None


def _shown_kl(figures: TokenFigures | None) -> str:
    if not figures or (kl := mean_kl(figures)) is None:
        return ""
    return "≥ " * figures.get("lumped", False) + wording.number(kl)


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
