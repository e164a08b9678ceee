"""Decoding for any architecture: prompts of one length run together, so nothing is padded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.lm.network import Network
from arcompare.oracles.lm.placement import Upload
from arcompare.oracles.lm.traits import horizon
from arcompare.oracles.walk import Ids, Ints


class Grouped:
    """Uses the model's own cache, forked by `reorder_cache`, or else no cache at all."""

    def __init__(self, network: Network, cached: bool, prompts: Sequence[Ids]):
        lengths, self.group = np.unique([len(prompt) for prompt in prompts], return_inverse=True)
        self.groups = {
            index: _Group(network, cached, [prompt for prompt in prompts if len(prompt) == length])
            for index, length in enumerate(lengths)
        }

        self.order = network.tensor(self._order())

    def logits(self) -> Tensor:
        by_group = [group.logits for group in self.groups.values()]
        if len(by_group) == 1:
            return by_group[0].contiguous()
        return torch.cat(by_group)[self.order.to(by_group[0].device)]

    def advance(self, parents: Ints, tokens: Ints) -> None:
        before, self.group = self.group, self.group[parents]
        self.groups = {index: group for index, group in self.groups.items() if index in self.group}
        steps = []
        for index in self.groups:
            rows = self.group == index
            steps += [np.flatnonzero(before == index).searchsorted(parents[rows]), tokens[rows]]
        *sent, self.order = Upload([*steps, self._order()]).on(self.order.device)
        for i, group in enumerate(self.groups.values()):
            if not np.array_equal(steps[2 * i], np.arange(len(group.ids))):
                group.fork(sent[2 * i])
            group.append(sent[2 * i + 1])

    def _order(self) -> Ints:
        """Where each prefix stands once the groups are laid end to end."""
        return self.group.argsort(kind="stable").argsort()


class _Group:
    def __init__(self, network: Network, cached: bool, prompts: Sequence[Ids]):
        self.network, self.cached, self.ids = network, cached, network.tensor(prompts)
        self.horizon = horizon(network)
        self.cache: Any
        self._run_whole()

    def fork(self, parents: Tensor) -> None:
        self.ids = self.ids[parents]
        if self.cached:
            self.cache.reorder_cache(parents)

    def append(self, tokens: Tensor) -> None:
        stale = self.ids.shape[1] == self.horizon
        self.ids = torch.cat([self.ids, tokens[:, None]], 1)
        if self.cached and not stale:
            self.logits, self.cache = self.network(tokens[:, None], self.cache)
        else:
            self._run_whole()

    def _run_whole(self) -> None:
        if self.cached or not self.network.most_tokens:
            self.logits, self.cache = self.network(self.ids, use_cache=self.cached)
        else:
            pieces = self.ids.split(max(1, self.network.most_tokens // self.ids.shape[1]))
            self.logits = torch.cat([self.network(ids)[0].clone() for ids in pieces])
