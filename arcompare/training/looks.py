"""A look is one comparison during training. Its figures are flat, as logs and tables want them."""

from typing import Any

from arcompare.report.sweep import mean_kl
from arcompare.report.terminal import printable
from arcompare.results.answer import Answer

Look = dict[str, Any]

ABOUT_THE_LOOK = ("step", "length", "delta", "gate", "rounding_floor")


def share_of_delta(step: int, previous: int, last: int) -> float:
    """Steps 0 to `last` have equal shares, and a look takes those since the previous look.

    So the shares add up to at most 1, whichever steps are looked at. Before the first, pass −1.
    """
    return (step - previous) / (max(last, step) + 1)


def look_at(step: int, result: Answer, seconds: float) -> Look:
    life = result.half_life
    assert life
    look: Look = {"step": step, "tv": result.tv, "low": result.low, "high": result.high}
    look |= {
        "half_life": life["value"],
        "half_life_low": life["low"],
        "half_life_high": life["high"],
    }
    look["kl"] = mean_kl(result.token_figures)
    if result.text_figures:
        look["text_kl"] = mean_kl(result.text_figures)
    for one in result.behaviours:
        name = f"shift_{printable(one['name'])}"
        look |= {name: one["shift"], f"{name}_low": one["low"], f"{name}_high": one["high"]}
    for group in result.groups:
        name = f"group_{printable(group['name'])}"
        value = group["tv"] if group["sequences"] else None
        look |= {name: value, f"{name}_low": group["low"], f"{name}_high": group["high"]}
    look |= {"sequences": result.sequences, "seconds": seconds}
    return look | {name: getattr(result, name) for name in ABOUT_THE_LOOK[1:]}


def to_log(look: Look, name: str) -> dict[str, float]:
    """Loggers take only numbers, so a half-life past the length is left out."""
    return {
        f"{name}/{key}": value
        for key, value in look.items()
        if key not in ABOUT_THE_LOOK and value is not None
    }
