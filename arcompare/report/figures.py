"""The tables of token figures, on the models' own samples or on held-out text."""

import math
from typing import NamedTuple

from arcompare.report.wording import NO_GUARANTEE, number, rounded_up
from arcompare.results.answer import Answer
from arcompare.results.parts import Divergence, Figure, TokenFigures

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

Rows = list[tuple[str, ...]]  # a header first


class Section(NamedTuple):
    title: str
    tables: list[Rows]
    caveat: str


def sections(result: Answer) -> list[Section]:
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
            ("reference", f"≤ {figure(bits['reference'])}"),
            ("candidate", f"≤ {figure(bits['candidate'])}"),
        ]
        found.append(Section("Byte by byte", [rows], f"{NO_GUARANTEE}. {IN_BYTES}"))
    if logged := result.score_figures:
        rows = [("Over all tokens", "", "logged as")]
        rows += [(what, number(logged[key]), name) for key, (what, name) in LOGGED.items()]
        found.append(Section("Token by token", [rows], "These carry no guarantee."))
    return found


def _divergences(figures: TokenFigures, on_text: bool = False) -> Rows:
    bound = "≥ " * figures.get("lumped", False)

    def column(kl: Divergence, first: str, second: str) -> list[str]:
        levels = map(number, (kl["median"], kl["p90"], kl["p99"], kl["p999"], kl["max"]))
        values = [figure(kl["mean"]), *levels, figure(kl["sequence"])]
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
    bound = "≤ " * figures.get("lumped", False)
    return [
        (title, ""),
        ("top-1 agreement", figure(figures["top1_agreement"], percent=True)),
        ("speculative acceptance rate", bound + figure(figures["acceptance_rate"], percent=True)),
        ("reference's perplexity", figure(figures["reference_perplexity"])),
        ("candidate's perplexity", figure(figures["candidate_perplexity"])),
    ]


def _caveat(figures: TokenFigures, errors: str) -> str:
    return f"{errors}. {LUMPED}" if figures.get("lumped") else f"{errors}."


def figure(mean: Figure, percent: bool = False) -> str:
    if not math.isfinite(mean["value"]):
        return "∞"
    known = math.isfinite(mean["error"])
    if percent:
        error = rounded_up(100 * mean["error"], 1) if known else "?"
        return f"{100 * mean['value']:.1f}% ± {error}"
    return f"{number(mean['value'])} ± " + (f"{mean['error']:.2g}" if known else "?")
