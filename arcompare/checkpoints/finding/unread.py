"""Every file of weights in a folder is read, or holds what is read, or is named.

Files are told by what is in them. Their names say little: a Trainer's `.bin` and `.pt` files hold
its arguments and its optimizer.
"""

import re
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

from arcompare.checkpoints.finding.sources import Source

Tensors = dict[str, Tensor]

SAMPLE = 2**16  # values of a tensor that are compared, if it has more
RUNS = 16  # that those are taken in
LARGEST_OLD_PICKLE = 2**30  # bytes; that format can only be read whole
MOST_NAMED = 3
OLD_PICKLE = bytes.fromhex("8a0a6cfc9c46f9206aa85019")  # PyTorch's magic number, pickled
EXPORTS = (".gguf", ".onnx", ".npz")  # whose values cannot be set beside a checkpoint's
_SHARD = re.compile(r"-\d+-of-\d+")


def other_weights(source: Source, read: Sequence[str], named: Collection[str]) -> list[str]:
    """`read` are the files that will be. The user has been told of those in `named`."""
    sizes = source.sizes or {}
    others = [name for name in sizes if name not in read and name not in named]
    if not source.is_local:
        return [name for name in others if _is_rival_on_hub(name, read, sizes)]
    files = [file for name in read if (file := source.file(name))]
    return [name for name in others if (file := source.file(name)) and _adds_weights(file, files)]


def listing(names: Sequence[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _is_rival_on_hub(name: str, read: Sequence[str], sizes: Mapping[str, int]) -> bool:
    """Unseen, a whole model in another format or under another name is taken for a conversion."""
    family = _SHARD.sub("", name)
    if family in {_SHARD.sub("", own) for own in read}:
        return True
    total = sum(size for other, size in sizes.items() if _SHARD.sub("", other) == family)
    return name.endswith(".safetensors") and total < 0.4 * sum(sizes.get(own, 0) for own in read)


def _adds_weights(file: Path, read: Sequence[Path]) -> bool:
    if file.suffix in EXPORTS:
        return True
    try:
        tensors = _tensors(file)
    except Exception:  # damaged, or a pickle that would run code
        return _may_hold_weights(file)
    try:
        own = {k: v for one in read for k, v in _tensors(one).items()} if tensors else {}
    except Exception:  # the loader will say why
        return True
    return not _repeats(tensors, own)


def _tensors(file: Path) -> Tensors:
    """Its weights by name, if it has any. They are mapped, and no pickled code runs."""
    with file.open("rb") as opened:
        head = opened.read(32)
    if head[8:10] == b'{"' and int.from_bytes(head[:8], "little") < file.stat().st_size:
        with safe_open(file, "pt") as opened:
            return {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
    mapped = head.startswith(b"PK") and bool(_pickle_in(file))
    if not mapped and OLD_PICKLE not in head:
        return {}
    if not mapped and file.stat().st_size > LARGEST_OLD_PICKLE:
        raise MemoryError
    return dict(_weights_in(torch.load(file, "cpu", weights_only=True, mmap=mapped)))


def _weights_in(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Tensor]]:
    """Deeper in a file they are told by their names from an optimizer's moments."""
    named = depth <= 1 or "." in name or name in ("weight", "bias")
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _weights_in(inner, str(key), depth + 1)
    elif named and isinstance(value, Tensor) and value.is_floating_point():
        yield name, value


def _pickle_in(file: Path) -> bytes:
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name.endswith("/data.pkl")]
        return archive.read(names[0]) if names else b""


def _may_hold_weights(file: Path) -> bool:
    """By the names in its pickle: a state dict's, or the attribute of a whole pickled model."""
    try:
        return bool(re.search(rb"\.weight|\x0b\x00*_parameters", _pickle_in(file)))
    except (OSError, zipfile.BadZipFile):
        return file.suffix in (".safetensors", ".bin", ".pt", ".pth", ".ckpt")


def _repeats(tensors: Tensors, own: Tensors) -> bool:
    """Formats differ in precision, and in whether they hold buffers and tied weights twice."""
    shared = tensors.keys() & own.keys()
    if 2 * len(shared) >= len(tensors):
        return all(_agree(tensors[name], own[name]) for name in shared)
    # Under other names, as in Mistral's own format, rows may be in another order too.
    ends, own_ends = (set(map(_ends, some.values())) for some in (tensors, own))
    return ends <= own_ends and 2 * len(ends) >= len(own_ends)


def _agree(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    narrow = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
    return torch.equal(*(_sample(tensor).to(narrow).double() for tensor in (first, second)))


def _sample(tensor: Tensor) -> Tensor:
    flat = tensor.reshape(-1)
    if len(flat) <= SAMPLE:
        return flat
    run = SAMPLE // RUNS
    return flat.unfold(0, run, (len(flat) - run) // (RUNS - 1))


def _ends(tensor: Tensor) -> tuple[float, ...]:
    flat = tensor.reshape(-1)
    return len(flat), *torch.cat([flat[:1], flat[-1:]]).tolist()
