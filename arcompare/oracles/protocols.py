"""The three levels of access to a model. Each provides the ones before it.

A prefix is everything that a model conditions on: the prompt, then the tokens so far. A batch of
sequences is an array [rows, steps], with PAD after a stop token.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from arcompare.oracles.walk import (
    PAD,
    Cursor,
    Floats,
    Ids,
    Ints,
    Walk,
    draw_from,
    draw_uniforms,
    whole_rows,
)

Piece = tuple[Ints, Ints, Tensor]
"""The row and the step of some places in a batch, and a table [places, alphabet]."""


class Oracle(ABC):
    """A model that can draw the next token after any prefix, even one of probability 0."""

    alphabet_size: int
    length: int | None = None
    """The number of variables, for a model that has a fixed number."""
    order: Ids | None = None
    """Step t draws variable order[t]. None is left to right."""
    signature: tuple[float, ...] = ()
    """A few fixed scores, scaled so that the same model gives them again to within 1."""
    setup_queries: int = 0
    """Draws spent on identifying or checking the model."""

    @abstractmethod
    def draw(self, prefix: Ids, count: int, rng: Generator) -> Ints:
        """CM: `count` independent next tokens."""

    def sample(
        self, prefixes: Sequence[Ids], steps: int, stop: Collection[int], rngs: Sequence[Generator]
    ) -> Ints:
        """SUBCOND, or SAMP after an empty prefix: a continuation of each prefix."""
        tokens = np.full((len(prefixes), steps), PAD)
        for row, prefix, rng in zip(tokens, prefixes, rngs, strict=True):
            for t in range(steps):
                row[t] = self.draw((*prefix, *row[:t].tolist()), 1, rng)[0]
                if row[t] in stop:
                    break
        return tokens

    def fingerprint(self) -> str | None:
        """Tells this model from others, so that no run resumes on the wrong one.

        With None, seeded draws stand in for it.
        """
        return None

    def like(self, other: "Oracle") -> None:
        """Take over the shape of the oracle that this one wraps."""
        self.alphabet_size, self.length, self.order = other.alphabet_size, other.length, other.order


class Scorer(Oracle):
    """An oracle that also knows the probability of given tokens."""

    @abstractmethod
    def score(self, prefixes: Sequence[Ids], tokens: Ints) -> Floats:
        """The log-probability of each token after those before it; 0 for PAD."""


class Decoder(Scorer):
    """An oracle that gives whole next-token distributions for a batch of prefixes."""

    device = torch.device("cpu")

    @abstractmethod
    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        """A cursor that will fork into at most `rows` prefixes and be read `steps` times."""

    def row_bytes(self, tokens: int) -> int:
        """The working memory of one prefix of this many tokens."""
        return 32 * self.alphabet_size + 64 * tokens

    def shared_bytes(self, prompt: int, steps: int) -> int:
        """How much of `row_bytes(prompt + steps)` the rows of one prompt hold once between them."""
        return 0

    def next_log_probs(self, prefixes: Sequence[Ids]) -> Tensor:
        """Next-token log-probabilities on the CPU, [prefixes, alphabet], in float64."""
        return whole_rows(self.start(prefixes, len(prefixes), 1).log_probs())

    def draw(self, prefix: Ids, count: int, rng: Generator) -> Ints:
        return draw_from(self.next_log_probs([prefix])[0].exp().cumsum(0).numpy(), count, rng)

    def sample(
        self, prefixes: Sequence[Ids], steps: int, stop: Collection[int], rngs: Sequence[Generator]
    ) -> Ints:
        tokens = np.full((len(prefixes), steps), PAD)
        uniforms = draw_uniforms(rngs, steps)
        walk = Walk([self], [[prefix] for prefix in prefixes], steps)
        for t in range(steps):
            if not len(rows := walk.rows):
                break
            tokens[rows, t] = drawn = walk.draw(np.zeros_like(rows), uniforms[rows, t])[0]
            walk.advance(drawn, ~np.isin(drawn, list(stop)) & (t + 1 < steps))
        return tokens

    def score(self, prefixes: Sequence[Ids], tokens: Ints) -> Floats:
        log_p, lengths = np.zeros(tokens.shape), (tokens != PAD).sum(1)
        walk = Walk([self], [[prefix] for prefix in prefixes], tokens.shape[1])
        for t in range(lengths.max()):
            rows = walk.rows
            log_p[rows, t] = walk.score(tokens[rows, t])[0]
            walk.advance(tokens[rows, t], lengths[rows] > t + 1)
        return log_p

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        """The next-token log-probabilities before each token that is not PAD, in any order."""
        lengths = (tokens != PAD).sum(1)
        rows = np.flatnonzero(lengths)
        if not len(rows):
            return
        cursor = self.start([prefixes[row] for row in rows.tolist()], len(rows), int(lengths.max()))
        for t in range(lengths.max()):
            yield rows, np.full(len(rows), t), cursor.log_probs()
            if len(going := np.flatnonzero(lengths[rows] > t + 1)):
                rows = rows[going]
                cursor.advance(going, tokens[rows, t])

    def along(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        """The name under which `teacher_forced` was released."""
        return self.teacher_forced(prefixes, tokens)


class Transformed(Decoder):
    """A decoder whose next-token log-probabilities pass through a function."""

    def __init__(self, inner: Decoder, transform: Callable[[Tensor], Tensor]):
        self.like(inner)
        self.inner, self.transform, self.device = inner, transform, inner.device

    def start(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Cursor:
        return _TransformedCursor(self.inner.start(prefixes, rows, steps), self.transform)

    def row_bytes(self, tokens: int) -> int:
        return self.inner.row_bytes(tokens) + 16 * self.alphabet_size

    def shared_bytes(self, prompt: int, steps: int) -> int:
        return self.inner.shared_bytes(prompt, steps)

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        for rows, steps, log_probs in self.inner.teacher_forced(prefixes, tokens):
            yield rows, steps, self.transform(log_probs)


class _TransformedCursor:
    def __init__(self, inner: Cursor, transform: Callable[[Tensor], Tensor]):
        self.inner, self.transform = inner, transform

    def log_probs(self) -> Tensor:
        return self.transform(self.inner.log_probs())

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.inner.advance(parents, tokens)


def digest(tensors: Iterable[Tensor]) -> str:
    """A hash of every byte of the tensors."""
    total = hashlib.sha256()
    for tensor in tensors:
        if hasattr(tensor, "__tensor_flatten__"):  # a quantised weight, made of plain tensors
            total.update(
                digest(getattr(tensor, x) for x in tensor.__tensor_flatten__()[0]).encode()
            )
            continue
        for piece in tensor.detach().contiguous().reshape(-1).split(2**22):  # no whole copy is made
            total.update(piece.cpu().view(torch.uint8).numpy().data)
    return total.hexdigest()
