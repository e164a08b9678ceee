"""The answer as plain text. Nothing from a prompt or a model can act on the terminal."""

import os
import textwrap
import unicodedata
from collections.abc import Sequence

from arcompare.report import tables, wording
from arcompare.results.answer import Answer
from arcompare.results.parts import Example

WIDTH = 88
BAR = 30
SHOWN = {"tokens": 48, "bytes": 160}  # of an example
CHANGES_SHOWN = 8
NOTABLE = 0.5  # nats of log-ratio, from which a token is coloured
BLUE, ORANGE, PLAIN = "\x1b[38;5;33m", "\x1b[38;5;208m", "\x1b[0m"


def printable(text: str) -> str:
    """One line, with control and direction characters written out as escapes."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """As lines, with every cell `printable`."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def summary(result: Answer, colour: bool = False) -> str:
    colour = colour and not os.environ.get("NO_COLOR")
    value, bounds = wording.headline(result)
    distance = [f"Total variation distance over {wording.span(result)}: {value} ({bounds})"]
    distance += textwrap.wrap(wording.meaning(result), WIDTH)
    how_soon, remarks = _half_life(result), wording.remarks(result)
    blocks = [
        [printable(f"{result.reference} against {result.candidate}")],
        textwrap.wrap(wording.sentence(zero), WIDTH) if (zero := result.zero_because) else [],
        *([how_soon, distance] if wording.saturated(result) else [distance, how_soon]),
        [
            line
            for x in remarks
            for line in textwrap.wrap(printable(x), WIDTH, break_on_hyphens=False)
        ],
        _section(tables.groups(result)) if result.groups else [],
        _worst_prompts(result),
        _section(tables.layers(result)) if result.layers else [],
        _keep(result),
        _curve(result),
        _section(tables.behaviours(result)) if result.behaviours else [],
        _changes(result),
        *map(_section, tables.token_sections(result)),
        _prompts(result),
        _examples(result, colour),
        [wording.method(result)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _half_life(result: Answer) -> list[str]:
    if not result.half_life:
        return []
    line = f"Half-life: {wording.half_life_line(result)}"
    return [line] if result.half_life["value"] is None else [line, wording.HALF_LIFE]


def _changes(result: Answer) -> list[str]:
    if not (changes := result.token_changes):
        return []
    rows = []
    for word, some in (("more", changes["more"]), ("less", changes["less"])):
        if some:
            rows.append((f"The candidate uses {word}", "for example", "after"))
        for change in some[:CHANGES_SHOWN]:
            token, context = _short(change["token"], 16), wording.ending(change["context"], 36)
            rows.append((f'  "{token}"', wording.chances(change), context))
    return [*columns(rows), f"({wording.CHANGES_CAVEAT})"] if rows else []


def _section(section: tables.Section) -> list[str]:
    lines = [line for rows in section.tables for line in ("", *columns(rows))]
    return lines[1:] + textwrap.wrap(f"({section.caveat})", WIDTH)


def _curve(result: Answer) -> list[str]:
    """At each power of two, and at the whole length."""
    rows = []
    for point in result.curve:
        length, tv = point["length"], point["tv"]
        if length.bit_count() == 1 or length == result.length:
            bounds = wording.interval(point["low"], point["high"], 3)
            rows.append((str(length), f"{tv:z.3f}", bounds, "█" * round(BAR * tv)))
    return columns([("length", "distance", "interval", ""), *rows]) if len(rows) > 1 else []


def _worst_prompts(result: Answer) -> list[str]:
    lines = ["The prompts that differ most:"]
    for prompt in result.worst_prompts:
        lines += [
            f"{tables.worst_distance(prompt)}   {_short(prompt['text'], WIDTH - 26)}",
            f"  reference: {_short(prompt['reference_output'] or '', WIDTH - 13)}",
            f"  candidate: {_short(prompt['candidate_output'] or '', WIDTH - 13)}",
        ]
    caveat = textwrap.wrap(f"({tables.worst_caveat(result)})", WIDTH)
    return lines + caveat if result.worst_prompts else []


def _keep(result: Answer) -> list[str]:
    if not (keep := result.keep):
        return []
    return textwrap.wrap(tables.keep_sentence(result, keep), WIDTH) + tables.keep_settings(keep)


def _prompts(result: Answer) -> list[str]:
    if result.prompt_count == 1 or not result.prompts or result.worst_prompts:
        return []
    rows = [
        (wording.prompt_distance(prompt), str(prompt["sequences"]), _short(prompt["text"], 56))
        for prompt in result.prompts[:5]
    ]
    table = columns([("distance", "sequences", "prompts that differ most"), *rows])
    return table + textwrap.wrap(f"({wording.ranking_caveat(result)})", WIDTH)


def _examples(result: Answer, colour: bool) -> list[str]:
    if result.picture_width:
        return []
    lines = []
    for side in ("reference", "candidate"):
        for example in [e for e in result.examples if e["favours"] == side][:1]:
            ratio = wording.number(example["log_ratio"])
            prompt = f"[{_short(example['prompt'], 40)}]" if example["prompt"] else ""
            lines += [
                f"Most like the {side} (log-ratio {ratio}):",
                f"  {prompt}{_completion(example, colour, SHOWN[result.unit])}",
            ]
    return lines


def _completion(example: Example, colour: bool, most: int) -> str:
    pieces = [printable(piece) for piece in example["pieces"][:most]]
    if colour:
        pieces = [
            f"{BLUE if ratio > 0 else ORANGE}{piece}{PLAIN}" if abs(ratio) >= NOTABLE else piece
            for piece, ratio in zip(pieces, example["log_ratios"], strict=False)
        ]
    return "".join(pieces) + ("…" if len(example["pieces"]) > most else "")


def _short(text: str, most: int) -> str:
    text = printable(text[: most + 1])
    return text if len(text) <= most else text[: most - 1] + "…"
