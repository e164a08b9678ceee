"""The tensors that a checkpoint lists, read without their values and without downloading them."""

import json
import re
import zipfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import huggingface_hub
import torch
from huggingface_hub import is_offline_mode

from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.finding.weight_files import is_pickle
from arcompare.checkpoints.gguf.files import read_contents
from arcompare.checkpoints.gguf.weights import HALVES

LONGEST_HEADER = 10**8  # bytes, by the safetensors format
FLOATS = {"F64": torch.float64, "F32": torch.float32, **HALVES}
INTEGERS = {"16": torch.int16, "32": torch.int32, "64": torch.int64}
_ONE_EXPERT = re.compile(r"\.experts\.\d+\.")  # transformers stacks these into a new tensor


class Listed(NamedTuple):
    name: str
    shape: torch.Size
    dtype: torch.dtype  # an integer type for packed or quantised values
    mappable: bool  # whether it can be used where it lies in its file

    @property
    def nbytes(self) -> int:
        return self.shape.numel() * self.dtype.itemsize


def list_gguf(source: Source) -> list[Listed]:
    """As they are once unpacked."""
    return [
        Listed(name, torch.Size(stored.shape), HALVES.get(stored.kind.name, torch.float32), False)
        for name, stored in read_contents(source).tensors.items()
    ]


def list_weights(source: Source, files: Sequence[str], presumed: torch.dtype) -> list[Listed]:
    """A pickle that cannot be read is taken to hold `presumed`."""
    with ThreadPoolExecutor(8) as pool:
        lists = pool.map(partial(_list_file, source, presumed), files)
        return [tensor for tensors in lists for tensor in tensors]


def _list_file(source: Source, presumed: torch.dtype, name: str) -> list[Listed]:
    if path := source.on_disk(name):
        return _list_on_disk(path, presumed)
    return [] if source.is_local or is_offline_mode() else _list_on_hub(source, name, presumed)


def _list_on_disk(path: Path, presumed: torch.dtype) -> list[Listed]:
    if is_pickle(path):
        return _list_pickle(path, presumed)
    with path.open("rb") as file:  # safetensors would map the file, which a huge one may not allow
        length = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(min(length, LONGEST_HEADER)))
    header.pop("__metadata__", None)
    return [_safetensor(name, x["shape"], x["dtype"]) for name, x in header.items()]


def _list_pickle(path: Path, presumed: torch.dtype) -> list[Listed]:
    """Runs no pickled code. The format before PyTorch 1.6 has no list to read by itself."""
    is_zip = zipfile.is_zipfile(path)
    if not is_zip or torch.serialization.get_unsafe_globals_in_checkpoint(path):
        return [_by_size(path.stat().st_size, presumed, is_zip)]
    tensors = torch.load(path, map_location="meta", weights_only=True)
    return [Listed(name, x.shape, x.dtype, True) for name, x in tensors.items()]


def _list_on_hub(source: Source, name: str, presumed: torch.dtype) -> list[Listed]:
    if is_pickle(Path(name)):
        size = huggingface_hub.get_hf_file_metadata(source.address(name)).size
        return [_by_size(size or 0, presumed, True)]
    header = huggingface_hub.parse_safetensors_file_metadata(
        source.place, source.inside(name), revision=source.revision
    )
    return [_safetensor(key, x.shape, x.dtype) for key, x in header.tensors.items()]


def _safetensor(name: str, shape: Sequence[int], kind: str) -> Listed:
    dtype = FLOATS.get(kind) or INTEGERS.get(kind[1:], torch.uint8)
    return Listed(name, torch.Size(shape), dtype, not _ONE_EXPERT.search(name))


def _by_size(nbytes: int, dtype: torch.dtype, mappable: bool) -> Listed:
    return Listed("", torch.Size([1, nbytes // dtype.itemsize]), dtype, mappable)
