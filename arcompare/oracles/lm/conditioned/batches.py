"""Decodings that are made of others, or of plain passes."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.lm.probe import Decoding
from arcompare.oracles.walk import Ids, Ints


class Apart:
    """Prefixes with one key run together, and apart from the others."""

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
        return torch.cat(tables)[torch.as_tensor(order, device=tables[0].device)]

    def advance(self, parents: Ints, tokens: Ints) -> None:
        before, self.group = self.group, self.group[parents]
        self.groups = {index: x for index, x in self.groups.items() if index in self.group}
        for index, group in self.groups.items():
            rows = self.group == index
            group.advance(np.flatnonzero(before == index).searchsorted(parents[rows]), tokens[rows])


class Uncached:
    """A plain pass over each prefix."""

    def __init__(self, plain: Callable[[Ids], Tensor], prefixes: Sequence[Ids]):
        self.plain, self.prefixes = plain, prefixes

    def logits(self) -> Tensor:
        return torch.stack([self.plain(prefix) for prefix in self.prefixes])

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.prefixes = grown(self.prefixes, parents, tokens)


class Mended:
    """Plain passes for the rare prefixes on which a faster decoding is wrong."""

    def __init__(self, fast: Decoding, slow: Uncached, is_rare: Callable[[Ids], bool]):
        self.fast, self.slow, self.is_rare = fast, slow, is_rare

    def logits(self) -> Tensor:
        logits = self.fast.logits()
        for row, prefix in enumerate(self.slow.prefixes):
            if self.is_rare(prefix):
                logits[row] = self.slow.plain(prefix)
        return logits

    def advance(self, parents: Ints, tokens: Ints) -> None:
        self.fast.advance(parents, tokens)
        self.slow.advance(parents, tokens)


def grown(prefixes: Sequence[Ids], parents: Ints, tokens: Ints) -> list[Ids]:
    edges = zip(parents.tolist(), tokens.tolist(), strict=True)
    return [(*prefixes[parent], token) for parent, token in edges]


def forks(parents: Ints, rows: int) -> bool:
    return not np.array_equal(parents, np.arange(rows))
