"""In plain words: what an endpoint's text showed, how its scores held up, and greedy agreement."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from arcompare.oracles.roles import SIDES
from arcompare.results.answer import Answer
from arcompare.results.parts import Judgement

NEAR_TIE = 0.1  # nats, within which half-precision rounding can swap two tokens


class Nouns(NamedTuple):
    source: str
    outputs: str
    local: str  # the other side's role


def _nouns(result: Answer) -> Nouns:
    if result.from_file:
        return Nouns("file", "rows", SIDES[1 - SIDES.index(result.from_file)])
    return Nouns("endpoint", "replies", SIDES[bool(result.settings.get(SIDES[0], {}).get("url"))])


def lower_bound_meaning(result: Answer) -> str:
    if not result.sequences:
        return f"No {_nouns(result).outputs} were judged."
    if not result.low:
        return (
            f"Nothing was found in {result.sequences:,} {_nouns(result).outputs}. That does not "
            "show that the two are the same: text alone gives no upper bound."
        )
    return (
        "The two differ: some behaviour's probability differs by at least "
        f"{math.floor(1000 * result.low + 1e-6) / 10:.1f} percentage points. Text alone gives no "
        "upper bound."
    )


def remarks(result: Answer) -> Iterator[str]:
    if result.curve and _is_greedy(result):
        yield _agreement(result)
    if judgement := result.judgement:
        yield from _findings(judgement, _nouns(result), result.lower_only)
    if tested := result.scores_tested:
        verdict = "They stood a test on" if tested["enough"] else "No gate passes on a test of only"
        source, outputs, _ = _nouns(result)
        yield (
            f"The upper bound rests on the {source}'s scores. {verdict} {tested['replies']:,} "
            f"{outputs}. A hidden truncation, temperature, penalty or bias on a few tokens could "
            f"have escaped it up to a distance of about {tested['could_escape']:.2f}, and another "
            "kind of change at any distance."
        )


def _is_greedy(result: Answer) -> bool:
    shared = result.settings.get("temperature")
    own = ((result.settings.get(side) or {}).get("temperature") for side in SIDES)
    return result.estimator == "greedy" or all((shared if x is None else x) == 0 for x in own)


def _agreement(result: Answer) -> str:
    """As those who quantise models quote it."""
    unit, life = result.unit.removesuffix("s"), result.half_life
    least, most = math.floor(1000 * (1 - result.high)), math.ceil(1000 * (1 - result.low))
    span = f"{result.length:,} {unit if result.length == 1 else result.unit}"
    line = (
        f"Greedy outputs agree over {span} for "
        f"{1 - result.tv:z.1%} of prompts ({least / 10:.1f} to {most / 10:.1f})."
    )
    if life and life["value"] is not None:
        last = "or later" if life["high"] is None else f"to {math.ceil(life['high']):,}"
        bounds = f"{max(math.ceil(life['low']), 1):,} {last}"
        line += f" The median first {unit} that differs is {math.ceil(life['value']):,} ({bounds})."
    elif result.low > 0:
        median = next(x["length"] for x in result.curve if x["tv"] >= result.tv / 2)
        line += f" Among the others, the median first {unit} that differs is about {median:,}."
    return line


def _findings(judgement: Judgement, names: Nouns, sampled: bool) -> Iterator[str]:
    if judgement["guess"] and not judgement["best_suspect"]:
        yield f"Best guess: the {names.source} {_guess(judgement, names)}."
    if judgement["suspects"]:
        yield _suspects(judgement, names, sampled)
    if (margin := judgement["margin"]) is not None:
        closes = "alone can close" if margin < NEAR_TIE else "seldom closes"
        yield (
            f"Where they part, the {names.local}'s two likeliest tokens are a median {margin:.2g} "
            f"nats apart, a gap that rounding {closes}."
        )


def _suspects(judgement: Judgement, names: Nouns, sampled: bool) -> str:
    _, outputs, local = names
    if best := judgement["best_suspect"]:
        verdict = f"The suspect {best} explains the {outputs} best."
    else:
        other = "that guess" if judgement["guess"] else f"the {local}"
        verdict = f"No suspect was shown to explain the {outputs} better than {other}."
    if sampled:
        figure, form = f"Mean gain in log-likelihood over the {local}, in nats", "+z.2f"
    else:
        figure, form = f"Share of the {outputs} that each would write", ".1%"
    fits = ", ".join(f"{one['name']} {one['fit']:{form}}" for one in judgement["suspects"])
    return f"{verdict} {figure}: {fits}."


def _guess(judgement: Judgement, names: Nouns) -> str:
    kind, value = judgement["guess"], judgement["value"] or 0
    rank = int(float(f"{value:.2g}"))
    tokens = ", ".join(f"{x['token']!r} ×{x['factor']:.2g}" for x in judgement["tokens"])
    return {
        "top_k": f"never draws past about the {_ordinal(rank)} token, as with top_k={rank}",
        "top_p": f"never draws from about the least likely {100 * (1 - value):.2g}% of the "
        f"probability, as with top_p={value:.4g}",
        "min_p": f"never draws a token under about {value:.2g} of the likeliest, as with "
        f"min_p={value:.2g}",
        "temperature": f"draws as if at about {value:.3g} times the {names.local}'s temperature",
        "tail": f"draws unlikely tokens {'more' if value > 0 else 'less'} often",
        "impossible": f"draws tokens that the {names.local} never would",
        "repetition": f"repeats tokens {'less' if value > 0 else 'more'} often, as with another "
        "repetition penalty",
        "shorter": f"has shorter {names.outputs}",
        "longer": f"has longer {names.outputs}",
        "bias": f"draws some tokens more or less often{': ' if tokens else ''}{tokens}",
    }.get(kind or "", "draws otherwise")


def _ordinal(number: int) -> str:
    ending = "th" if 10 < number % 100 < 14 else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number:,}{ending}"
