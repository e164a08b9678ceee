"""What a side's dtype, device and device_map come to on this machine."""

from typing import Any, NamedTuple

import torch

from arcompare.errors import InputError
from arcompare.settings.schema import SideSettings
from arcompare.system.memory import spare_on_gpu, spare_on_host

FOR_BATCHES = 0.1  # of each GPU, which a model that is spread leaves free


class Placement(NamedTuple):
    dtype: str  # "auto" is the checkpoint's own, as in transformers
    device: str
    strategy: str | None = None  # by which accelerate spreads the model over the GPUs
    compact: bool = False  # half-precision weights stay as stored, and are widened in use

    @property
    def widens_on_cpu(self) -> bool:
        return (self.dtype, self.device) == ("float32", "cpu")

    def options(self) -> dict[str, Any]:
        """For `from_pretrained`."""
        if not self.strategy:
            return {"device_map": self.device}
        # accelerate would fill every GPU to the brim, and it knows of no container.
        free: dict[int | str, int] = {gpu.index: _for_weights(gpu) for gpu in gpus()}
        free["cpu"] = int(0.9 * spare_on_host())
        return {"device_map": self.strategy, "max_memory": free}


class Held(NamedTuple):
    dtype: str  # that it computes in
    device: str
    nbytes: int | None  # of its weights and its adapters'; None if their files cannot be read


def placement_of(side: SideSettings, name: str) -> Placement:
    device = _device(side.device, name)
    # Half precision is slow on a CPU, and widening it changes no weight.
    meanings = {"auto": "float32" if device == "cpu" else "auto", "stored": "auto"}
    strategy = side.device_map if device == "cuda" else None
    return Placement(meanings.get(side.dtype, side.dtype), device, strategy)


def gpus() -> list[torch.device]:
    return [torch.device("cuda", index) for index in range(torch.cuda.device_count())]


def _for_weights(gpu: torch.device) -> int:
    return max(spare_on_gpu(gpu) - int(FOR_BATCHES * torch.cuda.mem_get_info(gpu)[1]), 0)


def _device(device: str, name: str) -> str:
    counts = {"cuda": torch.cuda.device_count(), "mps": torch.backends.mps.is_available(), "cpu": 1}
    if device == "auto":
        return next(kind for kind, count in counts.items() if count)
    kind, _, index = device.partition(":")
    if int(index or 0) >= counts[kind]:
        raise InputError(f"{name}.device={device} is not available here")
    return device
