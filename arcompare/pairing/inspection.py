"""Each side as it will be run, and what differs between the two, as a result stores them."""

from collections.abc import Sequence
from typing import Any

from arcompare.oracles.protocols import Oracle
from arcompare.pairing.differences import in_generation, in_settings
from arcompare.pairing.protocol import Pairing
from arcompare.results.parts import SideDifference, SideFigure
from arcompare.sides.protocol import Side

KEPT_CHARACTERS, KEPT_IDS = 4000, 1024  # of the first prompt


def inspect_sides(
    pairing: Pairing, models: Sequence[Oracle | None] = (None, None)
) -> tuple[list[SideFigure], list[SideDifference]]:
    """With no `models`, no weights are read."""
    plan = pairing.plan
    figures = [_figure(pairing, *one) for one in zip(plan.sides, models, strict=True)]
    found = [*pairing.differences, *in_generation(plan), *in_settings(plan)]
    return figures, [
        SideDifference(what=x.what, reference=x.shown[0], candidate=x.shown[1], measured=x.measured)
        for x in found
    ]


def _figure(pairing: Pairing, side: Side, model: Oracle | None) -> SideFigure:
    settings, fed, held = pairing.plan.settings, pairing.fed(side.index), side.held(model)
    policy: dict[str, Any] = vars(side.policy(settings)) | side.processors(settings)
    return SideFigure(
        name=side.name(settings),
        access=side.access.value,
        files=list(side.files()),
        dtype=held and held.dtype,
        device=held and held.device,
        bytes=held and held.nbytes,
        prompt=_ends_of(fed.text),
        ids=list(fed.ids[:KEPT_IDS]),
        prompt_tokens=len(fed.ids),
        stop=list(fed.stop),
        stop_tokens=list(fed.stop.values()),
        policy=policy,
        seen=not side.gives_text,
    )


def _ends_of(text: str) -> str:
    half = KEPT_CHARACTERS // 2
    return text if len(text) <= KEPT_CHARACTERS else f"{text[:half]} … {text[-half:]}"
