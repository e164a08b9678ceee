"""A walk after the run's own inputs, on which a path must give what plain passes give."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.inputs import Input
from arcompare.oracles.lm.conditioned.batches import grown
from arcompare.oracles.lm.conditioned.protocol import Kind
from arcompare.oracles.lm.probe import Start, mismatch
from arcompare.oracles.walk import Ids, Ints

STEPS = 3


class Trial:
    """It has uneven inputs, uneven prefixes, a fork and a dropped row.

    A step cannot see later tokens, so agreement also shows that the plain passes did not.
    """

    def __init__(
        self, kind: Kind, inputs: Sequence[Input], tokens: Sequence[int], steps: int, half: bool
    ):
        """Goes through the `tokens` in turn, of which there must be five."""
        self.kind, self.half = kind, half
        a, b, c, d, e = tokens[:5]
        first, *others = (given.prompt for given in inputs)
        others = others or [first]
        self.prompts = [others[0], first, (*first, a, b), *others[1:]]
        rest = [*range(3, len(self.prompts))]
        moves = [([1, 0, 1, 2, *rest], [a, d, c, e, *[b] * len(rest)])]
        moves += [([2, 1, 0, *(i + 1 for i in rest)], [d, e, b, *[c] * len(rest)])]
        for step in range(len(moves), steps - 1):
            rows = range(len(moves[-1][0]))
            moves.append(([*rows], [tokens[(5 * step + row) % len(tokens)] for row in rows]))
        self.moves: list[tuple[Ints, Ints]] = [(np.array(x), np.array(y)) for x, y in moves]

    def fault(self, start: Start) -> str | None:
        decoding = start(self.prompts, len(self.prompts) + 1, len(self.moves) + 1)
        logits = [decoding.logits()]
        for move in self.moves:
            decoding.advance(*move)
            logits.append(decoding.logits())
        return mismatch(torch.cat(logits), self.wanted, self.half)

    @cached_property
    def wanted(self) -> Tensor:
        """One pass for each branch of the walk."""
        prefixes, level = [*self.prompts], self.prompts
        for move in self.moves:
            prefixes += (level := grown(level, *move))
        logits: dict[Ids, Tensor] = {}
        for end in sorted(prefixes, key=len, reverse=True):
            if end not in logits:
                shortest = min(len(x) for x in prefixes if end[: len(x)] == x)
                table = self.kind.plain(end, len(end) - shortest + 1)
                logits |= {end[: shortest + i]: row for i, row in enumerate(table)}
        return torch.stack([logits[prefix] for prefix in prefixes])
