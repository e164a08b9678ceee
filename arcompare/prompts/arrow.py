"""Parquet files, and folders that `datasets` saved. Both are measured before they are read."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from arcompare.errors import InputError, first_line
from arcompare.prompts.text_encodings import too_large
from arcompare.prompts.values import from_json
from arcompare.system.notices import notify

try:
    import pyarrow as pa  # type: ignore[import-untyped, unused-ignore]
    import pyarrow.compute as pc  # type: ignore[import-untyped, unused-ignore]
    import pyarrow.parquet as pq  # type: ignore[import-untyped, unused-ignore]
except ImportError:
    pa = None

BATCH_ROWS, BATCH_BYTES = 256, 2**22
STREAMED = {"pre_buffer": False, "buffer_size": 2**20}  # rows may hold clips or pictures
VALUE_BYTES = 4  # the least that a value counts for, since a run of them packs to almost nothing

Rows = Iterator[tuple[str, dict[str, Any]]]  # each with its source


def open_parquet(path: Path) -> Any:
    return pq.ParquetFile(path, **STREAMED)


def parquet_rows(path: Path, max_bytes: int) -> Rows:
    with reading(path, "Parquet"), open_parquet(path) as file:
        _check_size(_declared_sizes(file.metadata), max_bytes, path)
        _check_size(map(_unpacked_size, _packed_columns(path, file.metadata)), max_bytes, path)
        yield from _rows(file.iter_batches(_batch_rows(file.metadata)), path)
    pa.default_memory_pool().release_unused()


def dataset_rows(folder: Path, max_bytes: int) -> Rows:
    """The rows of what `save_to_disk` wrote, through all its shards and splits."""
    with reading(folder, "a saved data set"):
        splits = {split: _shards(split) for split in _splits(folder)}
        shards = [shard for own in splits.values() for shard in own]
        _check_size((shard.stat().st_size for shard in shards), max_bytes, folder)
        columns = (column for batch in _batches(shards) for column in batch.columns)
        _check_size(map(_unpacked_size, columns), max_bytes, folder)
        for split, own in splits.items():
            yield from _rows(_batches(own), split)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    if pa is None:
        raise InputError(f"{path}: reading {kind} needs pyarrow: pip install 'arcompare[parquet]'")
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path} cannot be read as {kind}: {first_line(error)}") from error


def _splits(folder: Path) -> list[Path]:
    if not (index := folder / "dataset_dict.json").exists():
        return [folder]
    names = _names_in(index, "splits")
    if len(names) > 1:
        notify(
            f"the prompts are those of all splits ({', '.join(names)}); "
            f"for one, give its folder, such as {folder / names[-1]}"
        )
    return [folder / name for name in names]


def _shards(split: Path) -> list[Path]:
    return [split / name for name in _names_in(split / "state.json", "_data_files")]


def _names_in(index: Path, key: str) -> list[str]:
    try:
        entries = json.loads(index.read_bytes())[key]
        return [str(entry["filename"] if isinstance(entry, dict) else entry) for entry in entries]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{index} does not list {key} as save_to_disk does") from None


def _batches(shards: list[Path]) -> Iterator[Any]:
    for shard in shards:
        with pa.memory_map(str(shard)) as file:
            yield from pa.ipc.open_stream(file)


def _check_size(sizes: Iterable[int], max_bytes: int, path: Path) -> None:
    total = 0
    for size in sizes:
        if (total := total + size) > max_bytes:
            raise too_large(path, max_bytes, unpacked=True)


def _chunks(metadata: Any, group: int) -> list[Any]:
    return [metadata.row_group(group).column(i) for i in range(metadata.num_columns)]


def _declared_sizes(metadata: Any) -> Iterator[int]:
    """From the footer alone. It counts a text once, however many rows repeat it."""
    for group in range(metadata.num_row_groups):
        for chunk in _chunks(metadata, group):
            yield max(chunk.total_uncompressed_size, VALUE_BYTES * chunk.num_values)


def _batch_rows(metadata: Any) -> int:
    fitting = BATCH_BYTES * metadata.num_rows // (sum(_declared_sizes(metadata)) + 1)
    return min(max(fitting, 1), BATCH_ROWS)


def _packed_columns(path: Path, metadata: Any) -> Iterator[Any]:
    """The file's columns in batches, with repeated texts left as indices into a dictionary."""
    rows = _batch_rows(metadata)
    for group in range(metadata.num_row_groups):
        packed = [
            index
            for index, chunk in enumerate(_chunks(metadata, group))
            if chunk.has_dictionary_page and not any("DELTA" in name for name in chunk.encodings)
        ]
        options = {"read_dictionary": packed, "arrow_extensions_enabled": False}  # JSON is text
        with pq.ParquetFile(path, metadata=metadata, **options, **STREAMED) as file:
            for batch in file.iter_batches(rows, row_groups=[group]):
                yield from batch.columns


def _unpacked_size(array: Any) -> int:
    """An array's bytes once every repeat is written out, found without writing them."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _unpacked_size(array.storage)
    if pa.types.is_struct(kind):
        return sum(map(_unpacked_size, array.flatten()))
    if _is_list(kind):
        return _unpacked_size(array.flatten())
    if pa.types.is_map(kind):
        return _unpacked_size(array.values)
    if pa.types.is_dictionary(kind) and not pa.types.is_primitive(kind.value_type):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    return max(array.nbytes, VALUE_BYTES * len(array))


def _rows(batches: Iterable[Any], path: Path) -> Rows:
    number = 0
    for batch in batches:
        kinds = {column.name: column.type for column in batch.schema}
        if len(kinds) < batch.num_columns:
            twice = next(name for name in kinds if batch.schema.names.count(name) > 1)
            raise InputError(f"{path}: two columns are named {twice!r}")
        for row in batch.to_pylist():
            number += 1
            source = f"{path}, row {number}"
            yield source, {name: _restored(row[name], kinds[name], source) for name in row}


def _restored(value: Any, kind: Any, source: str) -> Any:
    """A value as it was before it was stored: JSON decoded, and no keys from other rows."""
    if value is None:
        return None
    if isinstance(value, str):
        is_json = getattr(kind, "extension_name", None) == "arrow.json"
        return from_json(value, "a JSON column", source) if is_json else value
    if pa.types.is_struct(kind):
        filled = {key: item for key, item in value.items() if item is not None}
        return {key: _restored(item, kind[key].type, source) for key, item in filled.items()}
    if pa.types.is_map(kind):
        return {str(key): _restored(item, kind.item_type, source) for key, item in value}
    if _is_list(kind):
        return [_restored(item, kind.value_type, source) for item in value]
    return value


def _is_list(kind: Any) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests)
