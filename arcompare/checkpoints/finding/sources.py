"""Where a checkpoint's files are, on this disk or on the hub, and why they could not be had."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from http import HTTPStatus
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
    subfolder: str | None = None

    @property
    def is_local(self) -> bool:
        return Path(self.place).is_dir()

    @property
    def options(self) -> dict[str, str]:
        given = {
            "revision": self.revision,
            "gguf_file": self.gguf_file,
            "subfolder": self.subfolder,
        }
        return {key: value for key, value in given.items() if value}

    @property
    def commit(self) -> str | None:
        """For a hub repository, the snapshot in use, once its config has been read."""
        names = (self.gguf_file,) if self.gguf_file else (ADAPTER_CONFIG, "config.json")
        files = () if self.is_local else filter(None, map(self.on_disk, names))
        return next((file.parts[file.parts.index("snapshots") + 1] for file in files), None)

    @cached_property
    def sizes(self) -> dict[str, int] | None:
        """Of its files by name, without those in folders below. None if the hub gives no list."""
        if self.is_local:
            files = Path(self.place, self.inside("")).iterdir()
            return {file.name: file.stat().st_size for file in sorted(files) if file.is_file()}
        try:
            tree = huggingface_hub.list_repo_tree(
                self.place, self.subfolder, revision=self.revision
            )
            listed = [entry for entry in tree if isinstance(entry, huggingface_hub.RepoFile)]
        except Exception:  # offline, or a mirror that serves only files; those are still asked for
            return None
        return {Path(entry.path).name: entry.size for entry in listed}

    def listed(self, name: str) -> Path | None:
        """As `file`, for one that is seldom there."""
        return self.file(name) if self.sizes is None or name in self.sizes else None

    def __str__(self) -> str:
        return f"{self.place}/{self.subfolder}" if self.subfolder else self.place

    def file(self, name: str) -> Path | None:
        """None if there is no such file. If the hub cannot say, its error is raised."""
        if self.is_local:
            return path if (path := Path(self.place, self.inside(name))).is_file() else None
        try:
            found = huggingface_hub.hf_hub_download(
                self.place, self.inside(name), revision=self.revision
            )
        except huggingface_hub.errors.EntryNotFoundError as error:
            if _says_absent(error) or self._known_absent(name):
                return None
            raise
        return Path(found)

    def has(self, name: str) -> bool:
        """As `file`, but nothing is downloaded."""
        if self.on_disk(name):
            return True
        if self.is_local or huggingface_hub.is_offline_mode() or self._known_absent(name):
            return False
        try:
            huggingface_hub.get_hf_file_metadata(self.address(name))
        except huggingface_hub.errors.HfHubHTTPError as error:
            if _says_absent(error):
                return False
            raise
        return True

    def on_disk(self, name: str) -> Path | None:
        """The file, if it can be had without asking the hub."""
        if self.is_local:
            return self.file(name)
        return Path(found) if isinstance(found := self._cached(name), str) else None

    def inside(self, name: str) -> str:
        """A file's path from the top of the folder or repository."""
        return f"{self.subfolder}/{name}" if self.subfolder else name

    def address(self, name: str) -> str:
        return huggingface_hub.hf_hub_url(self.place, self.inside(name), revision=self.revision)

    def _known_absent(self, name: str) -> bool:
        return not isinstance(self._cached(name), str | None)

    def _cached(self, name: str) -> object:
        look_up = huggingface_hub.try_to_load_from_cache
        return look_up(self.place, self.inside(name), revision=self.revision)


def _says_absent(error: BaseException) -> bool:
    """The hub's client reports any failure as a missing entry. Some mirrors send a bare 404."""
    if type(error) is huggingface_hub.errors.LocalEntryNotFoundError:
        if huggingface_hub.is_offline_mode():  # the cache is then all that there is
            return True
        response = getattr(error.__cause__, "response", None)
    else:
        response = getattr(error, "response", None)
    return response is not None and response.status_code == HTTPStatus.NOT_FOUND


def find_source(
    path: str,
    key: str,
    revision: str | None = None,
    gguf_file: str | None = None,
    subfolder: str | None = None,
) -> Source:
    place, subfolder = locate(path, key), (subfolder or "").strip("/") or None
    if subfolder and isinstance(place, Path) and not (place / subfolder).is_dir():
        raise InputError(f"{key}: {path} has no subfolder {subfolder}")
    if subfolder and gguf_file:
        gguf_file, subfolder = f"{subfolder}/{gguf_file}", None
    if isinstance(place, str):
        _require_within_reach(place, key)
        return Source(place, revision, gguf_file, subfolder)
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
    return Source(str(place), None, gguf_file and str(place / gguf_file), subfolder)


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
    for link in _chain(error):
        if isinstance(link, hub.HfHubHTTPError) and not _says_absent(link):
            status = link.response
            return f"the hub answered {status.status_code} {status.reason_phrase} for {status.url}"
    if isinstance(error, hub.LocalEntryNotFoundError) and error.__cause__:
        return (
            f"the hub is out of reach ({first_line(error.__cause__)}); with HF_HUB_OFFLINE=1, "
            "what has been downloaded is taken for the whole repository"
        )
    if out_of_memory(error):
        remedies = f"{side}.dtype=bfloat16, {side}.device_map=auto, or a recording of one side"
        return f"memory ran out; try {remedies} ({first_line(error)})"
    if "trust_remote_code" in str(error):
        return f"it needs its own code to run; if you trust it, set {side}.trust_remote_code=true"
    if "weights_only" in str(error):
        return f"its pickled weights would run code; if you trust it, set {side}.trust_pickle=true"
    return first_line(error)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__
