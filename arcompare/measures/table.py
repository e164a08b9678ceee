"""What works with what. The manual's matrix is made from this table."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from arcompare.errors import InputError
from arcompare.measures.behaviours import Behaviours
from arcompare.measures.groups import Groups
from arcompare.measures.held_out import HeldOutText
from arcompare.measures.layers import Layers
from arcompare.measures.protocol import Measure
from arcompare.measures.worst_prompts import WorstPrompts
from arcompare.oracles.roles import SIDES
from arcompare.settings.schema import Settings
from arcompare.sides.access import (
    ANY,
    BY_TEXT,
    DECODERS,
    ONLY_SAMPLED,
    PROMPTABLE,
    REPLIES,
    SCORERS,
    Access,
)

Needs = Callable[[Access, Access], bool]  # whether a side will do, given the other


class Requirement(NamedTuple):
    name: str
    asked: Callable[[Settings], object]
    needs: Needs
    reason: str = ""  # it follows the name in a refusal
    measure: type[Measure] | None = None  # if it is measured beside the distance


def _each(allowed: Collection[Access]) -> Needs:
    return lambda own, other: own in allowed


def _one(allowed: Collection[Access]) -> Needs:
    return lambda own, other: own in allowed or other in allowed


def _estimator(name: str, allowed: Collection[Access], reason: str) -> Requirement:
    return Requirement(f"estimator={name}", lambda x: x.estimator == name, _each(allowed), reason)


_AFTER_ANY_PREFIX = "needs each side to draw after any prefix"
_GROUPS = _each(ANY - {Access.SAMPLED_TEXT})
_NO_GROUPS = "needs a distance for each group, and the judge of sampled text gives one lower bound"

DISTANCE = Requirement(
    "the distance",
    lambda x: True,
    lambda own, other: other in PROMPTABLE or own in DECODERS,
    "from a recording, a chat endpoint or a file needs a local model's whole next-token "
    "distributions on the other side",
)
RECORDING = Requirement(
    "record",
    lambda x: True,
    _each(DECODERS),
    "needs a local model's whole next-token distributions (to extend a recording, repeat the "
    "command that made it with a larger `sequences`)",
)
TABLE = (
    DISTANCE,
    Requirement("max_tv", lambda x: x.max_tv, _each(ANY)),
    Requirement("behaviours", lambda x: x.behaviours, _each(ANY), measure=Behaviours),
    Requirement("max_shift", lambda x: x.max_shift, _each(ANY)),
    Requirement("group_field", lambda x: x.group_field, _GROUPS, _NO_GROUPS, Groups),
    Requirement("max_group_tv", lambda x: x.max_group_tv, _GROUPS, _NO_GROUPS),
    Requirement(
        "worst_prompts",
        lambda x: x.worst_prompts,
        _each(SCORERS),
        "needs two sides that can score any output, such as local models",
        WorstPrompts,
    ),
    Requirement(
        "layers",
        lambda x: x.by,
        _each({Access.WEIGHTS}),
        "needs two local language models, whose weights and scores it can use",
        Layers,
    ),
    Requirement(
        "texts",
        lambda x: x.texts is not None and x.unit != "bytes",
        _each({*DECODERS, Access.HIDDEN, Access.RECORDING}),
        "needs next-token distributions along that text, from local models or a recording",
        HeldOutText,
    ),
    Requirement(
        "unit=bytes",
        lambda x: x.unit == "bytes",
        _each(DECODERS | REPLIES),
        "needs each side to give whole next-token distributions, or be a chat endpoint or a file",
    ),
    Requirement(
        "a stop set of your own",
        lambda x: x.stop_tokens is not None,
        _each(ANY - BY_TEXT),
        "cannot be applied to a side that is judged by its text",
    ),
    Requirement(
        "suspects",
        lambda x: x.suspects,
        _one(REPLIES),
        "applies only where a side is a chat endpoint or a file",
    ),
    _estimator(
        "ratio",
        ANY - ONLY_SAMPLED - BY_TEXT,
        "needs each side's scores to describe its draws (estimator=auto does without)",
    ),
    _estimator("exact", DECODERS, "needs whole next-token distributions from both sides"),
    _estimator("sandwich", PROMPTABLE, _AFTER_ANY_PREFIX),
    _estimator("distestimate", PROMPTABLE, _AFTER_ANY_PREFIX),
    _estimator("histogram", PROMPTABLE, "needs each side to draw as many outputs as it asks for"),
)


def require(rows: Iterable[Requirement], settings: Settings, access: Sequence[Access]) -> None:
    """Refuses the first that is asked for and that the sides' access does not allow."""
    for row in (row for row in rows if row.asked(settings)):
        lacking = [i for i in (0, 1) if not row.needs(access[i], access[1 - i])]
        if lacking:
            sides = " and ".join(f"the {SIDES[i]} is {access[i].value}" for i in lacking)
            if access[0] is access[1]:
                sides = f"each side is {access[0].value}"
            raise InputError(f"{row.name} {row.reason}, but {sides}")


def measures_asked(rows: Iterable[Requirement], settings: Settings) -> list[type[Measure]]:
    return [row.measure for row in rows if row.measure and row.asked(settings)]
