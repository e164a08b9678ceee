"""Rows that grow from prompts held elsewhere. Each holds only its own tokens' keys and values."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from transformers.cache_utils import DynamicCache, DynamicLayer

from arcompare.oracles.lm.forks import NO_SLOTS, copy_slots, reseat
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.shared.attention import ABSENT, Attention, KeysValues, Part, Stack
from arcompare.oracles.memory import empty
from arcompare.oracles.walk import Ints


class Branches:
    def __init__(
        self,
        network: Network,
        layers: int,
        past: Sequence[Part],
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

    def fork(self, parents: Ints) -> None:
        """Row i becomes a copy of row parents[i]. `feed` must come next."""
        self.slot, origin, target = reseat(self.slot[parents])
        self.moves = origin, target
        self.past = [Part(stack, run[parents]) for stack, run in self.past]
        self.start, self.shift = self.start[parents], self.shift[parents]

    def feed(self, tokens: Ints, last: int = 1, lengths: Ints | None = None) -> Tensor:
        """Append tokens [rows, count]. The logits after the last few are [rows, last, width].

        A row's tokens past its `lengths` are padding. They repeat its last position, since their
        own could lie beyond the model's context.
        """
        count, row_in_slot = tokens.shape[1], self.slot.argsort()
        own = Stack({}, self.start[row_in_slot], np.full(len(tokens), self.filled + count))
        parts = [Part(own, self.slot), *(x for x in self.past if (x.run != ABSENT).any())]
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
        cache.layers = [_Layer(partial(write, layer), length) for layer in range(self.layers)]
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
        """Store one layer's new keys and values, and give all of the rows' own, by slot."""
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


class _Layer(DynamicLayer):
    """What the model takes for one layer of its cache."""

    def __init__(self, write: "partial[KeysValues]", length: int):
        super().__init__()
        self.write, self.length, self.is_initialized = write, length, True

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> KeysValues:
        self.keys, self.values = self.write(keys, values)
        return self.keys, self.values

    def get_seq_length(self) -> int:
        return self.length
