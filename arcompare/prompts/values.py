"""Checks and conversions of the values in a record, whichever file or object it came from."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from arcompare.errors import InputError

MAX_CHARACTERS = 4_000_000  # in one prompt
MAX_DEPTH = 32  # of nesting, in any structured file
# Single quotes too, so that a Python repr is refused and not taken for a prompt's text.
STARTS_AS_JSON = re.compile(r"""\s*(\[\s*\{?|\{)\s*["']""")
TRUTHS = {
    **dict.fromkeys(("true", "yes", "1", "1.0"), True),
    **dict.fromkeys(("false", "no", "0", "0.0"), False),
}


def name_of(key: object) -> str:
    return str(key).strip().lower()


def listed(value: Any) -> Any:
    """An array or a tensor as a list, and anything else as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def dtype_kind(value: object) -> str | None:
    """NumPy's letter for an array's items: "f" for floats, "O" for objects, "U" for text."""
    return getattr(getattr(value, "dtype", None), "kind", None)


def is_empty(value: object) -> bool:
    """Whether a field holds nothing. A data frame says so with NaN."""
    value = listed(value)
    if isinstance(value, float):
        return math.isnan(value)
    return value is None or (isinstance(value, str | list | Mapping) and not value)


def is_blank(value: object) -> bool:
    return not value.strip() if isinstance(value, str) else is_empty(value)


def truth_of(value: object) -> bool | None:
    """A truth as JSON, a table or a config spells it, and None for anything else."""
    return TRUTHS.get(name_of(value)) if isinstance(listed(value), str | int | float) else None


def shared_length(first: Sequence[object], second: Sequence[object]) -> int:
    """How many characters or ids the two begin with in common."""
    differing = (i for i, (x, y) in enumerate(zip(first, second, strict=False)) if x != y)
    return next(differing, min(len(first), len(second)))


def checked_text(text: str, source: str) -> str:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{source}: longer than the limit of {MAX_CHARACTERS:,} characters")
    try:
        text.isascii() or text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{source}: holds bytes that are not valid Unicode text") from None
    return text


def from_json(text: str, what: str, source: str) -> Any:
    """The value of a field that holds JSON as text."""
    too_deep = f"{source}: {what} is nested deeper than {MAX_DEPTH} levels"
    try:
        value = json.loads(text, object_pairs_hook=unique_keys)
    except RecursionError:
        raise InputError(too_deep) from None
    except ValueError as error:
        raise InputError(f"{source}: {what} is not JSON ({getattr(error, 'msg', error)})") from None
    if deeper(value, MAX_DEPTH):
        raise InputError(too_deep)
    return value


def opened_json(value: Any, what: str, source: str) -> Any:
    """A table's cell holds a list or an object as JSON. Any other value stays as it is."""
    is_json = isinstance(value, str) and STARTS_AS_JSON.match(value)
    return from_json(value, what, source) if is_json else value


def opened_if_valid(value: Any) -> Any:
    """As `opened_json`, where text may only look like JSON."""
    try:
        return opened_json(value, "", "")
    except InputError:
        return value


def json_copy(value: object, what: str, source: str) -> Any:
    """A copy in JSON's own types, which a template can print and a config can store."""

    def plain(other: Any) -> Any:
        if isinstance(other, Mapping):
            return dict(other)
        if hasattr(other, "tolist"):
            return other.tolist()
        raise TypeError(f"it holds a {type(other).__name__}")

    try:
        text = json.dumps(value, ensure_ascii=False, default=plain)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{source}: {what} must be plain JSON data ({error})") from None
    return json.loads(checked_text(text, source))


def without_nulls(value: Any) -> Any:
    """Undoes what a columnar table does: it gives each object the keys of all, filled with null."""
    value = listed(value)
    if isinstance(value, Mapping):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(without_nulls, value)) if isinstance(value, list) else value


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        twice = next(key for key in record if keys.count(key) > 1)
        raise ValueError(f"the key {twice!r} is given twice")
    return record


def deeper(value: object, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(deeper(child, levels - 1) for child in children)
