"""The GGUF container: its keys and its tensors, from one file or from all the shards of a model.

The reader of the gguf package makes NumPy arrays for each string, and so takes many seconds over
a vocabulary. Only the header is parsed here; that package still unpacks the tensors.
"""

import math
import mmap
import re
import struct
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch

from arcompare.checkpoints.finding.sources import Source

STRING, ARRAY = 8, 9
NUMBERS = dict(zip((0, 1, 2, 3, 4, 5, 6, 7, 10, 11, 12), "BbHhIif?Qqd", strict=True))
_LENGTH = struct.Struct("<Q")
_SHARD = re.compile(r"-\d{5}-of-\d{5}\.gguf$")


class Unreadable(Exception):
    """Why a file is refused, as the rest of a sentence that begins with its setting."""


@dataclass(frozen=True)
class StoredTensor:
    """Where one tensor lies, and how it is packed."""

    path: Path
    start: int
    shape: tuple[int, ...]
    kind: gguf.GGMLQuantizationType

    @property
    def size(self) -> int:
        """In bytes."""
        values_per_block, bytes_per_block = gguf.GGML_QUANT_SIZES[self.kind]
        return math.prod(self.shape) // values_per_block * bytes_per_block

    def read(self) -> torch.Tensor:
        """Its values in float32."""
        rows = np.fromfile(self.path, np.uint8, self.size, offset=self.start)
        rows = rows.reshape(math.prod(self.shape[:-1]), -1)
        try:
            return torch.from_numpy(gguf.dequantize(rows, self.kind)).reshape(self.shape)
        except NotImplementedError:
            raise Unreadable(f"has {self.kind.name} tensors, which gguf cannot unpack") from None


@dataclass(frozen=True)
class Contents:
    metadata: dict[str, Any]
    tensors: dict[str, StoredTensor]


def read_metadata(source: Source) -> dict[str, Any]:
    """The model's keys, which are all in its first shard."""
    return _read(source, shard_names(source)[0]).metadata


def read_contents(source: Source) -> Contents:
    """The model's keys and the tensors of every shard, whichever shard `source` names."""
    shards = [_read(source, name) for name in shard_names(source)]
    metadata, tensors = shards[0].metadata, dict[str, StoredTensor]()
    for number, shard in enumerate(shards):
        if shard.metadata.get("split.no", 0) != number or tensors.keys() & shard.tensors.keys():
            raise Unreadable(f"has a shard {number + 1} that does not belong with the others")
        tensors |= shard.tensors
    if (stated := metadata.get("split.tensors.count", len(tensors))) != len(tensors):
        raise Unreadable(f"has {len(tensors)} tensors, but its split.tensors.count is {stated}")
    return Contents(metadata, tensors)


def shard_names(source: Source) -> list[str]:
    name = str(source.gguf_file)
    count = _read(source, name).metadata.get("split.count", 1)
    if count <= 1:
        return [name]
    if not _SHARD.search(name):
        raise Unreadable(f"is one of {count} shards; name them NAME-00001-of-{count:05}.gguf, ...")
    return [_SHARD.sub(f"-{n + 1:05}-of-{count:05}.gguf", name) for n in range(count)]


def _read(source: Source, name: str) -> Contents:
    if not (path := source.file(name)):
        raise Unreadable(f"lacks the file {Path(name).name}; put it in {source.place}")
    status = path.stat()
    return _parse(path, status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=4)
def _parse(path: Path, size: int, changed_at: int) -> Contents:
    """The config, the tokenizer and the weights share one parse, until the file changes."""
    damaged = Unreadable(f"is cut short or damaged; fetch {path.name} again")
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            contents = _header(_Reader(data), path)
    except (struct.error, KeyError, OverflowError, ValueError):
        raise damaged from None
    if any(tensor.start + tensor.size > size for tensor in contents.tensors.values()):
        raise damaged
    return contents


class _Reader:
    def __init__(self, data: mmap.mmap):
        self.data, self.at = data, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(f"<{layout}", self.data, self.at)
        self.at += struct.calcsize(f"<{layout}")
        return values

    def string(self) -> str:
        start = self.at + _LENGTH.size
        self.at = start + _LENGTH.unpack_from(self.data, self.at)[0]
        return self.data[start : self.at].decode(errors="backslashreplace")

    def value(self, kind: int) -> Any:
        if kind == STRING:
            return self.string()
        if kind != ARRAY:
            return self.take(NUMBERS[kind])[0]
        kind, count = self.take("IQ")
        if kind in NUMBERS:
            return list(self.take(f"{count}{NUMBERS[kind]}"))
        return [self.value(kind) for _ in range(count)]


def _header(cursor: _Reader, path: Path) -> Contents:
    magic, version, tensor_count, key_count = cursor.take("4sIQQ")
    if magic != b"GGUF" or version not in (2, 3):
        raise Unreadable("is not a little-endian GGUF file of version 2 or 3; convert it again")

    metadata = {}
    for _ in range(key_count):
        key = cursor.string()
        metadata[key] = cursor.value(*cursor.take("I"))

    table = {}
    for _ in range(tensor_count):
        name, (rank,) = cursor.string(), cursor.take("I")
        *lengths, kind, offset = cursor.take(f"{rank}QIQ")
        if kind not in gguf.GGML_QUANT_SIZES:
            raise Unreadable(f"packs {name} as the unknown type {kind}; try pip install -U gguf")
        table[name] = StoredTensor(
            path, offset, tuple(reversed(lengths)), gguf.GGMLQuantizationType(kind)
        )
    if len(metadata) < key_count or len(table) < tensor_count:
        raise Unreadable("repeats the name of a key or a tensor; convert it again")

    # The offsets count from the first aligned byte after the header.
    padding = -cursor.at % (metadata.get("general.alignment") or gguf.GGUF_DEFAULT_ALIGNMENT)
    start = cursor.at + padding
    tensors = {name: replace(tensor, start=start + tensor.start) for name, tensor in table.items()}
    return Contents(metadata, tensors)
