"""Prompt files: text, JSON Lines, JSON, CSV, TSV, Parquet, saved data sets, folders of media."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts import media
from arcompare.prompts.answers import QUESTIONS
from arcompare.prompts.chats import is_turn
from arcompare.prompts.fields import has_prompt, usual_fields
from arcompare.prompts.inputs import MEDIA_COLUMNS, Inputs, Takes
from arcompare.prompts.media import NOUNS, kind_of
from arcompare.prompts.tables import table_records
from arcompare.prompts.text_encodings import read_as_written, read_text
from arcompare.prompts.values import MAX_DEPTH, deeper, name_of, unique_keys
from arcompare.system.notices import notify

MAX_BYTES = 2**30
LISTS = ("prompts", "data", "rows", "records", "examples")  # where a JSON object keeps its items
TABLES, JSON = (".csv", ".tsv", ".tab"), (".json", ".jsonl", ".ndjson")
PARQUET = (".parquet", ".parq", ".pq")
OTHER_FORMATS = (
    *(".xlsx", ".xls", ".ods", ".arrow", ".yaml", ".yml"),
    *(".zip", ".tar", ".tgz", ".bz2", ".xz", ".zst"),
)

Items = Iterator[tuple[int, object]]  # each with its line

_SPACE = re.compile(r"\s*")

METADATA = ("metadata.jsonl", "metadata.csv", "metadata.parquet")  # as `datasets` looks for them
TARGET = ".txt"  # beside a file of the same name, its transcript or caption
SIDE_FILES = (TARGET, ".md", ".json", ".db", ".ini")  # nobody takes these for inputs


def items_with_inputs(
    path: Path,
    field: str | None,
    encoding: str | None,
    takes: Takes,
    held_out: bool = False,
) -> tuple[Iterator[tuple[str, object]], Inputs]:
    """As `read_items`, or those of a folder of clips or pictures; and how to find their files."""
    if path.is_dir() and not is_saved_data_set(path):
        path = next((path / name for name in METADATA if (path / name).is_file()), path)
    inputs = Inputs(takes, path if path.is_dir() else path.parent)
    if not is_saved_data_set(path) and (path.is_dir() or kind_of(path)):
        return _media_items(path, takes, held_out), inputs
    also = (*(QUESTIONS if held_out else ()), *MEDIA_COLUMNS)
    return read_items(path, field, encoding, also), inputs


def running_text(path: Path, field: str | None, encoding: str | None) -> str | None:
    """The whole file, if it is plain text and not one of the formats that hold records."""
    holds_records = format_of(path) in (*PARQUET, *OTHER_FORMATS, *TABLES, *JSON)
    if path.is_dir() or field or holds_records or kind_of(path):
        return None
    text = read_text(path, MAX_BYTES, encoding)
    return None if _starts_with_record(text, path, field, (*QUESTIONS, *MEDIA_COLUMNS)) else text


def read_items(
    path: Path,
    field: str | None,
    encoding: str | None,
    also: Sequence[str] = (),
) -> Iterator[tuple[str, object]]:
    """Each item with its file and its line or row. Only blank lines are skipped.

    `also` are fields that mark a record or a header, beside the usual ones.
    """
    if path.is_dir():
        if not is_saved_data_set(path):
            raise InputError(f"{path} is a folder that save_to_disk did not write; name one file")
        from arcompare.prompts.arrow import dataset_rows  # pyarrow is optional, and slow to import

        return dataset_rows(path, MAX_BYTES)
    if format_of(path) in PARQUET:
        from arcompare.prompts.arrow import parquet_rows

        return parquet_rows(path, MAX_BYTES)
    name, items = str(path), _text_items(path, field, encoding, also)
    return ((f"{name}, line {n}", item) for n, item in items)


def format_of(path: Path) -> str:
    """The extension, under any of gzip's."""
    packed = path.suffix.lower() in (".gz", ".gzip")
    return Path(path.stem if packed else path.name).suffix.lower()


def is_saved_data_set(path: Path) -> bool:
    """`save_to_disk` writes one of these."""
    return any((path / index).is_file() for index in ("state.json", "dataset_dict.json"))


def _media_items(path: Path, takes: Takes, targets: bool) -> Iterator[tuple[str, object]]:
    """One file, or all in and below a folder, by name. A subfolder's name is its files' `label`."""
    folder, files = (path, sorted(_files(path))) if path.is_dir() else (path.parent, [path])
    kinds = {file: kind for file in files if (kind := kind_of(file))}
    if not kinds:
        raise InputError(
            f"{path} is a folder that save_to_disk did not write, and has no clips or pictures; "
            "name one file"
        )
    if not (taken := {file: kind for file, kind in kinds.items() if takes(kind)}):
        noun = NOUNS[next(iter(kinds.values()))]
        raise InputError(f"{path}: this pair of models takes no {noun}s")
    if others := [x for x in files if x not in taken and x.suffix.lower() not in SIDE_FILES]:
        notify(
            f"{path}: left out {len(others):,} of its files, of kinds that are not read, "
            f"such as {others[0].name}"
        )
    for file, kind in taken.items():
        name = file.relative_to(folder)
        record: dict[str, Any] = {kind: {"path": file.absolute(), "name": name.as_posix()}}
        record |= {"label": name.parent.as_posix()} if name.parent.name else {}
        yield str(file), record | (_target(file) if targets else {})


def _files(folder: Path) -> Iterator[Path]:
    """Hidden ones are the system's. A link to a folder is followed once."""
    seen = set()
    for root, folders, names in os.walk(folder, onerror=_refuse, followlinks=True):
        seen.add(os.path.realpath(root))
        shown = (x for x in sorted(folders) if not x.startswith((".", "__MACOSX")))
        folders[:] = [x for x in shown if os.path.realpath(Path(root, x)) not in seen]
        yield from (Path(root, name) for name in names if not name.startswith("."))


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be read: {error.strerror}")


def _target(file: Path) -> dict[str, str]:
    if not (beside := file.with_suffix(TARGET)).is_file():
        raise InputError(f"{file} has no text to score; put that in {beside.name}")
    return {"target": read_text(beside, media.MAX_BYTES).strip()}


def _text_items(path: Path, field: str | None, encoding: str | None, also: Sequence[str]) -> Items:
    if (suffix := format_of(path)) in OTHER_FORMATS:
        raise InputError(
            f"{path}: {suffix} is not read; save it as text, JSON Lines, CSV or Parquet"
        )
    if suffix in TABLES:
        text = read_as_written(path, MAX_BYTES, encoding)
        return table_records(text, path, "," if suffix == ".csv" else "\t", field, also)
    text = read_text(path, MAX_BYTES, encoding)
    if suffix in JSON or _starts_with_record(text, path, field, also):
        return _json_items(text, path, field)
    if field:
        raise InputError(f"{path} is plain text, which has no prompt_field={field}")
    return ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def _starts_with_record(text: str, path: Path, field: str | None, also: Sequence[str]) -> bool:
    """JSON Lines under another name would otherwise be read as prompts full of braces."""
    try:
        first = json.loads(text.lstrip().partition("\n")[0])
        return isinstance(first, dict) and has_prompt(first, str(path), field, also)
    except (ValueError, RecursionError):
        return False


def _json_items(text: str, path: Path, field: str | None) -> Items:
    """One value after another, or the items of one list, whichever extension the file has."""
    reader = _JsonReader(text, path)
    values = []
    while reader.more():
        start = reader.position
        values.append((reader.line, reader.value()))
    if len(values) != 1:
        return iter(values)
    only = values[0][1]
    if isinstance(only, dict) and not usual_fields(only, field):
        lists = [v for k, v in only.items() if name_of(k) in LISTS and isinstance(v, list)]
        if len(lists) == 1:
            key = next(k for k, v in only.items() if v is lists[0])
            return _JsonReader(text, path, start).items_of(key)
    first: Any = only[0] if isinstance(only, list) and only else None
    is_chat = is_turn(first) and not has_prompt(first, str(path), field)
    if isinstance(only, list) and not is_chat:
        return _JsonReader(text, path, start).items()
    return iter(values)


class _JsonReader:
    """Reads value by value, so that each has a line to be named by."""

    def __init__(self, text: str, path: Path, position: int = 0):
        self.text, self.path, self.position, self.line = text, path, 0, 1
        self.decoder = json.JSONDecoder(object_pairs_hook=unique_keys)
        self._move(position)

    def more(self) -> bool:
        self._move(_SPACE.match(self.text, self.position).end())  # type: ignore[union-attr]
        return self.position < len(self.text)

    def value(self) -> Any:
        self.more()
        try:
            value, end = self.decoder.raw_decode(self.text, self.position)
        except json.JSONDecodeError as error:
            line = min(error.lineno, self.text.rstrip().count("\n") + 1)
            began = f", in the value from line {self.line}" if line != self.line else ""
            raise InputError(
                f"{self.path}, line {line}: broken JSON ({error.msg}{began})"
            ) from None
        except RecursionError:
            raise self._too_deep() from None
        except ValueError as error:  # a repeated key, or a number of thousands of digits
            raise InputError(f"{self.path}, line {self.line}: {error}") from None
        brackets = sum(self.text.count(bracket, self.position, end) for bracket in "[{")
        if brackets > MAX_DEPTH and deeper(value, MAX_DEPTH):
            raise self._too_deep()
        self._move(end)
        return value

    def items(self) -> Items:
        """The items of the list that starts here, which is known to be well formed."""
        while self._mark() != "]" and self.more() and self.text[self.position] != "]":
            yield self.line, self.value()

    def items_of(self, key: str) -> Items:
        while self._mark() and (self.value(), self._mark())[0] != key:
            self.value()
        return self.items()

    def _mark(self) -> str:
        self.more()
        self.position += 1
        return self.text[self.position - 1]

    def _move(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position

    def _too_deep(self) -> InputError:
        return InputError(f"{self.path}, line {self.line}: nested deeper than {MAX_DEPTH} levels")
