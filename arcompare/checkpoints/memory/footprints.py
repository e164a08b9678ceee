"""The memory that a checkpoint's weights will take, from its files' headers alone."""

import json
import re
import zipfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import huggingface_hub
import torch
from huggingface_hub import is_offline_mode
from transformers import PreTrainedModel

from arcompare.checkpoints.adapters.peft_models import (
    only_adds,
    read_config,
    rewrites_base,
    shares_base,
)
from arcompare.checkpoints.description import Checkpoint
from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.finding.weight_files import adapter_files, is_pickle, model_files
from arcompare.checkpoints.gguf.files import read_contents
from arcompare.checkpoints.gguf.keys import Keys
from arcompare.checkpoints.gguf.weights import HALVES, stored_dtype
from arcompare.checkpoints.pretrained import skeleton
from arcompare.checkpoints.quantisation import will_be_dequantised
from arcompare.checkpoints.weights.compact import can_stay
from arcompare.checkpoints.weights.placement import Placement
from arcompare.settings.schema import SideSettings

LONGEST_HEADER = 10**8  # bytes, by the safetensors format
FLOATS = {"F64": torch.float64, "F32": torch.float32, **HALVES}
INTEGERS = {"16": torch.int16, "32": torch.int32, "64": torch.int64}
_ONE_EXPERT = re.compile(r"\.experts\.\d+\.")  # transformers stacks these into a new tensor


class TensorHeader(NamedTuple):
    """A tensor as its file lists it, which is read without its values and without a download."""

    name: str
    shape: torch.Size
    dtype: torch.dtype  # an integer type for packed or quantised values
    mappable: bool  # whether it can be used where it lies in its file

    @property
    def nbytes(self) -> int:
        return self.shape.numel() * self.dtype.itemsize


def list_gguf(source: Source) -> list[TensorHeader]:
    """As they are once unpacked."""
    return [
        TensorHeader(
            name, torch.Size(stored.shape), HALVES.get(stored.kind.name, torch.float32), False
        )
        for name, stored in read_contents(source).tensors.items()
    ]


def list_weights(source: Source, files: Sequence[str], presumed: torch.dtype) -> list[TensorHeader]:
    """A pickle that cannot be read is taken to hold `presumed`."""
    with ThreadPoolExecutor(8) as pool:
        lists = pool.map(partial(_list_file, source, presumed), files)
        return [tensor for tensors in lists for tensor in tensors]


def _list_file(source: Source, presumed: torch.dtype, name: str) -> list[TensorHeader]:
    if path := source.on_disk(name):
        return _list_on_disk(path, presumed)
    return [] if source.is_local or is_offline_mode() else _list_on_hub(source, name, presumed)


def _list_on_disk(path: Path, presumed: torch.dtype) -> list[TensorHeader]:
    if is_pickle(path):
        return _list_pickle(path, presumed)
    with path.open("rb") as file:  # safetensors would map the file, which a huge one may not allow
        length = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(min(length, LONGEST_HEADER)))
    header.pop("__metadata__", None)
    return [_safetensor(name, x["shape"], x["dtype"]) for name, x in header.items()]


def _list_pickle(path: Path, presumed: torch.dtype) -> list[TensorHeader]:
    """Runs no pickled code. The format before PyTorch 1.6 has no list to read by itself."""
    is_zip = zipfile.is_zipfile(path)
    if not is_zip or torch.serialization.get_unsafe_globals_in_checkpoint(path):
        return [_by_size(path.stat().st_size, presumed, is_zip)]
    tensors = torch.load(path, map_location="meta", weights_only=True)
    return [TensorHeader(name, x.shape, x.dtype, True) for name, x in tensors.items()]


def _list_on_hub(source: Source, name: str, presumed: torch.dtype) -> list[TensorHeader]:
    if is_pickle(Path(name)):
        size = huggingface_hub.get_hf_file_metadata(source.address(name)).size
        return [_by_size(size or 0, presumed, True)]
    header = huggingface_hub.parse_safetensors_file_metadata(
        source.place, source.inside(name), revision=source.revision
    )
    return [_safetensor(key, x.shape, x.dtype) for key, x in header.tensors.items()]


def _safetensor(name: str, shape: Sequence[int], kind: str) -> TensorHeader:
    dtype = FLOATS.get(kind) or INTEGERS.get(kind[1:], torch.uint8)
    return TensorHeader(name, torch.Size(shape), dtype, not _ONE_EXPERT.search(name))


def _by_size(nbytes: int, dtype: torch.dtype, mappable: bool) -> TensorHeader:
    return TensorHeader("", torch.Size([1, nbytes // dtype.itemsize]), dtype, mappable)


class Footprint(NamedTuple):
    """In bytes."""

    private: float = 0
    mapped: float = 0  # used where they lie in their file, so all processes share them
    passing: float = 0  # on the host, and only while loading

    @property
    def held(self) -> float:
        return self.private + self.mapped


@dataclass(frozen=True)
class WeightSizes:
    """With no tensors, nothing is known, and nothing is refused."""

    tensors: tuple[TensorHeader, ...] = ()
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
class AdapterSize:
    nbytes: int = 0
    copies_base: bool = False
    rewrites_base: bool = False

    def footprint(self, base: WeightSizes, placement: Placement) -> Footprint:
        """A copy of a compact base shares its values until they are written."""
        if not self.copies_base or (placement.compact and not self.rewrites_base):
            return Footprint(self.nbytes)
        return Footprint(self.nbytes + base.footprint(placement._replace(compact=False)).held)


def weigh(checkpoint: Checkpoint, side: SideSettings) -> WeightSizes:
    """Files that cannot be read are left for the loader to explain."""
    with suppress(Exception):
        if not isinstance(source := checkpoint.weights, Source):
            tensors = (
                TensorHeader(k, x.shape, x.dtype, False) for k, x in source.named_parameters()
            )
            return WeightSizes(tuple(tensors), source.dtype, plain=False)
        if source.gguf_file:
            own = stored_dtype(Keys(read_contents(source)))
            return WeightSizes(tuple(list_gguf(source)), own, from_gguf=True)
        return _weigh_files(source, checkpoint.config, side, checkpoint.gets_pictures)
    return WeightSizes()


def weigh_adapter(checkpoint: Checkpoint) -> AdapterSize:
    """All of its adapters together."""
    if not checkpoint.adapters:
        return AdapterSize()
    with suppress(Exception):
        configs = [read_config(source) for source in checkpoint.adapters]
        lists = [list_weights(x, adapter_files(x), torch.float32) for x in checkpoint.adapters]
        names = [tensor.name for tensors in lists for tensor in tensors if tensor.name]
        shares = all(shares_base(config, names) for config in configs)
        merged = len(configs) > 1 and not all(only_adds(config, names) for config in configs)
        return AdapterSize(
            nbytes=4 * sum(tensor.shape.numel() for tensors in lists for tensor in tensors),
            copies_base=merged or not shares or checkpoint.grown_to > 0,
            rewrites_base=merged or any(map(rewrites_base, configs)),
        )
    return AdapterSize()


def _weigh_files(source: Source, config: Any, side: SideSettings, pictures: bool) -> WeightSizes:
    stated = config.dtype if isinstance(config.dtype, torch.dtype) else None
    tensors = tuple(list_weights(source, model_files(source, config), stated or torch.float32))
    own = stated or next(x.dtype for x in tensors if x.dtype in FLOATS.values())
    holders = config, config.get_text_config()
    scheme = next(filter(None, (getattr(x, "quantization_config", None) for x in holders)), None)
    if scheme and not will_be_dequantised(scheme):
        return WeightSizes(tensors, own, plain=False)
    try:
        empty = skeleton(config, side.trust_remote_code, pictures)
    except Exception:  # it may load all the same, and is then taken to use all that its files hold
        return WeightSizes(tensors, own, plain=False)
    count = sum(weight.numel() for weight in empty.parameters())
    if scheme:
        return WeightSizes((TensorHeader("", torch.Size([count]), own, False),), own, plain=False)
    used = min(count / sum(tensor.shape.numel() for tensor in tensors), 1.0)
    usual_loader = (
        empty.from_pretrained.__func__ is vars(PreTrainedModel)["from_pretrained"].__func__
    )
    return WeightSizes(tensors, own, used, plain=usual_loader)
