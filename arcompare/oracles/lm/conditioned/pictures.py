"""Causal LMs that read pictures as part of their prompt.

The whole prompt goes through the model's own call, since its places may see one another in any way.
What follows is text, and attends to that prompt's keys and values.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers import DynamicCache

from arcompare.errors import InputError
from arcompare.oracles.inputs import Input
from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.lm.conditioned.batches import Apart, forks
from arcompare.oracles.lm.conditioned.keeping import Recent, Spill
from arcompare.oracles.lm.conditioned.protocol import distinct_inputs, features_for, given_in
from arcompare.oracles.lm.probe import Decoding, Start
from arcompare.oracles.lm.shared.attention import Part, Stack
from arcompare.oracles.lm.shared.branches import Branches
from arcompare.oracles.lm.shared.store import stack_up
from arcompare.oracles.lm.traits import Layout, adapter_bypasses_cache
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
        self.text, self.network, self.layout = text, text.network, text.paths.layout
        if not self.network.accepts & {"pixel_values", "image_patches", "flattened_patches"}:
            raise InputError(f"{text.name} was loaded for text; give pictures in `prompts` too")
        self.shifting = [module for module in self.network.modules if SHIFT in vars(module)]
        self.recent = {x: Recent[Prefilled](self.network.device) for x in ("shared", "cached")}
        self.spill = Spill()
        # PaliGemma marks its prompt, whose tokens all see one another, apart from its answer.
        self.answer_type = int(self.network.base.config.model_type.startswith("paligemma"))

    def plain(self, prefix: Ids, last: int) -> Tensor:
        given = given_in(prefix)
        features, added = features_for(self.network, given), len(prefix) - len(given.prompt)
        features["input_ids"] = self.network.tensor([prefix[1:]])
        for name in features.keys() & BY_TOKEN:
            known = features[name]
            more = known[:, -1:].expand(-1, added, *known.shape[2:])
            if name.endswith("type_ids"):
                more = torch.full_like(more, self.answer_type)
            features[name] = torch.cat([known, more], 1)
        with self.shifted(None):
            output = self.network.as_called().call(**features, **self._last(last), use_cache=False)
        return output.logits[0, -last:]

    def paths(self) -> Mapping[str, Start]:
        if adapter_bypasses_cache(self.network):
            return {}
        shares = self.text.path == "shared" and self.text.paths.horizon == float("inf")
        return ({"shared": self._shared} if shares else {}) | {"cached": self._cached}

    def bytes_of(self, given: Input) -> tuple[int, int]:
        """A prompt's keys and values are counted with its tokens."""
        return 0, self.layout.token_bytes

    def unreadable(self) -> set[int]:
        config = self.network.base.config
        ids = (getattr(config, f"{name}_token_id", None) for name in PLACEHOLDERS)
        return {token for token in ids if isinstance(token, int)}

    def prefilled(self, given: Input, path: str) -> Prefilled:
        make = self._for_sharing if path == "shared" else partial(self._prefill, cache=None)
        return self.recent[path].get(given, make)

    @contextmanager
    def shifted(self, shift: Tensor | None) -> Iterator[None]:
        before = [(vars(module), vars(module)[SHIFT]) for module in self.shifting]
        try:
            for own, _ in before:
                own[SHIFT] = shift
            yield
        finally:
            for own, value in before:
                own[SHIFT] = value

    def _last(self, count: int) -> dict[str, int]:
        return {"logits_to_keep": count} if "logits_to_keep" in self.network.accepts else {}

    def _prefill(self, given: Input, cache: Any) -> Prefilled:
        name = self.network.cache_name or "cache"
        features = features_for(self.network, given) | self._last(1) | {name: cache}
        with self.shifted(None):
            output = self.network.call(**features, use_cache=True)
            shift = next((vars(module)[SHIFT] for module in self.shifting), None)
        layout = Layout.of(output[name])
        nbytes = layout.token_bytes + layout.state_bytes
        return Prefilled(output[name], output.logits[0, -1].clone(), shift, nbytes)

    def _for_sharing(self, given: Input) -> Prefilled:
        if spilled := self.spill.get(given):
            return Prefilled(*spilled)
        made = self._prefill(given, DynamicCache())  # without a config, no layer forgets
        made = made._replace(past={i: (x.keys, x.values) for i, x in enumerate(made.past.layers)})
        self.spill.put(given, tuple(made))
        return made

    def _shared(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        return Apart(prefixes, _added, partial(_Shared, self, rows, steps))

    def _cached(self, prefixes: Sequence[Ids], rows: int, steps: int) -> Decoding:
        return Apart(prefixes, lambda x: (x[0], len(x)), partial(_Cached, self))


class _Shared:
    """Prefixes with equally many tokens after their prompts."""

    def __init__(self, model: WithPictures, rows: int, steps: int, prefixes: Sequence[Ids]):
        numbers, added = distinct_inputs(prefixes), _added(prefixes[0])
        held = [model.prefilled(given, "shared") for given in numbers]
        owner = np.array([numbers[given_in(prefix)] for prefix in prefixes])
        lengths = np.array([len(given.opening) for given in numbers])
        longest_first = np.argsort(-lengths, kind="stable")
        states = stack_up([held[i].past for i in longest_first])
        stack = Stack(states, np.zeros_like(lengths), lengths[longest_first])
        past = [Part(stack, longest_first.argsort()[owner])]
        room = rows, steps + added
        self.branches = Branches(model.network, model.layout.layers, past, lengths[owner], room)
        self.branches.shift = np.array([0 if x.shift is None else int(x.shift) for x in held])[
            owner
        ]
        if added:
            self.last = self.branches.feed(np.array([x[-added:] for x in prefixes]))[:, 0]
        else:
            self.last = torch.stack([held[i].logits for i in owner])

    def logits(self) -> Tensor:
        return self.last

    def advance(self, parents: Ints, tokens: Ints) -> None:
        del self.last  # before the next is made
        self.branches.fork(parents)
        self.last = self.branches.feed(tokens[:, None])[:, 0]


class _Cached:
    """Prefixes of one length after one prompt, in a copy of the model's own cache."""

    def __init__(self, model: WithPictures, prefixes: Sequence[Ids]):
        self.model, self.rows = model, len(prefixes)
        self.held = model.prefilled(given_in(prefixes[0]), "cached")
        self.cache = copy.deepcopy(self.held.past)
        self.cache.reorder_cache(model.network.tensor([0] * self.rows))
        self.last = self.held.logits.repeat(self.rows, 1)
        for place in range(-_added(prefixes[0]), 0):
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


def _added(prefix: Ids) -> int:
    return len(prefix) - len(given_in(prefix).prompt)
