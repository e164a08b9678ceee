"""The logits before each token of given sequences, in pieces of bounded size.

Each function takes a prompt for each row, tokens [rows, steps] with PAD after a stop, and the most
places that a piece may have.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from torch import Tensor

from arcompare.oracles.lm.decoding import StartDecoding
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.shared.kv_cache import COLUMNS_PER_PASS, PrefixCache
from arcompare.oracles.protocols import Piece
from arcompare.oracles.walk import PAD, Ids, Ints

PROMPT_TOKENS = 2**13  # held at once, unless one prompt is longer
STEPPED_TOKENS = 2**15  # in a batch that goes one token at a time

Scorer = Callable[[Sequence[Ids], Ints, int], Iterator[Piece]]

Around = Callable[[Sequence[Ids], Ints], AbstractContextManager[None]]
"""Surrounds a pass that takes all of these rows' tokens, and none of their held prompts."""


def after_shared_prompts(
    prefix_cache: PrefixCache,
    around: Around | None,
    prompts: Sequence[Ids],
    tokens: Ints,
    places: int,
) -> Iterator[Piece]:
    """Each distinct prompt runs once, and then its rows many tokens at a time."""
    lengths = (tokens != PAD).sum(1)
    for group in _by_prompt(prompts, lengths):
        held = prefix_cache.hold(prompts[row] for row in group)
        for rows in _batches(group, lengths, places):
            own, steps = [prompts[row] for row in rows], int(lengths[rows[0]])
            fed = _inputs([prompt[-1:] for prompt in own], tokens[rows, :steps])
            row_cache = held.row_cache(own, len(rows), steps)
            columns = min(places, COLUMNS_PER_PASS)
            for first in range(0, steps, columns):
                some = fed[:, first : first + columns]
                with around(own, tokens[rows]) if around and steps <= columns else nullcontext():
                    logits = row_cache.feed(some, some.shape[1], lengths[rows])
                yield _piece(rows, first, lengths, logits)


def by_plain_passes(
    network: Network, prompts: Sequence[Ids], tokens: Ints, places: int
) -> Iterator[Piece]:
    """Whole passes with no cache, for any model whose logits do not depend on later tokens."""
    lengths, starts = (tokens != PAD).sum(1), np.array([len(prompt) for prompt in prompts])
    for start in np.unique(starts[lengths > 0]):
        group = np.flatnonzero((starts == start) & (lengths > 0))
        for rows in _batches(group, start - 1 + lengths, places):
            steps = int(lengths[rows[0]])
            fed = _inputs([prompts[row] for row in rows], tokens[rows, :steps])
            for first in range(0, steps, places):
                count = min(places, steps - first)
                ids = network.tensor(fed[:, : start - 1 + first + count])
                yield _piece(rows, first, lengths, network.run(ids, count)[0])


def step_by_step(
    start: StartDecoding, prompts: Sequence[Ids], tokens: Ints, places: int
) -> Iterator[Piece]:
    """As they would be drawn, which is right for every model."""
    lengths = (tokens != PAD).sum(1)
    for group in _by_prompt(prompts, lengths):
        longest = max(len(prompts[row]) + lengths[row] for row in group)
        size = min(places, max(1, STEPPED_TOKENS // longest))
        for rows in np.split(group, range(size, len(group), size)):
            distinct: dict[Ids, int] = {}
            node = np.array([distinct.setdefault(prompts[row], len(distinct)) for row in rows])
            decoding = start(list(distinct), len(rows), int(lengths[rows].max()))
            for t in range(lengths[rows].max()):
                yield rows, np.full(len(rows), t), decoding.logits()[node]
                if (going := lengths[rows] > t + 1).any():
                    rows = rows[going]
                    decoding.advance(node[going], tokens[rows, t])
                    node = np.arange(len(rows))


def _by_prompt(prompts: Sequence[Ids], lengths: Ints) -> Iterator[Ints]:
    """The rows that have tokens, in groups whose prompts can be held together."""
    rows_of = defaultdict(list)
    for row in np.flatnonzero(lengths).tolist():
        rows_of[prompts[row]].append(row)
    group: list[int] = []
    held = 0
    for prompt in sorted(rows_of):  # those with a common start then lie together
        if group and held + len(prompt) > PROMPT_TOKENS:
            yield np.array(group)
            group, held = [], 0
        group, held = group + rows_of[prompt], held + len(prompt)
    if group:
        yield np.array(group)


def _batches(rows: Ints, lengths: Ints, places: int) -> Iterator[Ints]:
    """Longest first, each with at most this many places once padded, or else one row."""
    rows = rows[np.argsort(-lengths[rows], kind="stable")]
    while len(rows):
        count = max(1, places // lengths[rows[0]])
        yield rows[:count]
        rows = rows[count:]


def _inputs(prompts: Sequence[Ids], tokens: Ints) -> Ints:
    """Nothing follows the last token, so it is not fed. Any id serves for padding."""
    return np.column_stack([prompts, tokens[:, :-1].clip(min=0)])


def _piece(rows: Ints, first: int, lengths: Ints, logits: Tensor) -> Piece:
    """Drop the padding from logits [rows, steps, width] that begin at step `first`."""
    real = first + np.arange(logits.shape[1]) < lengths[rows, None]
    row, step = real.nonzero()
    return rows[row], first + step, logits.flatten(0, 1) if real.all() else logits[row, step]
