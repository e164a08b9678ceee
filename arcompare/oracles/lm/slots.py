"""Decoding for models that cache plain keys and values, but attend to them in their own way.

Each prefix owns a slot in buffers that are allocated once. A step writes one column. Only a
prefix that forks, or that moves into the gap left by a dropped one, is copied.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers.cache_utils import DynamicCache, DynamicLayer

from arcompare.oracles.lm.forks import NO_SLOTS, copy_slots, reseat
from arcompare.oracles.lm.placement import Upload
from arcompare.oracles.lm.prefill import Prefill
from arcompare.oracles.memory import empty, new_table
from arcompare.oracles.walk import Ids, Ints


class Slots:
    def __init__(self, prefill: Prefill, prompts: Sequence[Ids], rows: int, steps: int):
        _, like = next(prefill.states([(0,)]))  # for its shapes, dtypes and devices
        self.network = prefill.network
        self.filled = max(map(len, prompts)) - 1
        self.buffers = [empty(x, (rows, len(x), self.filled + steps, x.shape[2])) for x in like]
        self.slot = np.arange(len(prompts))  # of each prefix
        self.padding = np.array([self.filled + 1 - len(prompt) for prompt in prompts])  # by slot
        self._fill(prefill, [prompt[:-1] for prompt in prompts])
        self._run(np.array([prompt[-1] for prompt in prompts]))

    def logits(self) -> Tensor:
        return self.last

    def advance(self, parents: Ints, tokens: Ints) -> None:
        source = self.slot[parents]
        self.slot, origin, target = reseat(source)
        prefix = self.slot.argsort()
        self.padding = self.padding[source[prefix]]
        self._run(tokens[prefix], origin, target)

    def _fill(self, prefill: Prefill, prompts: list[Ids]) -> None:
        """Prompts end at one column; those that are shorter are padded on the left."""
        slots = defaultdict(list)
        for slot, prompt in enumerate(prompts):
            slots[prompt].append(slot)
        for buffer in self.buffers:
            buffer[: len(prompts), :, : self.padding.max()] = 0  # a mask does not hide NaN
        for prompt, state in prefill.states(prompts):
            for slot in slots[prompt]:
                for buffer, tensor in zip(self.buffers, state, strict=True):
                    buffer[slot, :, self.filled - len(prompt) : self.filled] = tensor

    def _run(self, tokens: Ints, origin: Ints = NO_SLOTS, target: Ints = NO_SLOTS) -> None:
        upload = Upload([origin, target, tokens[:, None], self.padding[:, None], self.slot])
        for buffer in self.buffers if len(origin) else ():
            copy_slots(buffer[:, :, : self.filled], *upload.on(buffer.device)[:2])
        cache: Any = DynamicCache()
        live = [buffer[: len(tokens)] for buffer in self.buffers]
        cache.layers = [_Layer(*kv, self.filled) for kv in zip(live[::2], live[1::2], strict=True)]
        ids, padding = upload.on(self.network.device)[2:4]
        extra = {"position_ids": self.filled - padding}
        if self.padding.any():
            columns = torch.arange(self.filled + 1, device=padding.device)
            extra["attention_mask"] = (columns >= padding).long()
        by_slot, _ = self.network(ids, cache, **extra)
        slots = upload.on(by_slot.device)[-1]
        self.last = torch.index_select(by_slot, 0, slots, out=new_table(by_slot, by_slot.shape))
        self.filled += 1


class _Layer(DynamicLayer):
    """Looks like a layer that grows, but writes into the buffers."""

    def __init__(self, key_buffer: Tensor, value_buffer: Tensor, filled: int):
        super().__init__()
        self.key_buffer, self.value_buffer, self.is_initialized = key_buffer, value_buffer, True
        self._show(filled)

    def update(
        self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        new = slice(self.filled, self.filled + key_states.shape[2])
        self.key_buffer[:, :, new], self.value_buffer[:, :, new] = key_states, value_states
        return self._show(new.stop)

    def get_seq_length(self) -> int:
        return self.filled

    def _show(self, filled: int) -> tuple[Tensor, Tensor]:
        self.filled: int = filled
        self.keys, self.values = self.key_buffer[:, :, :filled], self.value_buffer[:, :, :filled]
        return self.keys, self.values
