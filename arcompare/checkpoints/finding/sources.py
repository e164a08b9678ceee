"""Where a checkpoint's files are, on this disk or on the hub, and why they could not be had."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import huggingface_hub

from arcompare.checkpoints.finding.locations import locate
from arcompare.errors import InputError, first_line, out_of_memory

ADAPTER_CONFIG = "adapter_config.json"
HUB_TIMEOUT = 20  # seconds


@dataclass(frozen=True)
class Source:
    """A folder or hub repository, and for GGUF the file in it."""

    place: str
    revision: str | None = None
    gguf_file: str | None = None

    @property
    def options(self) -> dict[str, str]:
        given = {"revision": self.revision, "gguf_file": self.gguf_file}
        return {key: value for key, value in given.items() if value}

    @property
    def commit(self) -> str | None:
        """For a hub repository, the snapshot in use."""
        names = (self.gguf_file,) if self.gguf_file else (ADAPTER_CONFIG, "config.json")
        files = () if Path(self.place).is_dir() else filter(None, map(self.file, names))
        return next((file.parts[file.parts.index("snapshots") + 1] for file in files), None)

    def file(self, name: str) -> Path | None:
        if Path(self.place).is_dir():
            return Path(self.place, name) if Path(self.place, name).is_file() else None
        try:
            return Path(huggingface_hub.hf_hub_download(self.place, name, revision=self.revision))
        except huggingface_hub.errors.EntryNotFoundError:
            return None


def find_source(
    path: str, key: str, revision: str | None = None, gguf_file: str | None = None
) -> Source:
    place = locate(path, key)
    if isinstance(place, str):
        _require_within_reach(place, key)
        return Source(place, revision, gguf_file)
    if revision:
        raise InputError(f"{key}: revision applies to a hub id, but {path} is on this disk")
    if place.is_file():
        with place.open("rb") as file:
            if file.read(4) != b"GGUF":
                damaged = place.suffix.lower() == ".gguf"
                advice = "it may be damaged" if damaged else "give the model's folder"
                raise InputError(f"{key}: {path} is not a GGUF file; {advice}")
        place, gguf_file = place.parent, place.name
    # In full, since transformers would prefer a file of that name in the working directory.
    return Source(str(place), None, gguf_file and str(place / gguf_file))


def _require_within_reach(repository: str, key: str) -> None:
    """A mistyped folder looks like a hub id. Offline, the hub's client would retry for a minute."""
    cached = Path(huggingface_hub.constants.HF_HUB_CACHE, f"models/{repository}".replace("/", "--"))
    try:
        if not cached.is_dir():
            huggingface_hub.model_info(repository, timeout=HUB_TIMEOUT)
    except huggingface_hub.errors.HfHubHTTPError:
        pass  # it answered; a refusal is explained when the files are asked for
    except Exception as error:  # whatever its HTTP library raises
        cause = first_line(error)
        raise InputError(
            f"{key}: no such folder, and the hub is out of reach: {repository} ({cause})"
        ) from None


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Loaders fail on bad files with errors of every type. Name the setting, on one line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{key} cannot be loaded: {_cause(error, key.split('.')[0])}") from error


def _cause(error: Exception, side: str) -> str:
    hub = huggingface_hub.errors
    for kind, cause in (
        (hub.GatedRepoError, "it is gated on the hub; accept its terms and log in"),
        (hub.RevisionNotFoundError, "the hub has no such revision"),
        (hub.RepositoryNotFoundError, "no such folder, and no such hub repository (or log in)"),
    ):
        if isinstance(error, kind) or isinstance(error.__cause__, kind):
            return cause
    if out_of_memory(error):
        remedies = f"{side}.dtype=bfloat16, {side}.device_map=auto, or a recording of one side"
        return f"memory ran out; try {remedies} ({first_line(error)})"
    if "trust_remote_code" in str(error):
        return f"it needs its own code to run; if you trust it, set {side}.trust_remote_code=true"
    if "weights_only" in str(error):
        return f"its pickled weights would run code; if you trust it, set {side}.trust_pickle=true"
    return first_line(error)
