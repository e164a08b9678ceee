"""The KV cache of the `shared` path: each prompt once, and each row's own tokens beside it."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor
from transformers.cache_utils import DynamicCache, DynamicLayer

from arcompare.oracles.lm.decoding import NO_SLOTS, assign_slots, copy_slots
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.shared.attention import ABSENT, Attention, KeysValues, Stack, StackView
from arcompare.oracles.lm.shared.segments import Segment, common_length, grow_tree, of_like_length
from arcompare.oracles.lm.traits import CacheLayout
from arcompare.oracles.memory import empty
from arcompare.oracles.walk import Ids, Ints

KEPT_BYTES = 2**27  # beside the first segment of the latest batch
SHORTEST_KEPT = 4  # tokens; fewer are computed again faster than they are copied
RECENT = 16  # kept segments that a new one is compared with
TOKENS_PER_PASS, COLUMNS_PER_PASS = 2048, 256

State = dict[int, KeysValues]
"""One segment's, by layer: [1, heads, tokens, size]."""


class RowCache:
    """Rows that grow from prompts held elsewhere. Each holds only its own tokens."""

    last: Tensor  # the logits; given the first, it is a `Decoding`

    def __init__(
        self,
        network: Network,
        layers: int,
        past: Sequence[StackView],
        start: Ints,
        room: tuple[int, int],
        overstate: int = 0,
    ):
        """Row i follows `start[i]` tokens of `past`. `room` is the most rows and own tokens.

        The model is told one length for the cache, though its rows differ. A probe adds
        `overstate` to that length, to show that the model makes no use of it.
        """
        self.network, self.layers, self.room, self.overstate = network, layers, room, overstate
        self.past, self.start = past, start
        self.buffers: dict[int, KeysValues] = {}  # by layer, [slots, heads, columns, size]
        self.slot, self.filled = np.arange(len(start)), 0
        self.moves = NO_SLOTS, NO_SLOTS
        self.shift = np.zeros_like(start)  # of the positions that the model is told, by row

    def inherit(self, states: dict[int, KeysValues], count: int) -> None:
        """Begin with the first tokens of a run that followed the same past."""
        for layer, (keys, values) in states.items():
            self.buffers[layer] = self._buffer(keys), self._buffer(values)
            for buffer, known in zip(self.buffers[layer], (keys, values), strict=True):
                buffer[:, :, :count] = known[:, :, :count]
        self.filled = count

    def logits(self) -> Tensor:
        return self.last

    def advance(self, parents: Ints, tokens: Ints) -> None:
        del self.last  # before the next is made
        self.slot, origin, target = assign_slots(self.slot[parents])
        self.moves = origin, target
        self.past = [StackView(stack, run[parents]) for stack, run in self.past]
        self.start, self.shift = self.start[parents], self.shift[parents]
        self.last = self.feed(tokens[:, None])[:, 0]

    def feed(self, tokens: Ints, last: int = 1, lengths: Ints | None = None) -> Tensor:
        """Append tokens [rows, count]. The logits after the last few are [rows, last, width].

        A row's tokens past its `lengths` are padding. They repeat its last position, since their
        own could lie beyond the model's context.
        """
        count, row_in_slot = tokens.shape[1], self.slot.argsort()
        own = Stack({}, self.start[row_in_slot], np.full(len(tokens), self.filled + count))
        parts = [StackView(own, self.slot), *(x for x in self.past if (x.run != ABSENT).any())]
        columns = self.filled + np.arange(count)
        columns = columns if lengths is None else np.minimum(columns, lengths[:, None] - 1)
        positions = self.start[:, None] + columns
        told = positions + self.shift[:, None]
        sent = tokens, row_in_slot, *self.moves, told
        attention = Attention(self.network, parts, positions, *sent)
        self._copy_forks(attention)

        cache: Any = DynamicCache()
        length = int(positions[:, 0].max()) + self.overstate
        write = partial(self._write, attention)
        cache.layers = [_SharedLayer(partial(write, layer), length) for layer in range(self.layers)]
        ids, *_, position_ids = attention.extras(self.network.device)
        with attention.in_use():
            logits, _ = self.network.run(ids, last, cache, position_ids=position_ids)
        self.filled += count
        return logits

    def _copy_forks(self, attention: Attention) -> None:
        for keys_and_values in self.buffers.values() if len(self.moves[0]) else ():
            for buffer in keys_and_values:
                copy_slots(buffer[:, :, : self.filled], *attention.extras(buffer.device)[2:4])
        self.moves = NO_SLOTS, NO_SLOTS

    def _write(self, attention: Attention, layer: int, keys: Tensor, values: Tensor) -> KeysValues:
        """PrefixCache one layer's new keys and values, and give all of the rows' own, by slot."""
        if layer not in self.buffers:
            self.buffers[layer] = self._buffer(keys), self._buffer(values)
        rows, _, count, _ = keys.shape
        row_in_slot = attention.extras(keys.device)[1]
        own = [buffer[:rows, :, : self.filled + count] for buffer in self.buffers[layer]]
        for held, new in zip(own, (keys, values), strict=True):
            held[:, :, self.filled :] = new.index_select(0, row_in_slot)
        return attention.note(layer, (own[0], own[1]))

    def _buffer(self, like: Tensor) -> Tensor:
        return empty(like, (self.room[0], like.shape[1], self.room[1], like.shape[3]))


class PrefixCache:
    """The keys and values of prompts: each segment computed once, and kept between batches."""

    def __init__(self, network: Network, layout: CacheLayout, overstate: int = 0):
        self.network, self.layout, self.overstate = network, layout, overstate
        self.kept: dict[Segment, State] = {}  # the most wanted first

    def start(self, prompts: Sequence[Ids], rows: int, steps: int) -> RowCache:
        row_cache = self.hold(prompts).row_cache(prompts, rows, steps)
        row_cache.last = row_cache.feed(np.array([prompt[-1:] for prompt in prompts]))[:, 0]
        return row_cache

    def hold(self, prompts: Iterable[Ids]) -> "BatchPrefixes":
        """All but the last token of each prompt. That one is a row's first, and gives logits."""
        held = BatchPrefixes(self, prompts)
        for level in held.tree.levels:
            for group in of_like_length(x for x in level if x in self.kept):
                held.add(group, stack_up([self.kept[segment] for segment in group]))
            for group in of_like_length(x for x in level if x not in self.kept):
                held.add(group, self._compute(held, group))
        self._keep(held)
        return held

    def _compute(self, held: "BatchPrefixes", group: list[Segment]) -> State:
        longest = group[0].length
        row_cache = held.after([held.tree.before[x] for x in group], len(group), longest)
        # Padding on the right needs no mask: no real token comes after it.
        tokens = np.array([x.tokens + x.prefix[-1:] * (longest - x.length) for x in group])
        lengths = np.array([segment.length for segment in group])
        columns = min(max(1, TOKENS_PER_PASS // len(group)), COLUMNS_PER_PASS)
        if len(group) == 1:
            row_cache.inherit(*self._head_start(group[0]))
        for first in range(row_cache.filled, longest, columns):
            row_cache.feed(tokens[:, first : first + columns], lengths=lengths)
        return row_cache.buffers

    def _head_start(self, segment: Segment) -> tuple[State, int]:
        """The recent segment that has most of this one's first tokens, and how many it has.

        So a long prompt is not run again when the next batch cuts or continues it differently.
        """
        recent = [x for x in islice(self.kept, RECENT) if x.start == segment.start]
        common = {x: common_length(x.prefix, segment.prefix) - x.start for x in recent}
        best = max(common, key=common.__getitem__, default=None)
        return (self.kept[best], common[best]) if best and common[best] > 0 else ({}, 0)

    def _keep(self, held: "BatchPrefixes") -> None:
        """This batch's segments as far as there is room, stems first, and then older ones."""
        current = [x for level in held.tree.levels for x in level if x.length >= SHORTEST_KEPT]
        wanted = list(dict.fromkeys([*current, *self.kept]))
        tokens = np.cumsum([0, *(segment.length for segment in wanted[1:])])
        fitting = wanted[: (tokens * self.layout.token_bytes <= KEPT_BYTES).sum()]
        self.kept = {x: self.kept.get(x) or held.state(x) for x in fitting}


class BatchPrefixes:
    """One batch's prompts."""

    def __init__(self, prefix_cache: PrefixCache, prompts: Iterable[Ids]):
        self.prefix_cache, self.tree = prefix_cache, grow_tree(prompt[:-1] for prompt in prompts)
        self.stacks: list[Stack] = []
        self.place: dict[Segment, tuple[int, int]] = {}  # a stack, and a run in it

    def row_cache(self, prompts: Sequence[Ids], rows: int, steps: int) -> RowCache:
        """A row for each prompt, which is yet to be fed its last token."""
        return self.after([self.tree.chain[prompt[:-1]] for prompt in prompts], rows, steps)

    def after(self, chains: Sequence[Sequence[Segment]], rows: int, steps: int) -> RowCache:
        runs = np.full((len(self.stacks), len(chains)), ABSENT)
        for row, chain in enumerate(chains):
            for stack, run in map(self.place.__getitem__, chain):
                runs[stack, row] = run
        past = list(map(StackView, self.stacks, runs))
        start = np.array([sum(segment.length for segment in chain) for chain in chains])
        prefix_cache = self.prefix_cache
        return RowCache(
            prefix_cache.network,
            prefix_cache.layout.layers,
            past,
            start,
            (rows, steps),
            prefix_cache.overstate,
        )

    def add(self, group: list[Segment], states: State) -> None:
        self.place |= {segment: (len(self.stacks), run) for run, segment in enumerate(group)}
        start, length = np.array([(segment.start, segment.length) for segment in group]).T
        self.stacks.append(Stack(states, start, length))

    def state(self, segment: Segment) -> State:
        """A copy, unless the segment is all that its stack holds."""
        index, run = self.place[segment]
        stack, own = self.stacks[index], np.s_[run : run + 1, :, : segment.length]
        if len(stack.start) == 1:
            return stack.states
        return {i: (k[own].clone(), v[own].clone()) for i, (k, v) in stack.states.items()}


def stack_up(states: list[State]) -> State:
    """The first is the longest."""

    def padded(runs: list[Tensor]) -> Tensor:
        stack = runs[0].new_zeros(len(runs), *runs[0].shape[1:])  # a mask does not hide NaN
        for row, run in zip(stack, runs, strict=True):
            row[:, : run.shape[2]] = run[0]
        return stack

    if len(states) == 1:
        return states[0]
    return {
        layer: (padded([x[layer][0] for x in states]), padded([x[layer][1] for x in states]))
        for layer in states[0]
    }


class _SharedLayer(DynamicLayer):
    """What the model takes for one layer of its cache."""

    def __init__(self, write: "partial[KeysValues]", length: int):
        super().__init__()
        self.write, self.length, self.is_initialized = write, length, True

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> KeysValues:
        self.keys, self.values = self.write(keys, values)
        return self.keys, self.values

    def get_seq_length(self) -> int:
        return self.length
