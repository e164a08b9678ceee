"""An output folder belongs to one run, and to one process at a time."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from arcompare.errors import InputError
from arcompare.execution.journal import HEADER, Journal
from arcompare.system.files import FORMAT, check_format, replace_file

RUN, JOURNAL, CONFIG, LOCK = "run.json", "journal.bin", "config.yaml", ".lock"
REPLIES = "replies.bin"
OTHERS = (JOURNAL, REPLIES, CONFIG, "result.json", "report.html")
MEDIA = "sounds or pictures in the prompts"  # a key of an identity
ADDED_LATER = ("unit", "prompts", "config")  # which the identities of format 1 lack
# Keys of a model's config that leave its distribution alone, or that the weights' digest covers.
INCIDENTAL = re.compile(
    r"_.*|.*(version|dtype|token_id|dropout|pdrop)|use_cache|architectures"
    r"|id2label|label2id|task_specific_params"
)


class RefusedAtOnce(InputError):
    """For what a server's first few replies showed. They are of no use to the run."""


@dataclass(frozen=True)
class Folder:
    path: Path
    started: datetime
    """When the run first began. Chat templates that print a date always get this one."""
    identity: Mapping[str, Any] | None
    format: int = FORMAT  # of the release that began the run

    @property
    def text_alone(self) -> bool:
        """Whether its run's models took no sound or picture, as none did in earlier releases."""
        return self.identity is not None and MEDIA not in self.identity

    def claim(self, identity: Mapping[str, Any]) -> Journal:
        """The journal, if the folder is new or holds a run with this very identity."""
        identity = json.loads(json.dumps(identity))
        if self.identity is None:
            record = {"format": FORMAT, "started": self.started.isoformat(), "identity": identity}
            replace_file(self.path / RUN, json.dumps(record, indent=2) + "\n")
        elif changes := differences(self.identity, identity):
            raise InputError(
                f"output {self.path} holds another run ({'; '.join(changes)}); "
                "choose a new folder, or restore the settings to go on with it"
            )
        return Journal(self.path / JOURNAL)

    def begin_again(self) -> "Folder":
        """Move the run's files into a subfolder, where they stay whole."""
        aside = self.path / f"format-{self.format}"
        aside.mkdir(exist_ok=True)
        for name in OTHERS:
            if (self.path / name).exists():
                (self.path / name).replace(aside / name)
        (self.path / RUN).replace(aside / RUN)
        return Folder(self.path, self.started, None)


@contextmanager
def open_folder(path: Path) -> Iterator[Folder]:
    """Hold the folder's lock. New folders are removed again if nothing was put in them."""
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    if not (path / RUN).exists() and (found := [n for n in OTHERS if (path / n).exists()]):
        raise InputError(f"output {path} has a {found[0]} that is not from a run; choose another")
    lock = FileLock(path / LOCK)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"output {path} is in use by a live run") from None
    except OSError as error:
        raise InputError(f"output {path} cannot be used: {error.strerror}") from error
    unclaimed = not (path / RUN).exists()
    try:
        yield _read(path)
    except InputError as error:
        # A run that was refused before it drew anything must not bar the corrected one.
        worthless = isinstance(error, RefusedAtOnce) or not _has_draws(path)
        if unclaimed and (path / RUN).exists() and worthless:
            for name in (CONFIG, JOURNAL, REPLIES, RUN):
                (path / name).unlink(missing_ok=True)
        raise
    finally:
        lock.release()
        if new and {file.name for file in path.iterdir()} <= {LOCK}:
            (path / LOCK).unlink(missing_ok=True)
            with suppress(OSError):  # another run may have moved into a parent
                for folder in new:
                    folder.rmdir()


def _has_draws(path: Path) -> bool:
    files = (path / name for name in (JOURNAL, REPLIES))
    return any(file.exists() and file.stat().st_size > len(HEADER) for file in files)


def _read(path: Path) -> Folder:
    if not (path / RUN).exists():
        return Folder(path, datetime.now(), None)
    try:
        record = json.loads((path / RUN).read_bytes())
        check_format(record, path / RUN)
        started = datetime.fromisoformat(record["started"])
        return Folder(path, started, dict(record["identity"]), record["format"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path / RUN} is damaged ({error}); choose a new output") from error


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """What has changed between two identities. Scores may differ by rounding."""
    changes = []
    for key in [*old, *(key for key in new if key not in old and not key.endswith(ADDED_LATER))]:
        before, after = old.get(key), new.get(key)
        if key.endswith("scores"):
            if any(abs(x - y) > 1 for x, y in zip(before or (), after or (), strict=False)):
                changes.append(f"other {key}")
        elif key.endswith("config"):
            keys = changed_keys(before, after) if before and after else []
            changes += [f"the {key} had {k}={old[key][k]}, now {new[key][k]}" for k in keys]
        elif before != after:
            is_digest = key.endswith(("weights", "prompts"))
            changes.append(f"other {key}" if is_digest else f"{key} was {before}, now {after}")
    return changes


def changed_keys(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Of two configs, among the keys that both have, since transformers adds and renames keys."""
    return [x for x in old if x in new and old[x] != new[x] and not INCIDENTAL.fullmatch(x)]
