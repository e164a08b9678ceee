"""The report: one self-contained page, with no scripts and everything from outside escaped."""

import base64
import math
import re
from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from arcompare.report import plots, sides, tables, wording
from arcompare.report.terminal import printable
from arcompare.results.answer import Answer

FULL_SHADE = 3.0  # nats of log-ratio at which a token's colour is near its strongest
_GATE = re.compile(r"Gate [^:]+: (passed|failed|undecided)")
_BREAK = re.compile(r"[ \t\r]*\n")


def page(result: Answer) -> str:
    return _render("page.html", result)


def fragment(result: Answer) -> str:
    """The report's body, styled so that it leaves the rest of a notebook alone."""
    return _render("report.html", result)


def _render(template: str, result: Answer) -> str:
    environment = Environment(
        loader=PackageLoader("arcompare.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shade": _shade, "visible": _visible, "number": wording.number}
    environment.filters |= {"printable": printable, "flowing": _flowing, "verdict": _verdict}
    drawn = {
        "groups": result.groups and plots.groups(result),
        "layers": result.layers and plots.layers(result),
        "curve": len(result.curve) > 1 and plots.panels(result, [plots.draw_curve]),
        "convergence": result.history and plots.panels(result, [plots.draw_convergence]),
    }
    images = {name: _inline(plot) if plot else None for name, plot in drawn.items()}
    return environment.get_template(template).render(
        result=result, wording=wording, sides=sides, tables=tables, zip=zip, **images
    )


def _inline(plot: plots.Plot) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(plot.render('svg')).decode()}"


def _shade(log_ratio: float) -> str:
    """Blue for the reference and orange for the candidate, a colour-blind safe pair."""
    colour = "0,114,178" if log_ratio > 0 else "230,159,0"
    return f"rgba({colour},{0.6 * math.tanh(2 * abs(log_ratio) / FULL_SHADE):.2f})"


def _verdict(remark: str) -> str:
    """The class that sets a gate's line apart from the other remarks."""
    return gate[1] if (gate := _GATE.match(remark)) else ""


def _visible(text: str) -> str:
    return _flowing([text])[0]


def _flowing(pieces: Sequence[str]) -> list[str]:
    """Each line break shows as ↵, and a run of them, be it over many pieces, ends one line."""
    shown, rest = [], "".join(pieces)
    for piece in pieces:
        characters = (
            printable(x) if x != "\n" else "↵" if _BREAK.match(rest, i) else "↵\n"
            for i, x in enumerate(piece, 1)
        )
        shown.append("".join(characters))
        rest = rest[len(piece) :]
    return shown
