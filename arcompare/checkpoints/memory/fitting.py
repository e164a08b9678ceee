"""Whether the models of a run fit in memory, before any of their weights is read."""

import os
import sys
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from arcompare.checkpoints.memory.footprints import Adapter, Footprint, Weights
from arcompare.checkpoints.weights.placement import Placement, gpus
from arcompare.settings.schema import Settings
from arcompare.system.memory import host_memory, spare_on_gpu

LARGE = 2 * 10**9  # weights; from here a model stays as stored, however much memory there is
WORKING = 1.03  # what the smallest batch adds to the weights
WORKER_BYTES = 3 * 10**8  # a process that has imported PyTorch and transformers
HOST, SPREAD = "host", "spread"


@dataclass(frozen=True)
class Model:
    """One side. Two sides with one `base` hold its weights once."""

    name: str
    base: Hashable
    weights: Weights
    placement: Placement
    adapter_source: Hashable
    adapter: Adapter
    from_files: bool
    base_held: bool  # by this process, already
    adapter_held: bool

    @property
    def pool(self) -> str:
        """The memory that it draws on. That of MPS is the host's."""
        if self.placement.strategy:
            return SPREAD
        device = torch.device(self.placement.device)
        return f"cuda:{device.index or 0}" if device.type == "cuda" else HOST


class Workers(NamedTuple):
    """The processes that will hold the models, as far as this one can tell."""

    local: int = 0
    possible: int = 0  # that may be loading on this machine, also those of a cluster
    draws_here: bool = True  # if not, mapped weights are hardly read, and need not stay in memory

    @classmethod
    def of(cls, settings: Settings) -> "Workers":
        if not settings.on_ray:
            return cls()
        joined = settings.ray_address or ("ray" in sys.modules and _ray_is_running())
        on_cpus = 0 if settings.gpus_per_worker else settings.workers
        if joined:
            return cls(0, min(on_cpus, os.cpu_count() or 1), draws_here=False)
        return cls(on_cpus, on_cpus, draws_here=bool(on_cpus))


class Shortage(NamedTuple):
    pool: str
    need: float
    free: float


def compacted(models: Sequence[Model], workers: Workers) -> list[Model]:
    """Weights stay as stored if they are many, or if float32 would leave little for batches."""
    everyone = Workers(local=workers.possible)
    tight = needs(models, everyone)[HOST] > host_memory().free / 2

    def stays(model: Model) -> bool:
        if model.base_held:
            return model.placement.compact
        able = model.placement.widens_on_cpu and model.weights.can_be_compact
        return able and (tight or model.weights.count >= LARGE)

    return [replace(x, placement=x.placement._replace(compact=stays(x))) for x in models]


def needs(models: Sequence[Model], workers: Workers) -> dict[str, float]:
    """The bytes that are still to be found in each pool."""
    total: dict[str, float] = defaultdict(float)
    mapped, passing = 0.0, 0.0
    for model, footprint, held in _parts(models):
        total[model.pool] += WORKING * footprint.private * (workers.local + (not held))
        mapped += WORKING * footprint.mapped * workers.draws_here
        passing = max(passing, footprint.passing * (not held))
    total[HOST] += mapped + passing + WORKER_BYTES * workers.local
    return total


def shortage(models: Sequence[Model], workers: Workers) -> Shortage | None:
    wanted = needs(models, workers)
    for pool in sorted(wanted):  # SPREAD comes last, and takes what the others leave
        need = sum(wanted.values()) if pool == SPREAD else wanted[pool]
        if wanted[pool] and need > (free := _free_in(pool)):
            return Shortage(pool, need, free)
    return None


def _parts(models: Sequence[Model]) -> Iterator[tuple[Model, Footprint, bool]]:
    """Each distinct base and adapter, and whether this process holds it already."""
    for model in {x.base: x for x in models}.values():
        yield model, model.weights.footprint(model.placement), model.base_held
    for model in {(x.base, x.adapter_source): x for x in models}.values():
        yield model, model.adapter.footprint(model.weights, model.placement), model.adapter_held


def _free_in(pool: str) -> float:
    if pool == SPREAD:
        return host_memory().most + sum(map(spare_on_gpu, gpus()))
    return host_memory().most if pool == HOST else spare_on_gpu(torch.device(pool))


def _ray_is_running() -> bool:
    return bool(sys.modules["ray"].is_initialized())
