"""A folder of clips or pictures, as the records that a file would hold."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.inputs import Takes
from arcompare.prompts.media import MAX_BYTES, NOUNS
from arcompare.prompts.media_values import kind_of
from arcompare.prompts.text_encodings import read_text
from arcompare.system.notices import notify

METADATA = ("metadata.jsonl", "metadata.csv", "metadata.parquet")  # as `datasets` looks for them
TARGET = ".txt"  # beside a file of the same name, its transcript or caption
REMARKS = (TARGET, ".md", ".json", ".db", ".ini")  # nobody takes these for inputs

Items = Iterator[tuple[str, object]]


def metadata_in(folder: Path) -> Path | None:
    return next((folder / name for name in METADATA if (folder / name).is_file()), None)


def media_items(path: Path, takes: Takes, targets: bool) -> Items:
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
    if others := [x for x in files if x not in taken and x.suffix.lower() not in REMARKS]:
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
    return {"target": read_text(beside, MAX_BYTES, None).strip()}
