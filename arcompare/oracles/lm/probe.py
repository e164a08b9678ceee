"""A short walk on which each way of running a model must give what plain passes give."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.lm.network import Network
from arcompare.oracles.walk import Ids, Ints

SIGNED = [0, 1, 3, 4, 5, 7, 8]  # stored runs hold scores after these prefixes; never change them


class Decoding(Protocol):
    """A cursor that gives logits."""

    def logits(self) -> Tensor: ...

    def advance(self, parents: Ints, tokens: Ints) -> None: ...


Start = Callable[[Sequence[Ids], int, int], Decoding]
"""From prompts, the most rows and the most steps."""


class Probe:
    """The walk has uneven prompts, a fork and a dropped row.

    One prompt is a single token, which is shorter than any convolution's window. The padding
    token follows it, since some models leave that one out when they count positions.
    """

    def __init__(self, network: Network, width: int, half: bool):
        self.network, self.half = network, half
        a, b, c, d, e = (width * i // 7 for i in (3, 5, 2, 6, 4))
        context = getattr(network.base.config, "max_position_embeddings", None) or 64
        pad: Any = getattr(network.config, "pad_token_id", None)
        pad = pad if pad in range(width) else b
        self.prompts = [((a, b, c, d, e) * 4)[: max(context - 3, 4)], (a, c, b), (d,)]
        self.steps = [([0, 1, 1, 2], [a, b, c, pad]), ([2, 0, 3], [d, e, b])]

    def walk(self, start: Start) -> Tensor:
        """The logits after each prefix, [prefixes, width]."""
        decoding = start(self.prompts, 4, 3)
        logits = [decoding.logits()]
        for parents, tokens in self.steps:
            decoding.advance(np.array(parents), np.array(tokens))
            logits.append(decoding.logits())
        return torch.cat(logits).float()

    def at_once(self) -> Tensor:
        """The same from two plain passes, if no token's logits depend on those after it."""
        prefixes, level = [*self.prompts], self.prompts
        for parents, tokens in self.steps:
            level = [(*level[i], token) for i, token in zip(parents, tokens, strict=True)]
            prefixes += level
        ends = [x for x in set(prefixes) if not any(y[:-1] == x for y in prefixes)]
        *short, long = sorted(ends, key=lambda x: (len(x), x))
        logits: dict[Ids, Tensor] = {}
        for rows, last in (([long], len(self.steps) + 1), (short, len(short[-1]))):
            ids = [row + row[:1] * (len(rows[-1]) - len(row)) for row in rows]
            table = self.network.run(self.network.tensor(ids), last)[0]
            for row, own in zip(ids, table, strict=True):
                logits |= {row[: len(row) - back]: own[-1 - back] for back in range(last)}
        return torch.stack([logits[prefix] for prefix in prefixes]).float()

    def mismatch(self, got: Tensor, want: Tensor) -> str | None:
        return mismatch(got, want, self.half)


def mismatch(got: Tensor, want: Tensor, half: bool) -> str | None:
    """How two tables of logits differ, if by more than rounding.

    A row's common part rounds by its own size, which in GPT-2 is far over the spread.
    """
    got, want = (logits.float().nan_to_num(torch.nan, neginf=0) for logits in (got, want))
    off = got - want
    within_rows = _centred(off).norm() / _centred(want).norm()
    error = torch.maximum(within_rows, off.norm() / want.norm()).item()
    if error <= (0.1 if half else 2e-4) or torch.equal(got, want):
        return None
    return f"its logits are off by {error:.1e} of their spread"


def _centred(rows: Tensor) -> Tensor:
    return rows - rows.mean(-1, keepdim=True)
