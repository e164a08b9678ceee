"""A batch of prefixes under way, and the ways to decode that suit any architecture."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.traits import horizon
from arcompare.oracles.memory import send
from arcompare.oracles.walk import Ids, Ints

NO_SLOTS: Ints = np.zeros(0, np.int64)


class Decoding(Protocol):
    """A cursor that gives logits."""

    def logits(self) -> Tensor: ...

    def advance(self, parents: Ints, tokens: Ints) -> None: ...


StartDecoding = Callable[[Sequence[Ids], int, int], Decoding]
"""From prompts, the most rows and the most steps."""


class Grouped:
    """Prefixes with one key run together, and apart from the others, so nothing is padded."""

    def __init__(
        self,
        prefixes: Sequence[Ids],
        key: Callable[[Ids], Hashable],
        start: Callable[[list[Ids]], Decoding],
    ):
        numbers: dict[Hashable, int] = {}
        self.group = np.array([numbers.setdefault(key(x), len(numbers)) for x in prefixes])
        self.groups = {
            index: start([prefixes[row] for row in np.flatnonzero(self.group == index).tolist()])
            for index in numbers.values()
        }

    def logits(self) -> Tensor:
        tables = [group.logits() for group in self.groups.values()]
        if len(tables) == 1:
            return tables[0]
        order = self.group.argsort(kind="stable").argsort()
        return torch.cat(tables)[send(order, tables[0].device)]

    def advance(self, parents: Ints, tokens: Ints) -> None:
        before, self.group = self.group, self.group[parents]
        self.groups = {index: x for index, x in self.groups.items() if index in self.group}
        for index, group in self.groups.items():
            rows = self.group == index
            group.advance(np.flatnonzero(before == index).searchsorted(parents[rows]), tokens[rows])


class OfOneLength:
    """In the model's own cache, which `reorder_cache` forks, or else with no cache at all."""

    def __init__(self, network: Network, cached: bool, prompts: Sequence[Ids]):
        self.network, self.cached, self.ids = network, cached, network.tensor(prompts)
        self.horizon = horizon(network)
        self.cache: Any
        self._run_whole()

    def logits(self) -> Tensor:
        return self.last.contiguous()

    def advance(self, parents: Ints, tokens: Ints) -> None:
        rows, column = Upload([parents, tokens[:, None]]).on(self.ids.device)
        if forks(parents, len(self.ids)):
            self.ids = self.ids[rows]
            if self.cached:
                self.cache.reorder_cache(rows)
        stale = self.ids.shape[1] == self.horizon
        self.ids = torch.cat([self.ids, column], 1)
        if self.cached and not stale:
            self.last, self.cache = self.network(column, self.cache)
        else:
            self._run_whole()

    def _run_whole(self) -> None:
        if self.cached or not self.network.most_tokens:
            self.last, self.cache = self.network(self.ids, use_cache=self.cached)
        else:
            pieces = self.ids.split(max(1, self.network.most_tokens // self.ids.shape[1]))
            self.last = torch.cat([self.network(ids)[0].clone() for ids in pieces])


class Upload:
    """Arrays of indices, sent to each device that asks for them as a single tensor."""

    def __init__(self, arrays: Sequence[Ints]):
        self.shapes, self.sizes = [x.shape for x in arrays], [x.size for x in arrays]
        self.flat = np.concatenate([x.ravel() for x in arrays], dtype=np.int64)
        self.sent: dict[torch.device, list[Tensor]] = {}

    def on(self, device: torch.device) -> list[Tensor]:
        if device not in self.sent:
            pieces = send(self.flat, device).split(self.sizes)
            self.sent[device] = [x.view(s) for x, s in zip(pieces, self.shapes, strict=True)]
        return self.sent[device]


def grown(prefixes: Sequence[Ids], parents: Ints, tokens: Ints) -> list[Ids]:
    edges = zip(parents.tolist(), tokens.tolist(), strict=True)
    return [(*prefixes[parent], token) for parent, token in edges]


def forks(parents: Ints, rows: int) -> bool:
    return not np.array_equal(parents, np.arange(rows))


def assign_slots(source: Ints) -> tuple[Ints, Ints, Ints]:
    """Given the slot of each child's parent: the child's slot, and the slots to copy from and to.

    A slot is a prefix's row in KV buffers that are allocated once, so that a step copies little.
    The children fill the first slots. A parent's first child keeps its slot if that is one of them.
    """
    count = len(source)
    moves = np.ones(count, bool)
    moves[np.unique(source, return_index=True)[1]] = False
    moves |= source >= count
    slot = source.copy()
    slot[moves] = np.setdiff1d(np.arange(count), source[~moves])
    return slot, source[moves], slot[moves]


def copy_slots(buffer: Tensor, origin: Tensor, target: Tensor) -> None:
    buffer.index_copy_(0, target, buffer.index_select(0, origin))
