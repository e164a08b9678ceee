"""The tokens that the candidate uses more and less. None of it carries a guarantee.

Over the steps at which a token was among those that moved most, sum its probability under each
model, and rank by √Σq − √Σp. Unlike Σq − Σp, that lets a rare word that doubles outrank a comma
that wavers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arcompare.estimators.draws import Compared
from arcompare.estimators.ratio.stepwise import noting_stride

KEPT = 12  # tokens each way
NOISE = 1e-4  # which float32 rounding alone can reach


class Move(NamedTuple):
    token: int
    row: int  # the draw and step at which it moved most
    step: int
    p: float
    q: float


def moves(draws: Compared, more: bool) -> Iterator[Move]:
    sign, probs = 1 if more else -1, (draws.moved_p, draws.moved_q)
    total_p, total_q = (np.bincount(draws.moved.ravel(), x.ravel()) for x in probs)
    overall = sign * (np.sqrt(total_q) - np.sqrt(total_p))
    by_step = sign * (np.sqrt(draws.moved_q) - np.sqrt(draws.moved_p))
    for token in np.argsort(-overall, kind="stable")[:KEPT]:
        if overall[token] > NOISE:
            own = np.where(draws.moved == token, by_step, 0)
            row, noted, _ = place = np.unravel_index(own.argmax(), own.shape)
            step = noted * noting_stride(draws.tokens.shape[1])
            yield Move(int(token), int(row), int(step), *(float(x[place]) for x in probs))
