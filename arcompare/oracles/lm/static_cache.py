"""A preallocated KV cache, for models that attend to plain keys and values in their own way.

Each prefix owns a slot in its buffers. A step writes one column. Only a prefix that forks, or that
moves into the gap left by a dropped one, is copied.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers.cache_utils import DynamicCache, DynamicLayer

from arcompare.oracles.lm.decoding import NO_SLOTS, Upload, assign_slots, copy_slots
from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.shared.segments import common_length
from arcompare.oracles.memory import empty, new_table
from arcompare.oracles.walk import Ids, Ints

State = list[Tensor]
"""Keys, then values, for each layer in turn: [heads, tokens, size]."""

KEPT_BYTES = 2**27
TOKENS_PER_PASS = 1024


class Prefill:
    """The keys and values of whole prompts, computed once and kept between batches."""

    def __init__(self, network: Network):
        self.network = network
        self.kept: OrderedDict[Ids, State] = OrderedDict()
        self.kept_bytes = 0

    def states(self, prompts: Sequence[Ids]) -> Iterator[tuple[Ids, State]]:
        """Each distinct prompt that is not empty, with its state, in no set order."""
        new = []
        for prompt in filter(None, dict.fromkeys(prompts)):
            if prompt in self.kept:
                self.kept.move_to_end(prompt)
                yield prompt, self.kept[prompt]
            else:
                new.append(prompt)
        if not new:
            return
        # What all the prompts begin with, such as a system prompt, runs once too.
        heads = [prompt[:-1] for prompt in new]
        stem = new[0][: common_length(min(heads), max(heads))] if len(new) > 1 else ()
        stem_state = dict(self.states([stem])).get(stem, [])
        new.sort(key=len, reverse=True)
        while new:
            count = max(1, TOKENS_PER_PASS // len(new[0]))
            yield from self._run(new[:count], len(stem), stem_state)
            del new[:count]

    def _run(self, prompts: list[Ids], known: int, stem: State) -> Iterator[tuple[Ids, State]]:
        cache: Any = DynamicCache()  # without a config, no layer forgets what leaves its window
        shared = [tensor.expand(len(prompts), -1, -1, -1) for tensor in stem]
        for layer, (keys, values) in enumerate(zip(shared[::2], shared[1::2], strict=True)):
            cache.update(keys, values, layer)
        # Padding on the right needs no mask: no real token comes after it.
        longest = len(prompts[0])
        ids = [prompt[known:] + prompt[-1:] * (longest - len(prompt)) for prompt in prompts]
        self.network(self.network.tensor(ids), cache)
        tensors = [tensor for layer in cache.layers for tensor in (layer.keys, layer.values)]
        for row, prompt in enumerate(prompts):
            state = [tensor[row, :, : len(prompt)].clone() for tensor in tensors]
            self._keep(prompt, state)
            yield prompt, state

    def _keep(self, prompt: Ids, state: State) -> None:
        self.kept[prompt] = state
        self.kept_bytes += sum(tensor.nbytes for tensor in state)
        while self.kept_bytes > KEPT_BYTES and len(self.kept) > 1:
            self.kept_bytes -= sum(tensor.nbytes for tensor in self.kept.popitem(last=False)[1])


class StaticDecoding:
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
        self.slot, origin, target = assign_slots(source)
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
        cache.layers = [
            _StaticLayer(*kv, self.filled) for kv in zip(live[::2], live[1::2], strict=True)
        ]
        ids, padding = upload.on(self.network.device)[2:4]
        extra = {"position_ids": self.filled - padding}
        if self.padding.any():
            columns = torch.arange(self.filled + 1, device=padding.device)
            extra["attention_mask"] = (columns >= padding).long()
        by_slot, _ = self.network(ids, cache, **extra)
        slots = upload.on(by_slot.device)[-1]
        self.last = torch.index_select(by_slot, 0, slots, out=new_table(by_slot, by_slot.shape))
        self.filled += 1


class _StaticLayer(DynamicLayer):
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
