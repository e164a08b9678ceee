"""A side over the pair's alphabet: its ids renumbered, and perhaps one more symbol for the end."""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.one_sided import Samples
from arcompare.oracles.protocols import Decoder, Piece
from arcompare.oracles.walk import PAD, Cursor, Ids, Ints

MISSING = -1


class Renumbered(Decoder):
    """own[symbol] is the model's id for a shared symbol, or MISSING, which has probability 0."""

    def __init__(self, inner: Decoder, own: Ints):
        self.inner, self.alphabet_size, self.device = inner, len(own), inner.device
        # A prefix with a missing symbol has probability 0, so any answer after it will do.
        self.own = np.maximum(own, 0)
        self.listed: list[int] = self.own.tolist()
        self.columns = torch.as_tensor(self.own, device=self.device)
        self.missing = torch.as_tensor(own == MISSING, device=self.device)

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        return _RenumberedCursor(self, self.inner.start(self._own(prefixes), rows, steps))

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        own = np.where(tokens == PAD, PAD, self.own[tokens])
        for rows, steps, log_probs in self.inner.teacher_forced(self._own(prefixes), own):
            yield rows, steps, self.shared(log_probs)

    def shared(self, log_probs: Tensor) -> Tensor:
        return log_probs[:, self.columns].masked_fill_(self.missing, -math.inf)

    def _own(self, prefixes: Sequence[Ids]) -> list[Ids]:
        """Markers go through as they are."""
        return [tuple(x if x < 0 else self.listed[x] for x in prefix) for prefix in prefixes]

    def row_bytes(self, tokens: int) -> int:
        return self.inner.row_bytes(tokens) + 4 * self.alphabet_size

    def shared_bytes(self, prompt: int, steps: int) -> int:
        return self.inner.shared_bytes(prompt, steps)


class _RenumberedCursor:
    def __init__(self, view: Renumbered, inner: Cursor):
        self.view, self.inner = view, inner

    def log_probs(self) -> Tensor:
        return self.view.shared(self.inner.log_probs())

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.inner.advance(parents, self.view.own[tokens])


class StopsAlone(Decoder):
    """A side that stops at tokens after which the other side goes on.

    After such a token it gives the last symbol for certain, and otherwise neither side ever does.
    Prompts must come with OUTPUT after them, since a stop token in a prompt ends nothing.
    """

    def __init__(self, inner: Decoder, stop: Collection[int]):
        self.like(inner)
        self.inner, self.stop, self.device = inner, list(stop), inner.device

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        return _StopCursor(self, self.inner.start(prefixes, rows, steps), _last(prefixes))

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        before = np.column_stack([_last(prefixes), tokens])
        for rows, steps, log_probs in self.inner.teacher_forced(prefixes, tokens):
            yield rows, steps, self.after(before[rows, steps], log_probs)

    def row_bytes(self, tokens: int) -> int:
        return self.inner.row_bytes(tokens)

    def shared_bytes(self, prompt: int, steps: int) -> int:
        return self.inner.shared_bytes(prompt, steps)

    def after(self, last: Ints, log_probs: Tensor) -> Tensor:
        if len(ended := np.flatnonzero(np.isin(last, self.stop))):
            rows = torch.as_tensor(ended, device=log_probs.device)
            log_probs[rows] = -math.inf
            log_probs[rows, -1] = 0
        return log_probs


class _StopCursor:
    def __init__(self, model: StopsAlone, inner: Cursor, last: Ints):
        self.model, self.inner, self.last = model, inner, last

    def log_probs(self) -> Tensor:
        return self.model.after(self.last, self.inner.log_probs())

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.inner.advance(parents, tokens)
        self.last = tokens


def with_ends(samples: Samples, stop: Collection[int], end: int) -> Samples:
    """The same for stored samples, which were padded after these tokens."""
    tokens, top, top_p = samples.tokens.copy(), samples.top.copy(), samples.top_p.copy()
    row, step = np.isin(tokens[:, :-1], list(stop)).nonzero()
    tokens[row, step + 1], top[row, step + 1, 0], top_p[row, step + 1, 0] = end, end, 1
    return samples._replace(tokens=tokens, top=top, top_p=top_p)


def _last(prefixes: Sequence[Ids]) -> Ints:
    return np.array([prefix[-1] for prefix in prefixes])
