"""Files of scores: JSON Lines, Parquet, safetensors, .npz and .pt. No pickled code is run."""

import math
import pickle
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from numpy.lib import format as npy

from arcompare.errors import InputError, first_line, within_memory
from arcompare.prompts.files import JSON, PARQUET, format_of, read_items
from arcompare.prompts.values import listed, name_of
from arcompare.rows.arrays import FAILURES, Names, Row, is_batch, split_rows
from arcompare.system.files import in_units
from arcompare.system.memory import host_memory
from arcompare.system.notices import notify

# Ours, then those of verl and slime, SkyRL, and TRL.
DRAWN = ("drawn", "rollout_log_probs", "rollout_logprobs", "sampling_per_token_logps")
OTHER = ("other", "old_log_probs", "log_probs", "action_log_probs", "old_per_token_logps")
MASKS = ("mask", "response_mask", "completion_mask", "tool_mask", "loss_mask", "loss_masks")
ENDINGS = ("status", "finish_reason")
PARQUET_ROWS = 256

Records = Iterator[tuple[str, Mapping[str, Any]]]  # each with its source; one row, or a batch


def read_scores(
    paths: Sequence[Path],
    drawn: str | None,
    other: str | None,
    masks: Sequence[str] | None,
) -> tuple[Iterator[Row], Names]:
    """Columns that are not named are found by their usual names, in the first record."""
    records = chain.from_iterable(_records(path) for path in paths)
    if (first := next(records, None)) is None:
        raise InputError(f"{paths[0]} holds no rows")
    source, record = first
    names = Names(
        drawn or _usual(record, DRAWN, "drawn", source),
        other or _usual(record, OTHER, "other", source),
        [name for name in MASKS if name in record] if masks is None else masks,
    )
    if names.drawn == names.other:
        raise InputError(f"drawn and other are both {names.drawn}")
    return _rows(chain([first], records), names, masks is None), names


def _usual(record: Mapping[str, Any], usual: Sequence[str], setting: str, source: str) -> str:
    if len(found := [name for name in usual if name in record]) > 1:
        raise InputError(f"{source} has {' and '.join(found)}; name one with {setting}=")
    if not found:
        raise _missing(record, f"for {setting}=", source)
    return found[0]


def _missing(record: Mapping[str, Any], which: str, source: str) -> InputError:
    rollouts_only = {"rollout_log_probs", "response_length", "status"} <= record.keys()
    hint = "; slime has both columns in --save-debug-train-data" if rollouts_only else ""
    return InputError(f"{source}: no field {which} among {', '.join(map(str, record)):.300}{hint}")


def _rows(records: Records, names: Names, by_default: bool) -> Iterator[Row]:
    unused: set[str] = set()
    for source, record in records:
        wanted = (names.drawn, names.other, *names.masks)
        if absent := [name for name in wanted if name not in record]:
            raise _missing(record, absent[0], source)
        unused.update(
            name for name in map(str, record) if "mask" in name.lower() and name not in wanted
        )
        drawn, other, *masks = (record[name] for name in wanted)
        rows: Iterable[Row] = [Row(source, drawn, other, masks)]
        if is_batch(drawn):
            rows = split_rows(drawn, other, masks, names, f"{source}, ")
        failed = _failed_rows(record)
        yield from (Row(x.source, None, None) if i in failed else x for i, x in enumerate(rows))
    if unused and by_default:
        notify(f"these masks are not used: {', '.join(sorted(unused))}; name any with mask=")


def _failed_rows(record: Mapping[str, Any]) -> set[int]:
    """A batch has a list of endings, and one row just its own."""
    given = (listed(record[name]) for name in ENDINGS if name in record)
    lists = (x if isinstance(x, list) else [x] for x in given)
    return {i for endings in lists for i, x in enumerate(endings) if name_of(x) in FAILURES}


def _records(path: Path) -> Records:
    if not path.exists():
        raise InputError(f"no such file: {path}")
    readers = dict.fromkeys(PARQUET, _parquet) | {".npz": _npz, ".safetensors": _safetensors}
    if reader := (readers | {".pt": _pt, ".pth": _pt}).get(path.suffix.lower()):
        return reader(path)
    if format_of(path) in JSON:
        return (_record(source, item) for source, item in read_items(path, None, None))
    raise InputError(f"{path}: scores are read from .jsonl, .parquet, .safetensors, .npz and .pt")


def _record(source: str, item: object) -> tuple[str, Mapping[str, Any]]:
    if not isinstance(item, Mapping):
        raise InputError(f"{source}: a row must be a record with named fields")
    return source, item


def _parquet(path: Path) -> Records:
    """Lists stay in Arrow's memory, since Python's floats would take ten times as much."""
    from arcompare.prompts import arrow  # pyarrow is optional, and slow to import

    with arrow.reading(path, "Parquet"), arrow.open_parquet(path) as file:
        batches = (batch.columns for batch in file.iter_batches(PARQUET_ROWS))
        rows = (row for columns in batches for row in zip(*columns, strict=True))
        names = file.schema_arrow.names
        for number, cells in enumerate(rows, 1):
            yield f"{path}, row {number}", dict(zip(names, map(_cell, cells), strict=True))


def _cell(cell: Any) -> Any:
    values: Any = getattr(cell, "values", None) if cell.is_valid else None
    if hasattr(values, "to_numpy") and not values.type.num_fields:
        return values.to_numpy(zero_copy_only=False)
    return cell.as_py()


def _npz(path: Path) -> Records:
    with _reading(path, ".npz"):
        if not zipfile.is_zipfile(path):
            raise ValueError("it is not a whole zip file")
        with np.load(path, allow_pickle=False) as arrays:
            yield str(path), _Lazy(list(arrays), partial(_npz_array, arrays), path)


def _npz_array(arrays: Any, name: str) -> Any:
    """NumPy allocates what the header claims, and a small file can unpack to any size."""
    member = f"{name}.npy" if f"{name}.npy" in arrays.zip.namelist() else name
    with arrays.zip.open(member) as file:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes > arrays.zip.getinfo(member).file_size and not dtype.hasobject:
        raise ValueError(f"its header claims the shape {list(shape)}, which is more than it holds")
    if nbytes > (free := host_memory().most):
        raise ValueError(f"it takes {in_units(nbytes)}, and {in_units(free)} of memory is free")
    return arrays[name]


def _safetensors(path: Path) -> Records:
    with _reading(path, "safetensors"), safetensors.safe_open(path, "pt") as tensors:
        yield str(path), _Lazy(tensors.keys(), tensors.get_tensor, path)


class _Lazy(dict[str, Any]):
    """Only the arrays that are asked for are read."""

    def __init__(self, names: Sequence[str], read: Any, path: Path):
        super().__init__(dict.fromkeys(names))
        self.read, self.path = read, path

    def __getitem__(self, name: str) -> Any:
        with _reading(self.path, f"the array {name}"):
            return self.read(name)


def _pt(path: Path) -> Records:
    """slime keeps a list of `samples`, and kept columns in `rollout_data`."""
    with _reading(path, "a file of torch.save"):
        others = torch.serialization.get_unsafe_globals_in_checkpoint(path)
        with torch.serialization.safe_globals([(_inert(name), name) for name in others]):
            saved = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(saved, Mapping):
        saved = saved.get("samples", saved.get("rollout_data", saved))
    if not isinstance(saved, list):
        yield _record(str(path), saved)
        return
    for index, sample in enumerate(saved):
        yield _record(f"{path}, sample {index}", sample)


def _inert(name: str) -> type:
    """Stands in for a class or a function that a pickle names, and does nothing."""

    def ignore(*arguments: Any) -> None: ...

    return type(name, (), {"__init__": ignore, "__setstate__": ignore})


@contextmanager
def _reading(path: Path, what: str) -> Iterator[None]:
    try:
        with within_memory(path):
            yield
    except InputError:
        raise
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds pickled objects, which are not loaded; save plain tensors"
        ) from None
    except (
        *(OSError, ValueError, RuntimeError, EOFError, LookupError, TypeError, OverflowError),
        *(zipfile.BadZipFile, zlib.error, safetensors.SafetensorError),
    ) as error:
        raise InputError(f"{path}: cannot read {what}: {first_line(error)}") from error
