"""A pair as a result tells of it: its sides, the settings that repeat it, and where it ran."""

from collections.abc import Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from arcompare.checkpoints.finding.locations import portable
from arcompare.checkpoints.weights.placement import Held
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.roles import SIDES
from arcompare.pairing.differences import every_difference
from arcompare.pairing.plan import Plan
from arcompare.results.parts import SideDifference, SideFigure
from arcompare.settings.behaviours import stored
from arcompare.settings.schema import LOCATIONS, SAMPLING, SIDE_KEYS, TOP_KEYS
from arcompare.sides.access import ANY, DECODERS, REPLIES, Access
from arcompare.sides.protocol import Side, name_of

KEPT_CHARACTERS, KEPT_IDS = 4000, 1024  # of the first prompt
ACCESS = {  # as results have it
    **dict.fromkeys(ANY, "only its own samples"),
    **dict.fromkeys(DECODERS, "whole next-token distributions"),
    Access.SCORES: "draws and scores",
    Access.DRAWS: "draws",
}


def describe(plan: Plan, models: Sequence[Oracle]) -> dict[str, Any]:
    """The fields of a result that say what was compared."""
    files = (x.role for x in plan.sides if x.access in REPLIES and not x.is_server)
    return {side.role: side.name(plan.settings) for side in plan.sides} | {
        "sides": side_figures(plan, models),
        "from_file": next(files, None),
        "differences": side_differences(plan),
        "unit": plan.unit,
        "template": plan.template,
        "environment": _environment(models) | _commits(plan),
    }


def side_figures(plan: Plan, models: Sequence[Oracle | None] = (None, None)) -> list[SideFigure]:
    """With no `models`, no weights are read."""
    figures = []
    for side, model in zip(plan.sides, models, strict=True):
        settings, first, held = plan.settings, plan.first_prompt(side.index), _held(side, model)
        figure = SideFigure(
            name=side.name(settings),
            access=ACCESS[side.access],
            files=list(side.files),
            dtype=held and (side.quantisation or held.dtype),
            device=held and held.device,
            bytes=held and held.nbytes,
            prompt=_ends_of(first.text),
            ids=list(first.ids[:KEPT_IDS]),
            prompt_tokens=len(first.ids),
            stop=list(first.stop),
            stop_tokens=list(first.stop.values()),
            policy=vars(side.policy(settings)) | side.processors(settings),
            seen=side.access not in REPLIES,
        )
        figures.append(figure)
    return figures


def side_differences(plan: Plan) -> list[SideDifference]:
    return [
        SideDifference(what=x.what, reference=x.shown[0], candidate=x.shown[1], measured=x.measured)
        for x in every_difference(plan)
    ]


def settings_record(plan: Plan, folder: Path | None) -> dict[str, Any]:
    """Plain values that repeat the run. A loaded object can only be named.

    Sounds and pictures that have no file are written into `folder`, or with none only named.
    """
    settings = plan.settings

    def plain(holder: object, key: str) -> Any:
        value = getattr(holder, key)
        if key == "prompts" and value is not None and not isinstance(value, str):
            fields = settings.prompt_field, settings.group_field
            return [prompt.plain(*fields, folder, inline=False) for prompt in plan.prompts]
        if key == "texts" and value is not None and not isinstance(value, str):
            texts = plan.held_out or ()
            return [text.plain(settings.text_field, None, folder, inline=False) for text in texts]
        if key == "behaviours" and value:
            return {name: stored(rule) for name, rule in value.items()}
        if key == "suspects" and value:
            return [{k: x for k in SIDE_KEYS if (x := plain(one, k)) is not None} for one in value]
        if key == "adapter" and isinstance(value, list):
            return list(map(portable, value))
        if key not in LOCATIONS or value is None:
            return value
        return portable(value) if isinstance(value, str) else f"<{name_of(value)}>"

    record = {key: plain(settings, key) for key in TOP_KEYS if key != "output"}
    for name, side in zip(SIDES, settings.sides, strict=True):
        record[name] = {key: plain(side, key) for key in SIDE_KEYS}
    return record


def config_record(plan: Plan, folder: Path) -> dict[str, Any]:
    """As `settings_record`, without the sampling that the user left open.

    Read again, that would count as chosen, and hide the generation defaults of other models.
    """
    record = settings_record(plan, folder)
    for key in SAMPLING:
        if not plan.settings.chose(key):
            del record[key]
        for name, own in zip(SIDES, plan.given.sides, strict=True):
            record[name][key] = getattr(own, key)
    return record


def _held(side: Side, model: Oracle | None) -> Held | None:
    """How its weights are held, or with no `model` how they will be."""
    if not side.has_weights:
        return None

    from arcompare.checkpoints.memory.fitting import plan  # transformers is slow to import

    if not (network := getattr(model, "network", None)):
        return plan(side.checkpoint, side.own, side.role)
    stored = (x.stored() if hasattr(x, "stored") else x for x in network.model.parameters())
    dtype = str(network.model.dtype).removeprefix("torch.")
    return Held(dtype, str(network.device), sum(weight.nbytes for weight in stored))


def _ends_of(text: str) -> str:
    half = KEPT_CHARACTERS // 2
    return text if len(text) <= KEPT_CHARACTERS else f"{text[:half]} … {text[-half:]}"


def _commits(plan: Plan) -> dict[str, str]:
    """What each hub id stood for."""
    return {
        f"{side.role}.{part}.commit": commit
        for side in plan.sides
        if side.has_weights
        for part, commit in side.checkpoint.commits.items()
    }


@cache
def _versions() -> dict[str, str]:
    return {x: metadata.version(x) for x in ("arcompare", "torch", "numpy", "transformers")}


def _environment(models: Sequence[Oracle]) -> dict[str, str]:
    found = {**_versions()}
    for name, model in zip(SIDES, models, strict=True):
        if network := getattr(model, "network", None):
            found[f"{name}.dtype"] = str(network.model.dtype).removeprefix("torch.")
            found[f"{name}.device"] = str(network.device)
    return found
