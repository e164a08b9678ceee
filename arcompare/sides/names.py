"""What the sides are called in a result."""

import os
from typing import Any

from arcompare.settings.schema import SAMPLING, Settings, SideSettings


def labels(settings: Settings) -> list[str]:
    """Each side's name, with the settings in which the two differ."""
    keys = ("model", "revision", "subfolder", "gguf_file", "dtype", *SAMPLING, "system")

    def value(side: SideSettings, key: str) -> Any:
        return settings.of(side, key) if hasattr(settings, key) else getattr(side, key)

    differing = [key for key in keys if len({value(side, key) for side in settings.sides}) > 1]
    names = []
    for side in settings.sides:
        name = f"{side.kind} at {side.url}" if side.url else name_of(side.path)
        name += "".join(f" + {name_of(adapter)}" for adapter in side.adapters)
        shown = [f"{k}={x!r:.40}" for k in differing if (x := value(side, k)) not in (None, "auto")]
        names.append(f"{name} ({', '.join(shown)})" if shown else name)
    return names


def name_of(model: Any) -> str:
    if isinstance(model, str):  # the last two parts tell checkpoints apart
        return "/".join(model.rstrip("/").split(os.sep)[-2:])
    return str(getattr(model, "name", None) or type(model).__name__.lstrip("_"))
