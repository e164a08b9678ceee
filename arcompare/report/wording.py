"""The sentences that the terminal and the HTML report share."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from arcompare.report import endpoints
from arcompare.results.answer import Answer
from arcompare.results.gates import GATES
from arcompare.results.parts import MOSTLY, HalfLife, PromptFigure, TokenChange

SATURATED = 0.9
POINTS = "percentage points"
NO_GUARANTEE = "± is one standard error by sequence, and carries no guarantee"
HALF_LIFE = "By that length the distance is ½: the models can at best agree half the time."
CHANGES_CAVEAT = "From exact next-token distributions along the samples; no guarantee."
PICKED = "The guarantee is void if rows were picked, dropped or masked by their outputs or scores."
ENDINGS = {
    "gate": "the gate was decided",
    "max_sequences": "it reached max_sequences",
    "max_queries": "it reached max_queries",
    "max_seconds": "it reached max_seconds",
    "interrupted": "it was interrupted",
    "failed": "something failed",
    "recording": "the recording ran out",
    "rows": "the rows ran out",
    "gap": "too much of each draw is unknown",
    "untested": "the budget or the scores ran out before those had been tested enough",
}
WITHOUT_A_GOAL = ("max_sequences", "rows", "gate")  # how a lower bound ends; it has no ±ε to reach
UNTESTED = (
    "The run ended before the endpoint's scores had been tested enough.",
    "The rows are too few to test their scores enough.",
)


def decimals(result: Answer) -> int:
    return 6 if result.estimator == "exact" else max(3, 1 - math.floor(math.log10(result.epsilon)))


def interval(low: float, high: float, digits: int) -> str:
    """Rounded outward, so that what is printed is as true as what was computed."""
    scale = 10**digits
    low, high = math.floor(low * scale + 1e-9) / scale, math.ceil(high * scale - 1e-9) / scale
    return f"{low:.{digits}f} to {high:.{digits}f}"


def headline(result: Answer) -> tuple[str, str]:
    """The distance, and its interval."""
    digits = decimals(result)
    bounds = interval(result.low, result.high, digits)
    if result.lower_only and result.sequences:
        return f"at least {bounds.split()[0]}", confidence(result)
    if result.estimator == "exact":
        bounds = "exact" if result.converged else f"certainly {bounds}"
    else:
        bounds += f" {confidence(result)}"
    return f"{result.tv:z.{digits}f}" if result.sequences else "unknown", bounds


def saturated(result: Answer) -> bool:
    return result.tv >= SATURATED and result.low >= 0.5


def _half_life(life: HalfLife, length: int) -> tuple[str, str]:
    """The half-life, and its interval."""
    value, low, high = life["value"], life["low"], life["high"]
    digits, past = 2 if low < 10 else 1, f"more than {length:,}"
    bounds = interval(low, high or low, digits)
    if high is None:
        bounds = f"{bounds.split()[0]} or more" if low < length else ""
    return past if value is None else f"{value:.{digits}f}", bounds


def half_life_cell(life: HalfLife | None, length: int) -> str:
    value, bounds = _half_life(life, length) if life else ("", "")
    return f"{value} ({bounds})" if bounds else value


def half_life_line(result: Answer) -> str:
    assert result.half_life
    value, bounds = _half_life(result.half_life, result.length)
    bounds = "exact" if result.estimator == "exact" else f"{bounds} {confidence(result)}".lstrip()
    units = unit(result) if value == "more than 1" else f"{unit(result)}s"
    return f"{value} {units} ({bounds})"


def confidence(result: Answer) -> str:
    return f"at {100 * (1 - result.delta):.10g}% confidence"


def meaning(result: Answer) -> str:
    if result.lower_only:
        return endpoints.lower_bound_meaning(result)
    if saturated(result):
        return "The distance is near 1: one output almost always shows which model made it."
    one_prompt = result.prompt_count == 1 and not result.score_figures
    over = "Over" if one_prompt else "On a prompt picked at random and over"
    over += f" {span(result)}"
    least, most = interval(100 * result.low, 100 * result.high, 1).split(" to ")
    if float(most) >= 100:  # which bounds nothing
        if not float(least):
            return "The interval is too wide to say anything yet."
        return f"{over}, some behaviour's probability differs by at least {least} {POINTS}."
    some = f", and some behaviour's differs by at least {least}" if float(least) else ""
    return f"{over}, no behaviour's probability differs by more than {most} {POINTS}{some}."


def span(result: Answer) -> str:
    return count(result.length, unit(result))


def unit(result: Answer) -> str:
    return "variable" if result.picture_width else result.unit.removesuffix("s")


def sentence(notice: str) -> str:
    return f"{notice[0].upper()}{notice[1:]}."


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def remarks(result: Answer) -> list[str]:
    """What must be read together with the number."""
    lines = [*endpoints.remarks(result), *_gates(result), *_unfinished(result), *_cut(result)]
    if result.rounding_floor is not None:
        lines.append(rounding_remark(result.rounding_floor, of_scores=bool(result.score_figures)))
    if result.estimator == "rows" or result.from_file:
        lines.append(PICKED)
    return lines


def _gates(result: Answer) -> list[str]:
    """A result of format 3 or older has the verdict of all its gates together, and no reason."""
    if result.gate_because or not result.gate:
        return (result.gate_because or "").splitlines()
    gates = (f"{name}={x:g}" for name in GATES if (x := getattr(result, name)) is not None)
    return [f"Gate {', '.join(gates)}: {result.gate}."]


def _unfinished(result: Answer) -> Iterator[str]:
    limits = result.unfinished or ({} if result.converged else {"distance": result.stopped})
    for part, limit in limits.items():
        if part == "distance" and limit == "untested":
            yield UNTESTED[bool(result.from_file)]
        elif part == "distance" and not (result.lower_only and limit in WITHOUT_A_GOAL):
            reason = _ending(limit, result)
            yield f"Stopped before ±{result.epsilon:g} because {reason}; the interval holds."
        elif part != "distance":
            yield f"{_left_undone(part, result)}, because {_ending(limit, result)}."


def _ending(limit: str, result: Answer) -> str:
    if limit == "gate" and result.gate == "undecided":
        return "it was clear of its gate's threshold"
    return ENDINGS.get(limit, limit)


def _left_undone(part: str, result: Answer) -> str:
    if part == "behaviours":
        return f"The shifts are not all within ±{result.behaviour_epsilon:g}"
    name, figures = part.replace("_", " "), getattr(result, part, None)
    if not figures:
        return f"The {name} were not measured"
    if blank := sum(figure["high"] - figure["low"] >= 1 for figure in figures):
        return f"Of the {len(figures):,} {name}, {blank:,} could not be measured"
    return f"The {name} were not all measured as closely as asked"


def _cut(result: Answer) -> Iterator[str]:
    shares = {side: x for side, x in (result.cut or {}).items() if isinstance(x, int | float)}
    if any(share > MOSTLY for share in shares.values()):
        each = " and ".join(f"{share:.0%} of the {side}'s" for side, share in shares.items())
        yield (
            f"Most outputs were cut at length={result.length} ({each}), so this says nothing of "
            "how they go on."
        )


def rounding_remark(floor: float, of_scores: bool = False) -> str:
    if of_scores:
        return f"Rounding in the scores alone can move the distance by about {floor:.2g}."
    return (
        f"Half-precision rounding alone gives a distance of about {floor:.2g}; "
        "do not read that much as drift."
    )


def method(result: Answer) -> str:
    chosen = " (chosen by auto)" if result.settings.get("estimator") == "auto" else ""
    unit = "prefixes" if result.estimator == "exact" else "sequences"
    parts = [f"{result.estimator}{chosen}: {result.sequences:,} {unit}"]
    if result.prompt_count > 1:
        parts[0] += f" from {result.prompt_count:,} prompts"
    if real := result.queries - result.simulated_queries:
        parts.append(f"{real:,} draws")
    if result.simulated_queries:
        parts.append(f"{result.simulated_queries:.2g} simulated queries")
    parts.append(f"{result.seconds:.1f} s")
    if result.template:
        whose = "each side's own" if result.template == "own" else f"the {result.template}'s"
        parts.append(f"{whose} chat template")
    return ", ".join(parts)


def number(value: float) -> str:
    return "∞" if value == math.inf else "−∞" if value == -math.inf else f"{value:z.3g}"


def rounded_up(error: float, digits: int) -> str:
    return f"{math.ceil(error * 10**digits) / 10**digits:.{digits}f}"


def shift(value: float, low: float, high: float) -> str:
    return f"{100 * value:+z.1f} ({interval(100 * low, 100 * high, 1)})"


def chances(change: TokenChange) -> str:
    """A token's probability under the reference and under the candidate."""
    both = 100 * change["reference"], 100 * change["candidate"]
    return " → ".join("<0.01%" if x < 0.01 else f"{x:.{1 if x >= 1 else 2}f}%" for x in both)


def ending(text: str, most: int) -> str:
    return text if len(text) <= most else "…" + text[1 - most :]


def prompt_distance(prompt: PromptFigure) -> str:
    error = "?" if prompt["error"] is None else rounded_up(prompt["error"], 2)
    return f"{prompt['tv']:z.2f} ± {error}"


def ranking_caveat(result: Answer) -> str:
    drawn = result.history[-1]["sequences"] if result.history else result.sequences
    each = float(f"{drawn / result.prompt_count:.2g}")
    return (
        f"About {each:,g} sequences a prompt. The top of a noisy ranking overstates; run a prompt "
        "alone for a guarantee."
    )


def given_settings(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting that has a value, under its dotted name."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from given_settings(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value
