"""An answer as result.json."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, TypeVar

from arcompare.errors import InputError, first_line
from arcompare.results.answer import Answer
from arcompare.system.files import FORMAT, check_format, replace_file

RESULT = "result.json"
# These may hold infinities.
FIGURES = ("token_figures", "text_figures", "bits_per_byte", "score_figures")
IN_LISTS = {"examples": ("log_ratio", "log_ratios"), "layers": ("kl",)}

A = TypeVar("A", bound=Answer)


def write_answer(answer: Answer, path: Path) -> None:
    record = {"format": FORMAT} | _spell_infinity(asdict(answer))
    replace_file(path, json.dumps(record, indent=1, allow_nan=False) + "\n")


def read_answer(kind: type[A], path: Path) -> A:
    """A field that is newer than the file gets its default."""
    try:
        record = json.loads(path.read_bytes())
        check_format(record, path)
        record |= {key: _read_infinity(record.get(key)) for key in FIGURES}
        for name, keys in IN_LISTS.items():
            for entry in record.get(name, ()):
                entry |= {key: _read_infinity(entry[key]) for key in keys}
        return kind(**{f.name: record[f.name] for f in fields(kind) if f.name in record})
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is not a readable result: {first_line(error)}") from error


def _spell_infinity(value: Any) -> Any:
    """Strict JSON has no infinity, but a KL or a log-ratio can be infinite."""
    return _mapped(value, lambda x: str(x) if isinstance(x, float) and math.isinf(x) else x)


def _read_infinity(value: Any) -> Any:
    return _mapped(value, lambda x: float(x) if isinstance(x, str) else x)


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return [_mapped(item, change) for item in value] if isinstance(value, list) else change(value)
