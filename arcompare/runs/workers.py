"""How the workers of a run come by the same pair as its driver."""

from dataclasses import replace
from datetime import datetime
from typing import Any, TypeVar

import torch

from arcompare.checkpoints.finding.locations import portable
from arcompare.errors import InputError
from arcompare.execution.folder import differences
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle
from arcompare.pairing.identity import identity_of
from arcompare.pairing.loaded import LoadedPair
from arcompare.pairing.plan import Plan
from arcompare.runs.planning import make_plan
from arcompare.settings.schema import LOCATIONS, Settings, SideSettings
from arcompare.system.notices import collecting, notify

Holder = TypeVar("Holder", Settings, SideSettings)


def for_workers(plan: Plan, loaded: LoadedPair) -> Settings:
    """They have another working directory, and perhaps other devices."""
    reference, candidate = (
        _absolute(_same_dtype(plan.settings, *one))
        for one in zip(plan.settings.sides, loaded.models, strict=True)
    )
    settings, prompts = replace(_absolute(plan.settings), written=frozenset()), plan.prompts
    if settings.prompts is not None and any(prompt.media for prompt in prompts):
        plain = [prompt.plain(settings.prompt_field, settings.group_field) for prompt in prompts]
        settings = replace(settings, prompts=plain)
    return replace(settings, texts=None, reference=reference, candidate=candidate)


def notify_idle_gpus(settings: Settings) -> None:
    has_gpu = torch.cuda.device_count() or torch.backends.mps.is_available()
    if settings.gpus_per_worker and not settings.on_ray and not has_gpu:
        notify(f"gpus_per_worker={settings.gpus_per_worker:g}, but PyTorch finds no GPU here")


def load_on_worker(
    settings: Settings, started: datetime, identity: dict[str, Any], text_alone: bool = False
) -> Pair:
    with collecting():  # the driver gives the same notices, and has checked the table
        plan = make_plan(settings, started, text_alone, table=(), on_worker=True)
        loaded = plan.load()
    if changes := differences(identity, identity_of(plan, loaded, objects=False)):
        raise InputError(f"a worker's files are not the driver's: {'; '.join(changes)}")
    return loaded.pair


def _same_dtype(settings: Settings, side: SideSettings, model: Oracle) -> SideSettings:
    """Workers are told what dtype=auto meant for the driver."""
    network = getattr(model, "network", None)
    if not (network and isinstance(side.path, str) and side.dtype == "auto"):
        return side
    on_cpu = network.device.type == "cpu" and not settings.goes_to_gpu_workers(side)
    return replace(side, dtype="float32" if on_cpu else "stored")


def _absolute(holder: Holder) -> Holder:
    given = {key: getattr(holder, key, None) for key in LOCATIONS}
    paths: Any = {key: portable(path) for key, path in given.items() if isinstance(path, str)}
    if isinstance(adapters := given["adapter"], list):
        paths["adapter"] = list(map(portable, adapters))
    return replace(holder, **paths)
