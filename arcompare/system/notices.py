"""Notices: what users should know of their run, and what is no reason to refuse it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("notices", default=None)


def notify(*notices: str) -> None:
    """To the innermost `collecting`, which keeps each once. Outside any they are logged."""
    collected = _collected.get()
    for notice in notices:
        if collected is None:
            logging.getLogger("arcompare").warning(notice)
        elif notice not in collected:
            collected.append(notice)


def so_far() -> list[str]:
    return [*(_collected.get() or ())]


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Meanwhile notices go to this list alone."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
