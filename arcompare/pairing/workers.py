"""How the workers of a run come by the same pair as its driver."""

from dataclasses import replace
from datetime import datetime
from typing import Any, TypeVar

import torch

from arcompare.checkpoints.finding.locations import portable
from arcompare.errors import InputError
from arcompare.execution.folder import differences
from arcompare.oracles.pair import Pair
from arcompare.pairing.identity import identity_of
from arcompare.pairing.loaded import Loaded
from arcompare.pairing.loading import load
from arcompare.settings.schema import LOCATIONS, Settings, SideSettings
from arcompare.system.notices import collecting

Holder = TypeVar("Holder", Settings, SideSettings)


def for_workers(loaded: Loaded) -> Settings:
    """They have another working directory, and perhaps other devices."""
    reference, candidate = (
        _absolute(side.on_workers(loaded.settings, model))
        for side, model in zip(loaded.plan.sides, loaded.models, strict=True)
    )
    settings, prompts = _absolute(loaded.settings), loaded.plan.prompts
    if settings.prompts is not None and any(prompt.media for prompt in prompts):
        plain = [prompt.plain(settings.prompt_field, settings.group_field) for prompt in prompts]
        settings = replace(settings, prompts=plain)
    return replace(settings, texts=None, reference=reference, candidate=candidate)


def idle_gpu_notices(settings: Settings) -> list[str]:
    has_gpu = torch.cuda.device_count() or torch.backends.mps.is_available()
    if settings.gpus_per_worker and not settings.on_ray and not has_gpu:
        return [f"gpus_per_worker={settings.gpus_per_worker:g}, but PyTorch finds no GPU here"]
    return []


def load_on_worker(
    settings: Settings, started: datetime, identity: dict[str, Any], text_alone: bool = False
) -> Pair:
    with collecting() as notices:  # the driver gives the same ones
        loaded = load(settings, started, notices, on_worker=True, text_alone=text_alone)
    if changes := differences(identity, identity_of(loaded, objects=False)):
        raise InputError(f"a worker's files are not the driver's: {'; '.join(changes)}")
    return loaded.pair


def _absolute(holder: Holder) -> Holder:
    given = {key: getattr(holder, key, None) for key in LOCATIONS}
    paths: Any = {key: portable(path) for key, path in given.items() if isinstance(path, str)}
    if isinstance(adapters := given["adapter"], list):
        paths["adapter"] = list(map(portable, adapters))
    return replace(holder, **paths)
