"""The two sides as they are run, and what differs: for `arcompare inspect` and for the report."""

import textwrap
from collections.abc import Sequence

from arcompare.oracles.roles import SIDES
from arcompare.report.tables import Rows
from arcompare.report.terminal import WIDTH, columns, printable
from arcompare.results.parts import SideDifference, SideFigure
from arcompare.system.files import in_units

SHOWN_FILES, SHOWN_IDS, SHOWN_CHARACTERS = 4, 96, 600
NEUTRAL = {"top_k": 0, "top_p": 1, "min_p": 0}
NONE_DIFFER = "Their tokenizers, prompts and settings show no difference."
UNSEEN = (
    "An endpoint, or the engine that wrote a file, renders the prompt and draws by itself. Its "
    "prompt, ids, stop and policy are what is expected of it, and were not seen."
)


def facts(side: SideFigure) -> dict[str, str]:
    """By their heading. Those that a side does not tell are empty."""
    held = side["dtype"] and f"{side['dtype']} on {side['device']}"
    size = in_units(side["bytes"]) if side["bytes"] else None
    stops = zip(side["stop"], side["stop_tokens"], strict=True)
    return {
        "files": _some(side["files"], len(side["files"]), SHOWN_FILES, ", "),
        "weights": ", ".join(filter(None, [held, size])),
        "gives": side["access"],
        "first prompt": _middle_cut(side["prompt"]),
        "as ids": _some(side["ids"], side["prompt_tokens"], SHOWN_IDS, " "),
        "stops at": ", ".join(f"{i} {token}".strip() for i, token in stops) or "nothing",
        "policy": _policy(side),
    }


def side_rows(sides: Sequence[SideFigure]) -> Rows:
    first, second = map(facts, sides)
    return [("", *SIDES), *((x, first[x], second[x]) for x in first if first[x] or second[x])]


def difference_rows(differences: Sequence[SideDifference]) -> Rows:
    rows = [
        (x["what"], x["reference"], x["candidate"], "yes" if x["measured"] else "no")
        for x in differences
    ]
    return [("what differs", *SIDES, "measured"), *rows]


def remark(sides: Sequence[SideFigure], differences: Sequence[SideDifference]) -> str:
    if not all(side["seen"] for side in sides):
        return UNSEEN
    return "" if differences else NONE_DIFFER


def as_text(sides: Sequence[SideFigure], differences: Sequence[SideDifference]) -> str:
    blocks = []
    for role, side in zip(SIDES, sides, strict=True):
        lines = [printable(f"{role}: {side['name']}")]
        for heading, fact in facts(side).items():
            lines += textwrap.TextWrapper(WIDTH, f"  {heading:<14}", " " * 16).wrap(printable(fact))
        blocks.append("\n".join(lines))
    if differences:
        blocks.append("\n".join(columns(difference_rows(differences))))
    if last := remark(sides, differences):
        blocks.append(textwrap.fill(last, WIDTH))
    return "\n\n".join(blocks)


def _policy(side: SideFigure) -> str:
    policy = side["policy"]
    if greedy := policy["temperature"] == 0:
        policy = {key: x for key, x in policy.items() if key not in ("temperature", *NEUTRAL)}
    shown = [f"{key}={x!s:.60}" for key, x in policy.items() if x != NEUTRAL.get(key)]
    return ", ".join(["greedy", *shown] if greedy else shown)


def _some(items: Sequence[object], count: int, most: int, between: str) -> str:
    more = f" … ({count:,} in all)" if count > most else ""
    return between.join(map(str, items[:most])) + more


def _middle_cut(text: str) -> str:
    half = SHOWN_CHARACTERS // 2
    return text if len(text) <= SHOWN_CHARACTERS else f"{text[:half]} … {text[-half:]}"
