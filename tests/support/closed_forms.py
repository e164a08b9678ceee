"""Models whose distance is known at any length and for any size of alphabet."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import stats

from arcompare import Decoder


class Tilted(Decoder):
    """Independent tokens: from the alphabet's upper half with probability `upper`, else its lower.

    The rows sum to 1 + excess, as a float32 softmax over a large vocabulary leaves them.
    """

    def __init__(
        self, upper: float, size: int = 2, excess: float = 0.0, dtype: torch.dtype = torch.float64
    ):
        self.alphabet_size = size
        halves = torch.tensor([1 - upper, upper], dtype=torch.float64) / (size // 2)
        self.row = (halves.log() + math.log1p(excess)).repeat_interleave(size // 2).to(dtype)

    @property
    def upper(self) -> float:
        """As the row has it after rounding."""
        return float(self.row.double().softmax(0)[self.alphabet_size // 2 :].sum())

    def start(self, prefixes: Sequence[tuple[int, ...]], rows: int, steps: int) -> "_Cursor":
        return _Cursor(self.row, len(prefixes))


class _Cursor:
    def __init__(self, row: torch.Tensor, count: int):
        self.row, self.count = row, count

    def log_probs(self) -> torch.Tensor:
        return self.row.expand(self.count, -1)

    def advance(self, parents: np.ndarray, tokens: np.ndarray) -> None:
        self.count = len(parents)


def tilted_distance(a: Tilted, b: Tilted, length: int) -> float:
    """The count of upper tokens is sufficient, so this is the distance between two binomials."""
    p, q = (stats.binom.pmf(np.arange(length + 1), length, model.upper) for model in (a, b))
    return float(np.abs(p - q).sum() / 2)
