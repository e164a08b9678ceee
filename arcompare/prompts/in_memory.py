"""The items of a Python list, a data frame, or a `datasets` data set or column."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.media_values import kind_of
from arcompare.prompts.template_inputs import ARGUMENTS
from arcompare.prompts.values import without_nulls


def listed_items(given: Any) -> Iterator[tuple[str, object]]:
    if kind_of(given):  # one picture, or one array and its rate
        given = [given]
    elif hasattr(given, "columns") and hasattr(given, "to_dict"):  # iterating gives column names
        given = list(map(_from_table, given.to_dict("records")))
    elif hasattr(given, "column_name") and hasattr(given, "source"):
        given = _column(given)
    elif hasattr(given, "features") and not isinstance(given, Mapping):
        given = map(_from_table, _undecoded(given))
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(f"prompts must be a file or a list, not {type(given).__name__}")
    return ((f"prompt {i}", item) for i, item in enumerate(given, 1))


def _from_table(row: object) -> object:
    """A template would print the nulls with which a table fills out tools and arguments."""
    if not isinstance(row, dict):
        return row
    return row | {name: without_nulls(row[name]) for name in ("tools", ARGUMENTS) if name in row}


def _column(column: Any) -> Iterable[Any]:
    if not any(_decoders(getattr(column, "features", None))):
        return map(_from_table, column)
    source = column.source
    rows = _column(source) if hasattr(source, "column_name") else _undecoded(source)
    return (row[column.column_name] for row in rows)


def _undecoded(data_set: Any) -> Any:
    """With clips and pictures as their paths or bytes. To decode sound, it would need FFmpeg."""
    has_transform = getattr(data_set, "format", {}).get("type") == "custom"
    if has_transform or not any(_decoders(data_set.features)):
        return data_set
    if hasattr(data_set, "decode"):  # a streamed one
        return data_set.decode(False)
    twin = copy.deepcopy(data_set)  # which shares its table
    for feature in _decoders(twin.info.features):
        feature.decode = False
    return twin


def _decoders(feature: Any) -> Iterator[Any]:
    if type(feature).__name__ in ("Audio", "Image"):
        yield feature
    elif isinstance(feature, Mapping | list):
        for inner in feature.values() if isinstance(feature, Mapping) else feature:
            yield from _decoders(inner)
    elif hasattr(feature, "feature"):  # a list of them
        yield from _decoders(feature.feature)
