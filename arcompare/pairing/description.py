"""A pair as a result tells of it: its names, the settings that repeat it, and where it ran."""

from collections.abc import Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from arcompare.checkpoints.finding.locations import portable
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.roles import SIDES
from arcompare.pairing.inspection import inspect_sides
from arcompare.pairing.loaded import Loaded
from arcompare.pairing.plan import Plan
from arcompare.settings.behaviours import stored
from arcompare.settings.schema import LOCATIONS, SAMPLING, SIDE_KEYS, TOP_KEYS
from arcompare.sides.names import name_of


def describe(loaded: Loaded) -> dict[str, Any]:
    """The fields of a result that say what was compared."""
    names = {side.role: side.name(loaded.settings) for side in loaded.plan.sides}
    pairing = loaded.pairing
    sides, differences = inspect_sides(pairing, loaded.models)
    return names | {
        "sides": sides,
        "from_file": next((side.role for side in loaded.plan.sides if side.has_rows), None),
        "differences": differences,
        "unit": pairing.unit,
        "template": pairing.template,
        "environment": _environment(loaded.models) | _commits(loaded),
    }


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
        if not plan.settings.chose(key, plan.written):
            del record[key]
        for name, own in zip(SIDES, plan.given.sides, strict=True):
            record[name][key] = getattr(own, key)
    return record


def _commits(loaded: Loaded) -> dict[str, str]:
    """What each hub id stood for."""
    return {
        f"{side.role}.{part}.commit": commit
        for side in loaded.plan.sides
        if side.weights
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
