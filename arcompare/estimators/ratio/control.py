"""Control variates for `ratio`: subtract each token's noise, whose mean is known exactly.

With u = tanh(Δ/2), the score is Z = |u|. If the tokens still to come would alone give a distance
of a, the final Z is near g(u) = √(a² + (1 − a²)·u²). Both next-token distributions are at hand, so
each step's variate g(u_t) − E[g(u_t) | past] is known, has mean 0, and can be subtracted. Several
guesses at a are carried along, and the confidence sequence bets on whichever has done best.
docs/proofs/methods.md derives the bounds that it needs.
"""

from collections.abc import Collection, Iterator

import numpy as np
import torch
from torch import Tensor

from arcompare.estimators.confidence.interval import Ranges
from arcompare.oracles.walk import Flags, Floats

GUESSES = np.array([0.1, 0.3, 0.6, 0.9, 0.96])  # at the distance over the whole length
ALLOWANCES = np.array([0.125, 0.25, 0.5, 1.0])  # by how much an upper value may exceed 1

# Column 0 is the plain Z.
RANGES = Ranges(
    [0.0] * (1 + len(GUESSES)), [1.0, *(1 + ALLOWANCES.repeat(len(GUESSES)))], remote_ends=True
)


def schedule(length: int) -> Floats:
    """a after each step, [length, guesses]. It falls to 0, which keeps lower values at least 0.

    A small distance grows as the root of the length. One near 1 gets there early and levels off,
    since each token then multiplies what overlap is left.
    """
    left = 1 - np.arange(1, length + 1) / length
    *near, far = GUESSES
    return np.column_stack([np.sqrt(left)[:, None] * near, np.sqrt(1 - (1 - far**2) ** left)])


def expected(p: Tensor, q: Tensor, log_ratio: Tensor, guesses: Floats) -> Tensor:
    """E[g(u) after the next token | prefix], [prefixes, guesses].

    The token follows w·p + (1 − w)·q with w = sigmoid(Δ), and that times u is w·p − (1 − w)·q.
    """
    p, q = p * log_ratio.sigmoid().to(p)[:, None], q * (-log_ratio).sigmoid().to(q)[:, None]
    lead, overlap = (p - q).square_(), p.mul_(q)
    sums = [torch.add(lead, overlap, alpha=4 * a * a).sqrt_().sum(-1) for a in guesses.tolist()]
    return torch.stack(sums, 1)


def columns(
    z: Floats, ceiling: Floats, means: Floats, drawn: Flags, lengths: Collection[int]
) -> Iterator[tuple[Floats, Floats]]:
    """Lower and upper values for the distance at each of `lengths`, [draws, columns].

    `z` is Z after each step, `ceiling` the most that it is worth, `means` what `expected` gave
    before each step, and `drawn` marks the steps that were taken. NaN means give no control.
    """
    a = schedule(z.shape[1])
    variates = np.nan_to_num(smoothed(z[..., None], a) - means) * drawn[..., None]
    sums, allowed = variates.cumsum(1), bounded_sums(variates, worst=np.nan_to_num(a - means))
    for t, allowed_so_far in enumerate(allowed):
        if t + 1 in lengths:
            lower = np.column_stack([z[:, t], z[:, t, None] - sums[:, t]])
            upper = np.column_stack([ceiling[:, t], ceiling[:, t, None] - allowed_so_far])
            # The ranges hold exactly; the clips only absorb float32 rounding.
            yield np.maximum(lower, RANGES.least), np.minimum(upper, RANGES.most)


def bounded_sums(variates: Floats, worst: Floats) -> Iterator[Floats]:
    """After each step, Σ c·variate for each allowance r and each guess.

    c is the largest share that would keep the sum over −r, had the step's variate been its `worst`.
    """
    total = np.zeros((len(variates), len(ALLOWANCES), variates.shape[2]))
    for t in range(variates.shape[1]):
        left = total + ALLOWANCES[:, None]
        share = np.clip(left / np.maximum(-worst[:, None, t], 1e-12), 0, 1)
        total = total + share * variates[:, None, t]
        yield total.reshape(len(variates), -1)


def smoothed(u: Floats, a: Floats) -> Floats:
    """g(u)."""
    return np.sqrt(a**2 + (1 - a**2) * u**2)
