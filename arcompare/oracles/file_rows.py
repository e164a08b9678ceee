"""A file's outputs as an oracle: replies like an endpoint's, all of which exist already."""

import copy
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np
from numpy.random import Generator

from arcompare.oracles.one_sided import Remote, ReplyText, Samples
from arcompare.oracles.policy import Policy
from arcompare.oracles.walk import Ints


class Rows(Protocol):
    """In the file's own order."""

    @property
    def has_lists(self) -> bool:
        """Whether steps come with their likeliest tokens."""

    @property
    def prompts(self) -> Sequence[int]:
        """Each row's."""

    def sample(self, row: int) -> Samples: ...

    def as_text(self, row: int) -> ReplyText: ...

    def digest(self) -> str: ...


class FileRows(Remote):
    """Its draws are the rows in a random order, so the first n are a uniform subset.

    They are not the uniform draws that a confidence sequence needs; see estimators/rows.
    """

    noun = "file"

    def __init__(self, rows: Rows, policy: Policy, alphabet_size: int, seed: int):
        super().__init__(policy)
        self.rows, self.alphabet_size, self.seed = rows, alphabet_size, seed
        self.shuffled = np.random.default_rng([seed, 3]).permutation(len(rows.prompts))
        self.among = np.unique(rows.prompts)

    def __len__(self) -> int:
        return len(self.shuffled)

    def restricted(self, prompts: Ints) -> Self:
        view = copy.copy(self)
        view.among = self.among[prompts]
        kept = np.isin(self.rows.prompts, view.among)
        view.shuffled = self.shuffled[kept[self.shuffled]]
        return view

    def fingerprint(self) -> str:
        return self.rows.digest()

    def own_samples(self, numbers: Sequence[int], rngs: Sequence[Generator]) -> Samples:
        samples = Samples.join([self.rows.sample(self.shuffled[number]) for number in numbers])
        return samples._replace(prompt=self.among.searchsorted(samples.prompt))

    def texts(self, numbers: Sequence[int]) -> list[ReplyText]:
        texts = (self.rows.as_text(self.shuffled[number]) for number in numbers)
        return [one._replace(prompt=int(self.among.searchsorted(one.prompt))) for one in texts]
