"""A decoder seen through the alphabet that it shares with the other side."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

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
