"""Whether the models of a run fit in memory, before any weight is read, and what to do if not."""

import os
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.library_warnings import silently
from arcompare.checkpoints.memory.footprints import (
    AdapterSize,
    Footprint,
    WeightSizes,
    weigh,
    weigh_adapter,
)
from arcompare.checkpoints.weights.placement import Held, Placement, gpus, placement_of
from arcompare.errors import InputError
from arcompare.settings.schema import Settings, SideSettings
from arcompare.system.files import in_units
from arcompare.system.memory import host_memory, spare_on_gpu

LARGE = 2 * 10**9  # weights; from here a model stays as stored, however much memory there is
WORKING = 1.03  # what the smallest batch adds to the weights
WORKER_BYTES = 3 * 10**8  # a process that has imported PyTorch and transformers
HOST, SPREAD = "host", "spread"

Wanted = Mapping[str, tuple[Checkpoint, SideSettings]]
"""By the side's name."""


@dataclass(frozen=True)
class PlannedModel:
    """One side. Two sides with one `base` hold its weights once."""

    name: str
    base: Hashable
    weights: WeightSizes
    placement: Placement
    from_files: bool
    base_held: bool  # by this process, already
    adapters: tuple[Source, ...]
    adapter: AdapterSize  # all of them together
    adapter_held: bool = False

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


def base_key(checkpoint: Checkpoint, side: SideSettings) -> Hashable:
    weights = checkpoint.weights
    which = weights if isinstance(weights, Source) else id(weights)
    return which, side.dtype, side.device, side.device_map, checkpoint.gets_pictures


def plan_models(wanted: Wanted) -> list[PlannedModel]:
    """From the files' headers, as if nothing had been loaded from them yet."""
    sizes: dict[Hashable, WeightSizes] = {}
    models = []
    for name, (checkpoint, side) in wanted.items():
        with silently():
            if (base := base_key(checkpoint, side)) not in sizes:
                sizes[base] = weigh(checkpoint, side)
            adapter = weigh_adapter(checkpoint)
        if from_files := isinstance(checkpoint.weights, Source):
            placement = placement_of(side, name)
        else:  # a loaded model stays where it is
            placement = Placement("auto", str(getattr(checkpoint.weights, "device", "cpu")))
        of_base = base, sizes[base], placement, from_files, not from_files
        models.append(PlannedModel(name, *of_base, checkpoint.adapters, adapter))
    return models


def plan(checkpoint: Checkpoint, side: SideSettings, name: str) -> Held:
    """How this side alone will be held. Two sides may share one base."""
    (model,) = compacted(plan_models({name: (checkpoint, side)}), Workers())
    nbytes = sum(footprint.held for _, footprint, _ in _parts([model]))
    dtype = str(model.weights.dtype(model.placement)).removeprefix("torch.")
    return Held(dtype, model.placement.device, round(nbytes) if model.weights.tensors else None)


def compacted(models: Sequence[PlannedModel], workers: Workers) -> list[PlannedModel]:
    """Weights stay as stored if they are many, or if float32 would leave little for batches."""
    everyone = Workers(local=workers.possible)
    tight = needs(models, everyone)[HOST] > host_memory().free / 2

    def stays(model: PlannedModel) -> bool:
        if model.base_held:
            return model.placement.compact
        able = model.placement.widens_on_cpu and model.weights.can_be_compact
        return able and (tight or model.weights.count >= LARGE)

    return [replace(x, placement=x.placement._replace(compact=stays(x))) for x in models]


def needs(models: Sequence[PlannedModel], workers: Workers) -> dict[str, float]:
    """The bytes that are still to be found in each pool."""
    total: dict[str, float] = defaultdict(float)
    mapped, passing = 0.0, 0.0
    for model, footprint, held in _parts(models):
        total[model.pool] += WORKING * footprint.private * (workers.local + (not held))
        mapped += WORKING * footprint.mapped * workers.draws_here
        passing = max(passing, footprint.passing * (not held))
    total[HOST] += mapped + passing + WORKER_BYTES * workers.local
    return total


def shortage(models: Sequence[PlannedModel], workers: Workers) -> Shortage | None:
    wanted = needs(models, workers)
    for pool in sorted(wanted):  # SPREAD comes last, and takes what the others leave
        need = sum(wanted.values()) if pool == SPREAD else wanted[pool]
        if wanted[pool] and need > (free := _free_in(pool)):
            return Shortage(pool, need, free)
    return None


def _parts(models: Sequence[PlannedModel]) -> Iterator[tuple[PlannedModel, Footprint, bool]]:
    """Each distinct base and adapter, and whether this process holds it already."""
    for model in {x.base: x for x in models}.values():
        yield model, model.weights.footprint(model.placement), model.base_held
    for model in {(x.base, x.adapters): x for x in models}.values():
        yield model, model.adapter.footprint(model.weights, model.placement), model.adapter_held


def _free_in(pool: str) -> float:
    if pool == SPREAD:
        return host_memory().most + sum(map(spare_on_gpu, gpus()))
    return host_memory().most if pool == HOST else spare_on_gpu(torch.device(pool))


def _ray_is_running() -> bool:
    return bool(sys.modules["ray"].is_initialized())


def refusal(
    models: Sequence[PlannedModel], workers: Workers, short: Shortage, suggest_recording: bool
) -> InputError:
    """With what to type instead. Only what would make the models fit is offered."""
    alone = len({model.base for model in models}) == 1
    subject = "the model needs" if alone else "the two models need"
    more = " more" if any(model.base_held for model in models) else ""
    copies = f" for {workers.local} workers and the driver" if workers.local else ""
    offers = [
        *_settings(models, workers),
        *(() if alone else _one_base(models, workers, suggest_recording)),
    ]
    return InputError(
        f"{subject} {in_units(short.need)}{more}{copies}, but {_place(short.pool)} "
        f"{in_units(short.free)} free. Try {'; or '.join(offers or [_a_server(models)])}. "
        "check_memory=false loads regardless"
    )


def _settings(models: Sequence[PlannedModel], workers: Workers) -> Iterator[str]:
    fewer = {n: Workers(n, n) if n > 1 else Workers() for n in range(1, workers.local)}
    if most := max((n for n in fewer if _fits(models, fewer[n])), default=None):
        yield f"workers={most}"

    def moved(
        some: Sequence[PlannedModel], setting: str, change: Callable[[Placement], Placement]
    ) -> str:
        """The setting for each of `some` sides, if that is enough."""
        some = [model for model in some if model.from_files]
        changed = [_placed(x, change(x.placement)) if x in some else x for x in models]
        return " ".join(f"{x.name}.{setting}" for x in some) if _fits(changed, workers) else ""

    if on_gpu := [model for model in models if model.pool != HOST]:
        others = [str(gpu) for gpu in gpus() if str(gpu) != on_gpu[0].pool]
        apart = (moved(on_gpu[1:], f"device={gpu}", _to(gpu)) for gpu in others)
        spread = moved(on_gpu, "device_map=auto", lambda x: x._replace(strategy="auto"))
        yield from filter(None, [next(filter(None, apart), spread)])
    if halved := moved(models, "dtype=bfloat16", lambda x: x._replace(dtype="bfloat16")):
        yield f"{halved}, which measures the models in that precision"


def _one_base(
    models: Sequence[PlannedModel], workers: Workers, suggest_recording: bool
) -> Iterator[str]:
    if not all(_fits([replace(model, base_held=False)], workers) for model in models):
        return
    if suggest_recording:
        yield (
            "one model at a time: `arcompare record reference.path=MODEL output=rec` with your "
            "prompts and length, then reference.path=rec"
        )
    first, second = (model.weights.count for model in models)
    if abs(first - second) < first / 100 and not any(model.adapters for model in models):
        yield (
            "for a LoRA that was merged, its base as both paths and candidate.adapter=LORA, "
            "which holds the base once"
        )


def _a_server(models: Sequence[PlannedModel]) -> str:
    largest = max(reversed(models), key=lambda model: model.weights.count).name
    return f"a machine with more memory, or a server: {largest}=vllm {largest}.url=URL"


def _fits(models: Sequence[PlannedModel], workers: Workers) -> bool:
    return not shortage(compacted(models, workers), workers)


def _to(device: str) -> Callable[[Placement], Placement]:
    return lambda placement: placement._replace(device=device, strategy=None)


def _placed(model: PlannedModel, placement: Placement) -> PlannedModel:
    """Sides share a base only where they also share its placement."""
    placement = placement._replace(compact=False)
    return replace(model, placement=placement, base=(model.base, placement), base_held=False)


def _place(pool: str) -> str:
    if pool == HOST:
        return "this container has" if host_memory().contained else "this machine has"
    return "the GPUs and the host have" if pool == SPREAD else f"{pool} has"
