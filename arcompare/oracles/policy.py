"""Decoding policies, defined and ordered as in transformers: temperature, top-k, top-p, min-p."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.precision import HALF
from arcompare.oracles.ranking import first_largest, largest


@dataclass(frozen=True)
class Policy:
    """The defaults leave a distribution as it is. Temperature 0 is greedy."""

    temperature: float = 1.0
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0

    @property
    def plain(self) -> bool:
        return self == Policy()

    def __call__(self, log_probs: Tensor) -> Tensor:
        """The log-probabilities that the policy draws from, [rows, alphabet]."""
        if self.temperature == 0:
            best = first_largest(log_probs)[:, None]
            return torch.full_like(log_probs, -math.inf).scatter_(-1, best, 0.0)
        # The best token stays at exactly 0, however small the temperature.
        scores = log_probs - log_probs.amax(-1, keepdim=True)
        scores /= max(self.temperature, torch.finfo(log_probs.dtype).tiny)
        if 0 < self.top_k < scores.shape[-1]:
            scores.masked_fill_(scores < largest(scores, self.top_k)[0][:, -1:], -math.inf)
        if self.top_p < 1:
            scores.masked_fill_(_tail(scores, 1 - self.top_p), -math.inf)
        if self.min_p > 0:
            scores.masked_fill_(scores < math.log(self.min_p), -math.inf)
        return scores.log_softmax(-1)


def _tail(scores: Tensor, mass: float) -> Tensor:
    """The least likely tokens that have at most this mass between them, and never all.

    On a CPU the cut is found from the values alone, which NumPy orders ten times as fast.
    """
    if type(scores) is not Tensor or not scores.is_cpu or scores.dtype in HALF:
        return _tail_by_sorting(scores, mass)
    ascending = torch.from_numpy(np.sort(scores.detach().numpy()))
    dropped = _under(ascending, mass).sum(-1, keepdim=True)
    least_kept = ascending.gather(1, dropped)
    tail = scores < least_kept
    # Where the cut parts equal scores, the sort that transformers uses says which of them stay.
    if (tied := (torch.searchsorted(ascending, least_kept) < dropped)[:, 0]).any():
        tail[tied] = _tail_by_sorting(scores[tied], mass)
    return tail


def _tail_by_sorting(scores: Tensor, mass: float) -> Tensor:
    ascending, tokens = scores.sort()
    tail = _under(ascending, mass)
    return tail.scatter(-1, tokens, tail)


def _under(ascending: Tensor, mass: float) -> Tensor:
    tail = ascending.softmax(-1).cumsum(-1) <= mass
    tail[:, -1] = False
    return tail
