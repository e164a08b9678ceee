"""A file's outputs as an oracle: replies like an endpoint's, all of which exist already."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.random import Generator

from arcompare.oracles.one_sided import Remote, ReplyText, Samples
from arcompare.oracles.policy import Policy
from arcompare.oracles.walk import Ints


class FileRows(Remote):
    """Its draws are the rows in a random order, so the first n are a uniform subset.

    They are not the uniform draws that a confidence sequence needs; see estimators/rows.
    """

    noun = "file"
    has_lists: bool  # whether steps come with their likeliest tokens

    def __init__(self, prompts: Sequence[int], policy: Policy, alphabet_size: int, seed: int):
        """`prompts` has each row's, in the file's own order."""
        super().__init__(policy)
        self.prompts, self.alphabet_size, self.seed = prompts, alphabet_size, seed
        self.shuffled = np.random.default_rng([seed, 3]).permutation(len(prompts))
        self.among = np.unique(prompts)

    @abstractmethod
    def as_sample(self, row: int) -> Samples: ...

    @abstractmethod
    def as_text(self, row: int) -> ReplyText: ...

    def __len__(self) -> int:
        return len(self.shuffled)

    def restricted(self, prompts: Ints) -> Self:
        view = copy.copy(self)
        view.among = self.among[prompts]
        kept = np.isin(self.prompts, view.among)
        view.shuffled = self.shuffled[kept[self.shuffled]]
        return view

    def own_samples(self, numbers: Sequence[int], rngs: Sequence[Generator]) -> Samples:
        samples = Samples.join([self.as_sample(self.shuffled[number]) for number in numbers])
        return samples._replace(prompt=self.among.searchsorted(samples.prompt))

    def texts(self, numbers: Sequence[int]) -> list[ReplyText]:
        texts = (self.as_text(self.shuffled[number]) for number in numbers)
        return [one._replace(prompt=int(self.among.searchsorted(one.prompt))) for one in texts]
