"""A recording's folder. docs/reference/recordings.md describes the format."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load, save

from arcompare.checkpoints.finding.locations import locate
from arcompare.errors import InputError, first_line
from arcompare.execution.folder import JOURNAL, RUN
from arcompare.execution.journal import HEADERS, read_records
from arcompare.oracles.listing import blank_samples
from arcompare.oracles.one_sided import Recorded, Samples
from arcompare.oracles.walk import PAD, Ids
from arcompare.prompts.media import KEPT
from arcompare.prompts.windows import Window, padded
from arcompare.system.files import FORMAT, check_format, replace_file

MANIFEST = "recording.json"
PROMPTS = "prompts.json"
TEXTS = "texts.safetensors"
TOKENIZER = "tokenizer"
TARGETS = "targets.json"


@dataclass(frozen=True)
class Manifest:
    name: str  # of the model
    digest: str  # of all that the samples depend on; extending them keeps it
    started: str
    seed: int
    alphabet_size: int
    start: int | None  # the token that stands for an empty prompt
    stop: list[int]
    settings: dict[str, Any]  # those that a comparison takes over
    sequences: int
    journal_bytes: int  # what follows them is from an extension that has not ended
    files: dict[str, str]  # each one's SHA-256


@dataclass(frozen=True)
class Recording:
    """A folder whose files have been checked."""

    path: Path
    manifest: Manifest

    @property
    def tokenizer(self) -> str | None:
        has_one = any(name.startswith(f"{TOKENIZER}/") for name in self.manifest.files)
        return str(self.path / TOKENIZER) if has_one else None

    @property
    def has_texts(self) -> bool:
        return TEXTS in self.manifest.files

    @cached_property
    def prompts(self) -> list[dict[str, Any]]:
        """Each as it was given, under `prompt`, and as the model saw it, under `ids`."""
        return json.loads((self.path / PROMPTS).read_bytes())

    def targets(self) -> list[Any]:
        """The held-out records of a model with inputs, which another must read for itself."""
        if TARGETS not in self.manifest.files:
            return []
        records = json.loads((self.path / TARGETS).read_bytes())
        return _with_paths(records, lambda path, _: str(self.path.absolute() / path))

    def oracle(self) -> Recorded:
        manifest = self.manifest
        batches = read_records(_journal(self.path, manifest.journal_bytes))[0]["samples"]
        if not batches:
            raise InputError(
                f"the recording {self.path} has no sequences yet; record into it again"
            )
        stored = Samples(*(np.concatenate([x[name] for x in batches]) for name in Samples._fields))
        return Recorded(
            stored, manifest.alphabet_size, manifest.name, manifest.digest, manifest.seed
        )

    def texts(self) -> tuple[list[Window], Samples]:
        flat = load((self.path / TEXTS).read_bytes())
        contexts, scored = (
            [tuple(ids.tolist()) for ids in np.split(flat[name], flat[f"{name}_ends"][:-1])]
            for name in ("context", "scored")
        )
        windows = list(map(Window, contexts, scored))
        samples = blank_samples(
            np.arange(len(windows)), padded(windows), self.manifest.alphabet_size
        )
        for name in ("log_p", "top", "top_p"):
            getattr(samples, name)[samples.tokens != PAD] = flat[name]
        return windows, samples


def recording_folder(given: object, key: str) -> Path | None:
    """If a path is a recording's, finished or not. No model's folder has these files."""
    if not isinstance(given, str) or not isinstance(path := locate(given, key), Path):
        return None
    begun = (path / RUN).is_file() and (path / JOURNAL).is_file()
    return path if begun or (path / MANIFEST).is_file() else None


def open_recording(path: Path) -> Recording:
    if not (path / MANIFEST).is_file():
        raise InputError(
            f"{path} has no {MANIFEST}: it holds a comparison, or a recording that was cut short "
            "and that the same `arcompare record` would finish"
        )
    manifest = _read_manifest(path / MANIFEST)
    present = {*manifest.files, *_tokenizer_files(path)}
    for name in sorted(present):
        if not (path / name).is_file():
            raise InputError(f"the recording {path} is damaged: {name} is missing")
        if manifest.files.get(name, "") not in _digests(path, name, manifest.journal_bytes):
            raise InputError(f"the recording {path} is damaged: {name} was cut or altered")
    return Recording(path, manifest)


def write_prompts(path: Path, plain: Sequence[Any], ids: Sequence[Ids]) -> None:
    plain = _with_paths(list(plain), partial(_kept, path))
    entries = [{"prompt": prompt, "ids": own} for prompt, own in zip(plain, ids, strict=True)]
    replace_file(path / PROMPTS, json.dumps(entries, default=str) + "\n")


def write_targets(path: Path, plain: list[Any]) -> None:
    records = _with_paths(plain, partial(_kept, path))
    replace_file(path / TARGETS, json.dumps(records, default=str) + "\n")


def write_tokenizer(path: Path, tokenizer: Any) -> None:
    """Without the indentation, which is half of a large vocabulary's file."""
    tokenizer.save_pretrained(path / TOKENIZER)
    if (file := path / TOKENIZER / "tokenizer.json").exists():
        replace_file(file, json.dumps(json.loads(file.read_bytes()), separators=(",", ":")))


def write_texts(path: Path, windows: Sequence[Window], samples: Samples) -> None:
    flat = {
        name: getattr(samples, name)[samples.tokens != PAD] for name in ("log_p", "top", "top_p")
    }
    for name, parts in zip(Window._fields, zip(*windows, strict=True), strict=True):
        flat[name] = np.concatenate(parts).astype(np.int32)
        flat[f"{name}_ends"] = np.cumsum(list(map(len, parts)))
    replace_file(path / TEXTS, save(flat))


def seal(path: Path, with_texts: bool, **described: Any) -> None:
    """Write the manifest, for the files and the whole batches that the folder now holds."""
    stages, end = read_records((path / JOURNAL).read_bytes())
    names = [JOURNAL, PROMPTS, *([TEXTS] if with_texts else []), *_tokenizer_files(path)]
    if with_texts and (path / TARGETS).exists():
        names.append(TARGETS)
    manifest = Manifest(
        sequences=sum(len(batch["prompt"]) for batch in stages["samples"]),
        journal_bytes=end,
        files={name: next(_digests(path, name, end)) for name in names},
        **described,
    )
    record = {"format": FORMAT, **asdict(manifest)}
    replace_file(
        path / MANIFEST, json.dumps(record | {"check": digest_of(record)}, indent=1) + "\n"
    )


def digest_of(record: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def _with_paths(plain: Any, moved: Callable[[str, str], str]) -> Any:
    """Records whose sounds and pictures lie where `moved` says, given their path and digest."""
    if isinstance(plain, list):
        return [_with_paths(item, moved) for item in plain]
    if not isinstance(plain, dict):
        return plain
    if plain.keys() >= {"path", "name", "sha256"}:
        return plain | {"path": moved(plain["path"], plain["sha256"])}
    return {key: x if key == "tools" else _with_paths(x, moved) for key, x in plain.items()}


def _kept(folder: Path, path: str, digest: str) -> str:
    """A copy within the recording, which can then be moved."""
    name = f"{KEPT}/{digest[:32]}{Path(path).suffix}"
    if not (folder / name).is_file():
        (folder / KEPT).mkdir(exist_ok=True)
        replace_file(folder / name, Path(path).read_bytes())
    return name


def _read_manifest(file: Path) -> Manifest:
    try:
        record = json.loads(file.read_bytes())
        check_format(record, file)
        if record.pop("check") != digest_of(record):
            raise InputError(f"the recording {file.parent} is damaged: {MANIFEST} was altered")
        del record["format"]
        return Manifest(**record)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = first_line(error)
        raise InputError(f"the recording {file.parent} is damaged: {MANIFEST} ({cause})") from error


def _tokenizer_files(path: Path) -> list[str]:
    files = (path / TOKENIZER).rglob("[!.]*")
    return sorted(file.relative_to(path).as_posix() for file in files if file.is_file())


def _digests(path: Path, name: str, journal_bytes: int) -> Iterator[str]:
    """The file's own, and then those it had before an unfinished extension raised its format."""
    data = _journal(path, journal_bytes) if name == JOURNAL else (path / name).read_bytes()
    yield hashlib.sha256(data).hexdigest()
    for header in HEADERS if data.startswith(HEADERS) else ():
        yield hashlib.sha256(header + data[len(header) :]).hexdigest()


def _journal(path: Path, size: int) -> bytes:
    with (path / JOURNAL).open("rb") as file:
        return file.read(size)
