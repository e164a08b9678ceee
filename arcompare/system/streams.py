"""Standard streams whose reader may go away, as `head` does, with no effect on the run."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

CLOSED_PIPE = (errno.EPIPE, errno.EINVAL)  # the second is Windows' word for it


class Forgiving:
    """What cannot be written is dropped. `failure` says why, unless nobody was reading."""

    def __init__(self, stream: Any):
        self.stream = stream
        self.failure: str | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        with self._forgiven():
            self.stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._forgiven():
            self.stream.flush()

    @contextmanager
    def _forgiven(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in CLOSED_PIPE:
                self.failure = error.strerror
            # Python flushes once more as it exits, and changes the exit code if that fails.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())


@contextmanager
def forgiving_streams() -> Iterator[Forgiving]:
    """Meanwhile stdout, which is given, and stderr are `Forgiving`. Either may be missing."""
    with open(os.devnull, "w", errors="replace") as nowhere:
        out: Any = Forgiving(sys.stdout or nowhere)
        err: Any = Forgiving(sys.stderr or nowhere)
        with redirect_stdout(out), redirect_stderr(err):
            try:
                yield out
            finally:
                out.flush()
                err.flush()
