"""How the driver and the workers of one run each come by the same pair."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, TypeVar

import torch

from arcompare.checkpoints.finding.locations import locate, portable
from arcompare.checkpoints.recordings import is_recording
from arcompare.errors import InputError
from arcompare.execution.folder import differences
from arcompare.oracles import made
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle
from arcompare.oracles.roles import SIDES
from arcompare.pairing.pair_loading import load
from arcompare.settings.schema import LOCATIONS, Settings, SideSettings

Holder = TypeVar("Holder", Settings, SideSettings)


def workers_have_gpus(settings: Settings) -> bool:
    return settings.on_ray and settings.gpus_per_worker > 0


def for_driver(settings: Settings) -> Settings:
    """Where workers have the GPUs, the driver holds the same weights on its CPU."""

    def off_gpu(side: SideSettings, name: str) -> SideSettings:
        if not (_goes_to_gpu_workers(settings, side) and _is_checkpoint(side, name)):
            return side
        return replace(_with_dtype(side, "stored"), device="cpu", device_map=None)

    reference, candidate = map(off_gpu, settings.sides, SIDES)
    return replace(settings, reference=reference, candidate=candidate)


def for_workers(settings: Settings, models: Sequence[Oracle]) -> Settings:
    """Workers have another working directory, and perhaps other devices than the driver's `models`.

    So they are told what dtype=auto meant for the driver.
    """

    def as_loaded(side: SideSettings, model: Oracle) -> SideSettings:
        if isinstance(side.path, str) and (network := getattr(model, "network", None)):
            on_cpu = network.device.type == "cpu" and not _goes_to_gpu_workers(settings, side)
            side = _with_dtype(side, "float32" if on_cpu else "stored")
        return _absolute(side)

    reference, candidate = map(as_loaded, settings.sides, models)
    return replace(_absolute(settings), texts=None, reference=reference, candidate=candidate)


def idle_gpu_notices(settings: Settings) -> list[str]:
    has_gpu = torch.cuda.device_count() or torch.backends.mps.is_available()
    if settings.gpus_per_worker and not settings.on_ray and not has_gpu:
        return [f"gpus_per_worker={settings.gpus_per_worker:g}, but PyTorch finds no GPU here"]
    return []


def load_on_worker(settings: Settings, started: datetime, identity: dict[str, Any]) -> Pair:
    loaded = load(settings, started)
    if changes := differences(identity, loaded.identity(objects=False)):
        raise InputError(f"a worker's files are not the driver's: {'; '.join(changes)}")
    return loaded.pair


def _goes_to_gpu_workers(settings: Settings, side: SideSettings) -> bool:
    return workers_have_gpus(settings) and side.device != "cpu"


def _is_checkpoint(side: SideSettings, name: str) -> bool:
    """A recording or a MADE net has a path too, but takes no dtype and no device."""
    if not isinstance(side.path, str):
        return False
    place = locate(side.path, f"{name}.path")
    return isinstance(place, str) or not (is_recording(place) or (place / made.CONFIG).is_file())


def _with_dtype(side: SideSettings, for_auto: str) -> SideSettings:
    return replace(side, dtype=for_auto) if side.dtype == "auto" else side


def _absolute(holder: Holder) -> Holder:
    given = {key: getattr(holder, key, None) for key in LOCATIONS}
    paths: Any = {key: portable(path) for key, path in given.items() if isinstance(path, str)}
    return replace(holder, **paths)
