"""A pair as a result tells of it: its names, the settings that repeat it, and where it ran."""

import os
from collections.abc import Sequence
from importlib import metadata
from typing import Any

from arcompare.checkpoints.finding.locations import portable
from arcompare.oracles.one_sided import Recorded
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.roles import SIDES
from arcompare.pairing.loaded import Loaded
from arcompare.prompts.records import Prompt
from arcompare.prompts.sources import gather_texts
from arcompare.settings.behaviours import stored
from arcompare.settings.schema import LOCATIONS, SIDE_KEYS, TOP_KEYS, Settings, SideSettings


def describe(loaded: Loaded) -> dict[str, Any]:
    """The fields of a result that say what was compared."""
    language = loaded.language
    names = (
        model.name if isinstance(model, Recorded) else label
        for model, label in zip(loaded.models, labels(loaded.settings), strict=True)
    )
    return dict(zip(SIDES, names, strict=True)) | {
        "unit": loaded.unit,
        "template": language.template if language else None,
        "environment": _environment(loaded.models) | (language.both.commits if language else {}),
    }


def settings_record(settings: Settings, prompts: Sequence[Prompt]) -> dict[str, Any]:
    """Plain values that repeat the run. A loaded object can only be named."""

    def plain(holder: object, key: str) -> Any:
        value = getattr(holder, key)
        if key == "prompts" and value is not None and not isinstance(value, str):
            return [prompt.plain(settings.prompt_field) for prompt in prompts]
        if key == "texts" and value is not None and not isinstance(value, str):
            texts = gather_texts(value, settings.text_field, None, [])
            return [text.plain(settings.text_field) for text in texts]
        if key == "behaviours" and value:
            return {name: stored(rule) for name, rule in value.items()}
        if key not in LOCATIONS or value is None:
            return value
        return portable(value) if isinstance(value, str) else f"<{_name(value)}>"

    record = {key: plain(settings, key) for key in TOP_KEYS if key != "output"}
    for name, side in zip(SIDES, settings.sides, strict=True):
        record[name] = {key: plain(side, key) for key in SIDE_KEYS}
    return record


def labels(settings: Settings) -> list[str]:
    """Each side's name, with the settings in which the two differ."""
    keys = ("revision", "gguf_file", "dtype", "temperature", "top_k", "top_p", "min_p", "system")

    def value(side: SideSettings, key: str) -> Any:
        return settings.of(side, key) if hasattr(settings, key) else getattr(side, key)

    differing = [key for key in keys if len({value(side, key) for side in settings.sides}) > 1]
    names = []
    for side in settings.sides:
        name = f"{side.kind} at {side.url}" if side.url else _name(side.path)
        name += f" + {_name(side.adapter)}" if side.adapter else ""
        shown = [f"{k}={x!r:.40}" for k in differing if (x := value(side, k)) not in (None, "auto")]
        names.append(f"{name} ({', '.join(shown)})" if shown else name)
    return names


def _name(model: Any) -> str:
    if isinstance(model, str):  # the last two parts tell checkpoints apart
        return "/".join(model.rstrip("/").split(os.sep)[-2:])
    return str(getattr(model, "name", None) or type(model).__name__.lstrip("_"))


def _environment(models: Sequence[Oracle]) -> dict[str, str]:
    packages = ("arcompare", "torch", "numpy", "transformers")
    found = {package: metadata.version(package) for package in packages}
    for name, model in zip(SIDES, models, strict=True):
        if network := getattr(model, "network", None):
            found[f"{name}.dtype"] = str(network.model.dtype).removeprefix("torch.")
            found[f"{name}.device"] = str(network.device)
    return found
