"""The memory that a checkpoint's weights will take, worked out from its files."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel
from transformers.quantizers import AutoHfQuantizer

from arcompare.checkpoints.adapters.kinds import only_adds, read_config, rewrites_base, shares_base
from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.finding.weight_files import adapter_files, model_files
from arcompare.checkpoints.gguf.files import read_contents
from arcompare.checkpoints.gguf.keys import Keys
from arcompare.checkpoints.gguf.weights import stored_dtype
from arcompare.checkpoints.memory.headers import FLOATS, Listed, list_gguf, list_weights
from arcompare.checkpoints.pretrained import skeleton
from arcompare.checkpoints.weights.compact import can_stay
from arcompare.checkpoints.weights.placement import Placement
from arcompare.settings.schema import SideSettings


class Footprint(NamedTuple):
    """In bytes."""

    private: float = 0
    mapped: float = 0  # used where they lie in their file, so all processes share them
    passing: float = 0  # on the host, and only while loading

    @property
    def held(self) -> float:
        return self.private + self.mapped


@dataclass(frozen=True)
class Weights:
    """With no tensors, nothing is known, and nothing is refused."""

    tensors: tuple[Listed, ...] = ()
    own_dtype: torch.dtype = torch.float32
    used: float = 1.0  # the part that is loaded: files also hold towers, drafts and tied copies
    plain: bool = True  # neither quantised nor loaded by code of its own
    from_gguf: bool = False

    @property
    def count(self) -> float:
        return self.used * sum(tensor.shape.numel() for tensor in self.tensors)

    @property
    def can_be_compact(self) -> bool:
        return self.plain and any(can_stay(x.dtype, x.shape) for x in self.tensors)

    def dtype(self, placement: Placement) -> torch.dtype:
        """The one that the model computes in."""
        return self.own_dtype if placement.dtype == "auto" else getattr(torch, placement.dtype)

    def footprint(self, placement: Placement) -> Footprint:
        dtype = self.dtype(placement)
        private = mapped = 0.0
        for tensor in self.tensors:
            stays = tensor.dtype == dtype or tensor.dtype not in FLOATS.values()
            stays |= placement.compact and can_stay(tensor.dtype, tensor.shape)
            size = self.used * (tensor.nbytes if stays else tensor.shape.numel() * dtype.itemsize)
            if stays and tensor.mappable and placement.device == "cpu":
                mapped += size
            else:
                private += size
        if not self.from_gguf:
            return Footprint(private, mapped)
        unpacking = 4 * max(tensor.shape.numel() for tensor in self.tensors)
        return Footprint(private, mapped, unpacking if placement.device == "cpu" else private)


@dataclass(frozen=True)
class Adapter:
    nbytes: int = 0
    copies_base: bool = False
    rewrites_base: bool = False

    def footprint(self, base: Weights, placement: Placement) -> Footprint:
        """A copy of a compact base shares its values until they are written."""
        if not self.copies_base or (placement.compact and not self.rewrites_base):
            return Footprint(self.nbytes)
        return Footprint(self.nbytes + base.footprint(placement._replace(compact=False)).held)


def weigh(checkpoint: Checkpoint, side: SideSettings) -> Weights:
    """Files that cannot be read are left for the loader to explain."""
    with suppress(Exception):
        if not isinstance(source := checkpoint.weights, Source):
            tensors = (Listed(k, x.shape, x.dtype, False) for k, x in source.named_parameters())
            return Weights(tuple(tensors), source.dtype, plain=False)
        if source.gguf_file:
            own = stored_dtype(Keys(read_contents(source)))
            return Weights(tuple(list_gguf(source)), own, from_gguf=True)
        return _weigh_files(source, checkpoint.config, side, checkpoint.gets_pictures)
    return Weights()


def weigh_adapter(checkpoint: Checkpoint) -> Adapter:
    """All of its adapters together."""
    if not checkpoint.adapters:
        return Adapter()
    with suppress(Exception):
        configs = [read_config(source) for source in checkpoint.adapters]
        lists = [list_weights(x, adapter_files(x), torch.float32) for x in checkpoint.adapters]
        names = [tensor.name for tensors in lists for tensor in tensors if tensor.name]
        shares = all(shares_base(config, names) for config in configs)
        merged = len(configs) > 1 and not all(only_adds(config, names) for config in configs)
        return Adapter(
            nbytes=4 * sum(tensor.shape.numel() for tensors in lists for tensor in tensors),
            copies_base=merged or not shares or checkpoint.grown_to > 0,
            rewrites_base=merged or any(map(rewrites_base, configs)),
        )
    return Adapter()


def _weigh_files(source: Source, config: Any, side: SideSettings, pictures: bool) -> Weights:
    stated = config.dtype if isinstance(config.dtype, torch.dtype) else None
    tensors = tuple(list_weights(source, model_files(source, config), stated or torch.float32))
    own = stated or next(x.dtype for x in tensors if x.dtype in FLOATS.values())
    holders = config, config.get_text_config()
    scheme = next(filter(None, (getattr(x, "quantization_config", None) for x in holders)), None)
    if scheme and not _will_be_dequantised(scheme):
        return Weights(tensors, own, plain=False)
    try:
        empty = skeleton(config, side.trust_remote_code, pictures)
    except Exception:  # it may load all the same, and is then taken to use all that its files hold
        return Weights(tensors, own, plain=False)
    count = sum(weight.numel() for weight in empty.parameters())
    if scheme:
        return Weights((Listed("", torch.Size([count]), own, False),), own, plain=False)
    used = min(count / sum(tensor.shape.numel() for tensor in tensors), 1.0)
    usual_loader = (
        empty.from_pretrained.__func__ is vars(PreTrainedModel)["from_pretrained"].__func__
    )
    return Weights(tensors, own, used, plain=usual_loader)


def _will_be_dequantised(scheme: dict[str, Any]) -> bool:
    """transformers unpacks some formats where it has no kernels for them. Its quantizer knows."""
    try:
        quantizer = AutoHfQuantizer.from_config(dict(scheme), pre_quantized=True)
        if not hasattr(quantizer.quantization_config, "dequantize"):
            return False
        quantizer.validate_environment(device_map=None, weights_only=True)
    except (ImportError, RuntimeError, ValueError):  # loading will say so
        return False
    return bool(quantizer.quantization_config.dequantize)
