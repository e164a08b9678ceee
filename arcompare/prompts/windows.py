"""Held-out text cut into windows, so that each token is scored once and with enough before it."""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from arcompare.oracles.walk import PAD, Ids, Ints


class Window(NamedTuple):
    context: Ids
    scored: Ids


def windows(ids: Ids, first: int, size: int, start_token: int | None) -> Iterator[Window]:
    """The first window scores as much as fits. Each later one scores half its size.

    A window that does not begin where the text does gets the text's start token, if it has one.
    """
    while first < len(ids):
        end = min(len(ids), max(size, first + size // 2))
        context = ids[max(end - size, 0) : first]
        if ids[0] == start_token:
            context = (ids[0], *context[1:])
        yield Window(context, ids[first:end])
        first = end


def same_text(first: Sequence[Window], second: Sequence[Window]) -> bool:
    """Even if scoring starts elsewhere: older recordings scored the gap before an answer."""
    ours, theirs = ([x.context + x.scored for x in side] for side in (first, second))
    return ours == theirs


def padded(windows: Sequence[Window]) -> Ints:
    tokens = np.full((len(windows), max(len(window.scored) for window in windows)), PAD)
    for row, window in zip(tokens, windows, strict=True):
        row[: len(window.scored)] = window.scored
    return tokens


class Target(Window):
    """An answer after an input, which each side reads in its own way.

    Its `context` is one number that only tells it from others, and that a recording can store.
    """

    contexts: Sequence[Ids]

    @classmethod
    def of(cls, question: str, contexts: Sequence[Ids], scored: Ids) -> "Target":
        return cls((zlib.crc32(question.encode()) >> 1,), ()).with_ids(contexts, scored)

    def with_ids(self, contexts: Sequence[Ids], scored: Ids) -> "Target":
        target = Target(self.context, scored)
        target.contexts = contexts
        return target


def context_of(window: Window, side: int) -> Ids:
    return window.contexts[side] if isinstance(window, Target) else window.context
