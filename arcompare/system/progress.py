"""Progress of the long steps around the draws. Nothing is drawn where stderr is no terminal."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

TICK = 1.0  # seconds; a step that ends sooner is never shown

_wanted = ContextVar("progress", default=False)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def visible() -> bool:
    return _wanted.get() and sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def step(doing: str) -> Iterator[None]:
    """Meanwhile a line says what is under way, and for how long it has been."""
    if not visible():
        yield
        return
    over = threading.Event()

    def tick() -> None:
        while not over.wait(TICK):
            line.update()

    with tqdm(desc=doing, bar_format="{desc} [{elapsed}]", leave=False, delay=TICK / 2) as line:
        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            over.set()
            clock.join()
