"""Causal LMs that read pictures as part of their prompt.

The whole prompt goes through the model's own call, since its places may see one another in any way.
What follows is text, and attends to that prompt's keys and values.
"""

import copy
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import DynamicCache

from arcompare.errors import InputError
from arcompare.oracles.inputs import Input
from arcompare.oracles.lm.conditioned.inputs import (
    DiskCache,
    MemoryCache,
    distinct_inputs,
    features_for,
    given_in,
    output_in,
)
from arcompare.oracles.lm.decoding import Decoding, Grouped, StartDecoding, forks
from arcompare.oracles.lm.model import CausalLM
from arcompare.oracles.lm.patches import overriding
from arcompare.oracles.lm.shared.attention import Stack, StackView
from arcompare.oracles.lm.shared.kv_cache import RowCache, stack_up
from arcompare.oracles.lm.traits import CacheLayout, adapter_bypasses_cache
from arcompare.oracles.walk import Ids, Ints

# Where a picture takes fewer positions than tokens, a model notes the difference on itself.
SHIFT = "rope_deltas"
BY_TOKEN = ("attention_mask", "token_type_ids", "mm_token_type_ids", "cross_attention_mask")
PLACEHOLDERS = ("image", "video", "audio", "vision_start", "image_start")


class Prefilled(NamedTuple):
    past: Any  # the model's own cache, or keys and values by layer
    logits: Tensor
    shift: Tensor | None
    nbytes: int


class WithPictures:
    def __init__(self, text: CausalLM):
        self.text, self.network, self.layout = text, text.network, text.engine.layout
        if not self.network.accepts & {"pixel_values", "image_patches", "flattened_patches"}:
            raise InputError(f"{text.name} was loaded for text; give pictures in `prompts` too")
        self.shifting = [module for module in self.network.modules if SHIFT in vars(module)]
        self.recent = {x: MemoryCache[Prefilled](self.network.device) for x in ("shared", "cached")}
        self.on_disk = DiskCache()
        # PaliGemma marks its prompt, whose tokens all see one another, apart from its answer.
        self.answer_type = int(self.network.base.config.model_type.startswith("paligemma"))

    def plain(self, prefix: Ids, last: int) -> Tensor:
        given = given_in(prefix)
        features, added = features_for(self.network, given), len(output_in(prefix))
        features["input_ids"] = self.network.tensor([prefix[1:]])
        for name in features.keys() & BY_TOKEN:
            known = features[name]
            more = known[:, -1:].expand(-1, added, *known.shape[2:])
            if name.endswith("type_ids"):
                more = torch.full_like(more, self.answer_type)
            features[name] = torch.cat([known, more], 1)
        with self.shifted(None):
            output = self.network.without_shortcuts().call(
                **features, **self._last(last), use_cache=False
            )
        return output.logits[0, -last:]

    def paths(self) -> Mapping[str, StartDecoding]:
        if adapter_bypasses_cache(self.network):
            return {}
        shares = self.text.path == "shared" and self.text.engine.horizon == float("inf")
        return ({"shared": self._shared} if shares else {}) | {"cached": self._cached}

    def bytes_of(self, given: Input) -> tuple[int, int]:
        return self.layout.token_bytes * len(given.opening), self.layout.token_bytes

    def unreadable(self) -> set[int]:
        config = self.network.base.config
        ids = (getattr(config, f"{name}_token_id", None) for name in PLACEHOLDERS)
        return {token for token in ids if isinstance(token, int)}

    def prefilled(self, given: Input, path: str) -> Prefilled:
        make = self._for_sharing if path == "shared" else partial(self._prefill, cache=None)
        return self.recent[path].get(given, make)

    def shifted(self, shift: Tensor | None) -> AbstractContextManager[None]:
        return overriding(SHIFT, [(module, shift) for module in self.shifting])

    def _last(self, count: int) -> dict[str, int]:
        return {"logits_to_keep": count} if "logits_to_keep" in self.network.accepts else {}

    def _prefill(self, given: Input, cache: Any) -> Prefilled:
        name = self.network.cache_name or "cache"
        features = features_for(self.network, given) | self._last(1) | {name: cache}
        with self.shifted(None):
            output = self.network.call(**features, use_cache=True)
            shift = next((vars(module)[SHIFT] for module in self.shifting), None)
        layout = CacheLayout.of(output[name])
        nbytes = layout.token_bytes + layout.state_bytes
        return Prefilled(output[name], output.logits[0, -1].clone(), shift, nbytes)

    def _for_sharing(self, given: Input) -> Prefilled:
        if stored := self.on_disk.get(given):
            return Prefilled(*stored)
        made = self._prefill(given, DynamicCache())  # without a config, no layer forgets
        made = made._replace(past={i: (x.keys, x.values) for i, x in enumerate(made.past.layers)})
        self.on_disk.put(given, tuple(made))
        return made

    def _shared(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        start = partial(self._after_prompts, rows, steps)
        return Grouped(prefixes, lambda x: len(output_in(x)), start)

    def _after_prompts(self, rows: int, steps: int, prefixes: Sequence[Ids]) -> RowCache:
        """The prefixes have equally many tokens after their prompts."""
        numbers, added = distinct_inputs(prefixes), len(output_in(prefixes[0]))
        held = [self.prefilled(given, "shared") for given in numbers]
        owner = np.array([numbers[given_in(prefix)] for prefix in prefixes])
        lengths = np.array([len(given.opening) for given in numbers])
        longest_first = np.argsort(-lengths, kind="stable")
        states = stack_up([held[i].past for i in longest_first])
        stack = Stack(states, np.zeros_like(lengths), lengths[longest_first])
        past, room = [StackView(stack, longest_first.argsort()[owner])], (rows, steps + added)
        row_cache = RowCache(self.network, self.layout.layers, past, lengths[owner], room)
        row_cache.shift = np.array([0 if x.shift is None else int(x.shift) for x in held])[owner]
        if added:
            row_cache.last = row_cache.feed(np.array([x[-added:] for x in prefixes]))[:, 0]
        else:
            row_cache.last = torch.stack([held[i].logits for i in owner])
        return row_cache

    def _cached(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        return Grouped(prefixes, lambda x: (x[0], len(x)), partial(_CachedRows, self))


class _CachedRows:
    """Prefixes of one length after one prompt, in a copy of the model's own cache."""

    def __init__(self, model: WithPictures, prefixes: Sequence[Ids]):
        self.model, self.rows = model, len(prefixes)
        self.held = model.prefilled(given_in(prefixes[0]), "cached")
        self.cache = copy.deepcopy(self.held.past)
        self.cache.reorder_cache(model.network.tensor([0] * self.rows))
        self.last = self.held.logits.repeat(self.rows, 1)
        for place in range(-len(output_in(prefixes[0])), 0):
            self.advance(np.arange(self.rows), np.array([prefix[place] for prefix in prefixes]))

    def logits(self) -> Tensor:
        return self.last

    def advance(self, parents: Ints, tokens: Ints) -> None:
        network = self.model.network
        if forks(parents, self.rows):
            self.cache.reorder_cache(network.tensor(parents))
        self.rows = len(parents)
        with self.model.shifted(self.held.shift):
            self.last, self.cache = network(network.tensor(tokens[:, None]), self.cache)
