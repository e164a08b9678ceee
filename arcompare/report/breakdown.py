"""The tables of where the distance lies: groups, worst prompts, layers, and the parts to keep."""

import json

from arcompare.report import wording
from arcompare.report.figures import Rows, Section
from arcompare.results import gates
from arcompare.results.answer import Answer
from arcompare.results.parts import GroupFigure, Keep, LayerFigure, WorstPrompt
from arcompare.system.files import in_units

SHOWN_LAYERS = 20


def remarks(result: Answer) -> list[str]:
    if not (verdict := gates.worst(group["gate"] for group in result.groups)):
        return []
    names = [repr(group["name"]) for group in result.groups if group["gate"] == verdict]
    which = "" if verdict == "passed" else f", in {', '.join(names)}"
    return [f"Gate max_group_tv={result.max_group_tv:g}: {verdict}{which}."]


def groups(result: Answer) -> Section:
    def row(group: GroupFigure) -> tuple[str, ...]:
        life = wording.half_life_cell(group["half_life"], result.length)
        counts = f"{group['prompts']:,}", f"{group['sequences']:,}"
        shown = _distance(group, known=group["sequences"] > 0)
        return group["name"], *shown, life, *counts, group["gate"] or ""

    gate = "gate" if result.max_group_tv else ""
    header = "group", "distance", "interval", "half-life", "prompts", "sequences", gate
    caveat = f"The distances all hold together, {wording.confidence(result)}; so do the half-lives."
    if any(group["sequences"] == 0 for group in result.groups):
        caveat += " A group with no sequences is not known."
    ranked = sorted(result.groups, key=lambda group: -group["tv"])
    return Section("Groups of prompts", [[header, *map(row, ranked)]], caveat)


def worst_caveat(result: Answer) -> str:
    return (
        "These intervals are from fresh draws, and all hold together, "
        f"{wording.confidence(result)}. "
        "Nothing is promised of the prompts that are not shown: the search can miss a worse one. "
        "Each output is the one drawn that the other side was least likely to give."
    )


def worst_distance(prompt: WorstPrompt) -> str:
    return "{} ({})".format(*_distance(prompt))


def layers(result: Answer) -> Section:
    differing = [x for x in result.layers if x["high"]]
    rows: Rows = [("part", "distance", "interval", "KL per token", "size")]
    rows += [
        (
            x["name"],
            *_distance(x, x["sequences"] > 0),
            f"≥ {wording.number(x['kl'])}",
            in_units(x["bytes"]),
        )
        for x in differing[:SHOWN_LAYERS]
    ]
    caveat = (
        "Each is the reference with that one part of the candidate. The intervals all hold "
        f"together, {wording.confidence(result)}. The parts need not add up to the whole."
    )
    if more := len(differing[SHOWN_LAYERS:]):
        caveat += f" result.json has {more} more."
    if equal := len(result.layers) - len(differing):
        caveat += f" The weights of {wording.count(equal, 'other part')} are equal."
    return Section("Layers", [rows], caveat)


def keep_sentence(result: Answer, keep: Keep) -> str:
    if not keep["names"]:
        return f"The candidate passes max_tv={result.max_tv:g} as it is."
    value, bounds = _distance(keep)
    kept, replaced = in_units(keep["bytes"]), in_units(keep["in_place_of_bytes"])
    cost = f"That holds {kept} in place of {replaced}. " if kept != replaced else ""
    return (
        f"To pass max_tv={result.max_tv:g}, take these from the reference: "
        f"{', '.join(keep['names'])}. {cost}On fresh draws the model so made is at {value} "
        f"({bounds} {wording.confidence(result)})."
    )


def keep_settings(keep: Keep) -> list[str]:
    """To be pasted, so each is one line."""
    if not keep["names"]:
        return []
    return [
        f"bitsandbytes: llm_int8_skip_modules={json.dumps(keep['llm_int8_skip_modules'])}",
        "llm-compressor: the same list, as ignore",
    ]


def _distance(
    figure: GroupFigure | WorstPrompt | LayerFigure | Keep, known: bool = True
) -> tuple[str, str]:
    value = f"{figure['tv']:.3f}" if known else "?"
    return value, wording.interval(figure["low"], figure["high"], 3)
