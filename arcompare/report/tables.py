"""The tables that the terminal and the HTML report share: where the distance lies, and figures."""

import json
import math
from typing import NamedTuple

from arcompare.report import wording
from arcompare.report.wording import NO_GUARANTEE, confidence, interval, number, rounded_up
from arcompare.results.answer import Answer
from arcompare.results.parts import (
    Divergence,
    Figure,
    GroupFigure,
    Keep,
    LayerFigure,
    TokenFigures,
    WorstPrompt,
)
from arcompare.system.files import in_units

LUMPED = "One side kept only its likeliest tokens, so ≥ and ≤ mark figures that are bounds."
IN_BYTES = (
    "These are upper bounds, since rare tokenisations go uncounted. KL, top-1 agreement and the "
    "tokens that changed need one vocabulary, and are left out."
)
LOGGED = {  # p is the drawing side's probability of a token, and q the other's
    "prob_diff_mean": ("mean |p − q|", "rollout_probs_diff_mean (verl)"),
    "prob_diff_max": ("largest |p − q|", "rollout_probs_diff_max (verl)"),
    "log_diff_mean": ("mean |log p − log q|", "sampling_logp_difference/mean (TRL)"),
    "log_diff_max": ("largest |log p − log q|", "sampling_logp_difference/max (TRL)"),
    "log_diff_by_row": ("the same mean, row by row", "train_rollout_logprob_abs_diff (slime)"),
    "kl": ("mean log p − log q", "kl (verl)"),
    "k3_kl": ("mean q/p − 1 − log q/p", "k3_kl (verl)"),
}
SHOWN_LAYERS = 20

Rows = list[tuple[str, ...]]  # a header first


class Section(NamedTuple):
    title: str
    tables: list[Rows]
    caveat: str


def groups(result: Answer) -> Section:
    tested = any("could_escape" in group for group in result.groups)

    def row(group: GroupFigure) -> tuple[str, ...]:
        life = wording.half_life_cell(group["half_life"], result.length)
        counts = f"{group['prompts']:,}", f"{group['sequences']:,}"
        shown = _distance(group, known=group["sequences"] > 0)
        escape = f"{group['could_escape']:.2f}" if "could_escape" in group else ""
        return group["name"], *shown, life, *counts, *[escape] * tested, group["gate"] or ""

    last = *["could escape"] * tested, "gate" if result.max_group_tv else ""
    header = "group", "distance", "interval", "half-life", "prompts", "sequences"
    caveat = f"The distances all hold together, {confidence(result)}; so do the half-lives."
    if tested:
        caveat += " What could escape is a hidden change that the group's own test would miss."
    if any(group["sequences"] == 0 for group in result.groups):
        caveat += " A group with no sequences is not known."
    ranked = sorted(result.groups, key=lambda group: -group["tv"])
    return Section("Groups of prompts", [[(*header, *last), *map(row, ranked)]], caveat)


def worst_caveat(result: Answer) -> str:
    return (
        f"These intervals are from fresh draws, and all hold together, {confidence(result)}. "
        "Nothing is promised of the prompts that are not shown: the search can miss a worse one. "
        "Each output is the one drawn that the other side was least likely to give."
    )


def worst_distance(prompt: WorstPrompt) -> str:
    return "{} ({})".format(*_distance(prompt))


def layers(result: Answer) -> Section:
    differing = [x for x in result.layers if x["high"]]
    rows: Rows = [("part", "distance", "interval", "KL per token", "size")]
    for part in differing[:SHOWN_LAYERS]:
        shown = _distance(part, known=part["sequences"] > 0)
        rows.append((part["name"], *shown, f"≥ {number(part['kl'])}", in_units(part["bytes"])))
    caveat = (
        "Each is the reference with that one part of the candidate. The intervals all hold "
        f"together, {confidence(result)}. The parts need not add up to the whole."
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
        f"({bounds} {confidence(result)})."
    )


def keep_settings(keep: Keep) -> list[str]:
    """To be pasted, so each is one line."""
    if not keep["names"]:
        return []
    patterns = [x for x in keep["ignore"] if x.startswith("re:")]  # which cover the names
    return [
        f"bitsandbytes: llm_int8_skip_modules={json.dumps(keep['llm_int8_skip_modules'])}",
        f"llm-compressor: ignore={json.dumps(patterns or keep['ignore'])}",
    ]


def _distance(
    figure: GroupFigure | WorstPrompt | LayerFigure | Keep, known: bool = True
) -> tuple[str, str]:
    value = f"{figure['tv']:z.3f}" if known else "?"
    return value, interval(figure["low"], figure["high"], 3)


def behaviours(result: Answer) -> Section:
    def percent(value: float, low: float, high: float) -> str:
        return f"{100 * value:z.0f}% ({interval(100 * low, 100 * high, 0)})"

    rows: Rows = [("behaviour", "reference", "candidate", "shift, in points")]
    for one in result.behaviours:
        reference = percent(one["reference"], one["reference_low"], one["reference_high"])
        candidate = percent(one["candidate"], one["candidate_low"], one["candidate_high"])
        shift = wording.shift(one["shift"], one["low"], one["high"])
        rows.append((one["name"], reference, candidate, shift))
    caveat = f"These intervals all hold together, {confidence(result)}."
    return Section("Behaviours", [rows], caveat)


def token_sections(result: Answer) -> list[Section]:
    found = []
    if figures := result.token_figures:
        side = "reference" if figures["kl_reference_candidate"] else "candidate"
        tables = [_divergences(figures), _agreement(figures, f"On the {side}'s samples")]
        found.append(Section("Token by token", tables, _caveat(figures, NO_GUARANTEE)))
    if figures := result.text_figures:
        tables = [_divergences(figures, on_text=True), _agreement(figures, "On held-out text")]
        caveat = _caveat(figures, NO_GUARANTEE.replace("sequence", "window"))
        found.append(Section("Held-out text", tables, caveat))
    if bits := result.bits_per_byte:
        rows: Rows = [
            ("On the reference's samples", "bits per byte"),
            ("reference", f"≤ {_with_error(bits['reference'])}"),
            ("candidate", f"≤ {_with_error(bits['candidate'])}"),
        ]
        found.append(Section("Byte by byte", [rows], f"{NO_GUARANTEE}. {IN_BYTES}"))
    if logged := result.score_figures:
        rows = [("Over all tokens", "", "logged as")]
        rows += [(what, number(logged[key]), name) for key, (what, name) in LOGGED.items()]
        found.append(Section("Token by token", [rows], "These carry no guarantee."))
    return found


def _divergences(figures: TokenFigures, on_text: bool = False) -> Rows:
    bound = "≥ " if figures.get("lumped") else ""

    def column(kl: Divergence, first: str, second: str) -> list[str]:
        levels = map(number, (kl["median"], kl["p90"], kl["p99"], kl["p999"], kl["max"]))
        values = [_with_error(kl["mean"]), *levels, _with_error(kl["sequence"])]
        size = f"{kl['tokens']:,}" if on_text else f"{first}'s {kl['sequences']}"
        return [f"{first} ‖ {second}", size, *(bound + value for value in values)]

    names = ["KL on the text", "tokens scored"] if on_text else ["KL, in nats", "samples"]
    names += ["mean per token", "median", "90%", "99%", "99.9%", "maximum"]
    columns = [names if on_text else [*names, "per sequence"]]
    if kl := figures["kl_reference_candidate"]:
        columns.append(column(kl, "reference", "candidate"))
    if kl := figures["kl_candidate_reference"]:
        columns.append(column(kl, "candidate", "reference"))
    return list(zip(*columns, strict=False))


def _agreement(figures: TokenFigures, title: str) -> Rows:
    bound = "≤ " if figures.get("lumped") else ""
    return [
        (title, ""),
        ("top-1 agreement", _with_error(figures["top1_agreement"], percent=True)),
        (
            "speculative acceptance rate",
            bound + _with_error(figures["acceptance_rate"], percent=True),
        ),
        ("reference's perplexity", _with_error(figures["reference_perplexity"])),
        ("candidate's perplexity", _with_error(figures["candidate_perplexity"])),
    ]


def _caveat(figures: TokenFigures, errors: str) -> str:
    return f"{errors}. {LUMPED}" if figures.get("lumped") else f"{errors}."


def _with_error(mean: Figure, percent: bool = False) -> str:
    if not math.isfinite(mean["value"]):
        return "∞"
    known = math.isfinite(mean["error"])
    if percent:
        error = rounded_up(100 * mean["error"], 1) if known else "?"
        return f"{100 * mean['value']:z.1f}% ± {error}"
    return f"{number(mean['value'])} ± " + (f"{mean['error']:.2g}" if known else "?")
