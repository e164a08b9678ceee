"""Every verdict, from intervals, a threshold and what the intervals rest on."""

from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING, Any, NamedTuple

from arcompare.estimators.caveats import PROVED, Caveats

if TYPE_CHECKING:  # it imports torch
    from arcompare.estimators.protocols import Estimate

WORST_FIRST = ("failed", "undecided", "passed")
# What each gate is on, and the setting that narrows its intervals.
GATES = {
    "max_tv": ("distance", "epsilon"),
    "max_shift": ("shift", "behaviour_epsilon"),
    "max_group_tv": ("distance", "group_epsilon"),
}


class Bounds(NamedTuple):
    """On a figure that a gate limits."""

    low: float
    high: float
    caveats: Caveats
    converged: bool
    name: str | None = None  # of its group or behaviour
    since: str = ""  # why `high` holds, if it is another figure's

    @classmethod
    def of(cls, estimate: "Estimate", of_sides: Caveats, name: str | None = None) -> "Bounds":
        caveats = estimate.caveats + of_sides
        return cls(estimate.low, estimate.high, caveats, estimate.converged, name)


class Verdict(NamedTuple):
    gate: str  # the worst of `each`
    each: Sequence[str]
    because: str  # one line of a result's `gate_because`


def verdict(setting: str, threshold: float | None, bounds: Sequence[Bounds]) -> Verdict | None:
    """A gate passes only if every interval is under its threshold, with nothing unfinished."""
    if threshold is None:
        return None

    def judged(one: Bounds) -> str:
        if one.low > threshold:
            return "failed"
        return "passed" if one.high <= threshold and not one.caveats.unfinished else "undecided"

    gate = _worst(each := list(map(judged, bounds)))
    deciding = [one for one, own in zip(bounds, each, strict=True) if own == gate]
    names = [repr(one.name) for one in deciding if one.name is not None and gate != "passed"]
    where = f", in {', '.join(names)}" if names else ""
    reason = _reason(gate, setting, threshold, deciding)
    return Verdict(gate, each, f"Gate {setting}={threshold:g}: {gate}{where}. {reason}.")


def passes(estimate: "Estimate", of_sides: Caveats, max_tv: float | None) -> bool:
    found = verdict("max_tv", max_tv, [Bounds.of(estimate, of_sides)])
    return found is not None and found.gate == "passed"


def together(verdicts: Iterable[Verdict | None], unknown: str = "") -> dict[str, Any]:
    """A result's `gate` and `gate_because`. `unknown` says which replies widened the intervals."""
    if not (given := list(filter(None, verdicts))):
        return {}
    cause = f" {unknown}." if unknown else ""
    because = "\n".join(one.because + cause * (one.gate == "undecided") for one in given)
    return {"gate": _worst(one.gate for one in given), "gate_because": because}


def _worst(gates: Iterable[str]) -> str:
    return min(gates, key=WORST_FIRST.index)


def _reason(gate: str, setting: str, threshold: float, deciding: Sequence[Bounds]) -> str:
    figure, epsilon = GATES[setting]
    subject = f"The largest {figure}" if len(deciding) > 1 else f"The {figure}"
    low, high = max(one.low for one in deciding), max(one.high for one in deciding)
    caveats = sum((one.caveats for one in deciding), PROVED)
    if gate == "failed":
        return f"{subject} is at least {_rounded(low, ROUND_FLOOR)}"
    if gate == "passed":
        since = {f"since {one.since}" for one in deciding if one.since}
        ifs = ", and ".join(f"if {assumption}" for assumption in caveats.assumed)
        clauses = f"{subject} is at most {_rounded(high, ROUND_CEILING)}", *since, ifs
        return ", ".join(filter(None, clauses))
    missing = ", and ".join(caveats.unfinished)
    if high <= threshold:
        return f"The interval is under the threshold, but {missing}"
    if missing:
        return f"The interval holds the threshold, and {missing}"
    advice = f"; a smaller {epsilon} may decide" if all(x.converged for x in deciding) else ""
    return f"The interval holds the threshold{advice}"


def _rounded(bound: float, rounding: str) -> str:
    """Outward, to three digits."""
    return f"{float(Context(3, rounding).create_decimal(repr(float(bound)))):zg}"
