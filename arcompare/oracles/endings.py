"""A side that stops at tokens after which the other side goes on.

The alphabet then has one more symbol, the end, which is the last. After such a token the side gives
the end for certain, and otherwise neither side ever does.
"""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.one_sided import Samples
from arcompare.oracles.protocols import Decoder, Piece
from arcompare.oracles.walk import Cursor, Ids, Ints


class StopsAlone(Decoder):
    """Prompts must come with OUTPUT after them, since a stop token in a prompt ends nothing."""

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
