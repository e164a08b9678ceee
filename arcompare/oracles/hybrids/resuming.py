"""Hybrids share the reference's blocks below their part, so a sample passes through those once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.lm.onednn import PackedWeights
from arcompare.oracles.lm.paths import fault_in
from arcompare.oracles.protocols import Piece
from arcompare.oracles.walk import PAD, Ids, Ints

MOST_BYTES = 2**29
TRIED_TOKENS = 8

Sample = tuple[Ids, Ids]  # a prompt and an output


class Activations:
    """For each sample, how many of the reference's blocks it has passed, and what they gave."""

    def __init__(self) -> None:
        self.known: dict[Sample, tuple[int, Tensor]] = {}
        self.nbytes = 0

    def depth(self, sample: Sample) -> int:
        return self.known[sample][0] if sample in self.known else 0

    def note(self, sample: Sample, depth: int, hidden: Tensor) -> None:
        if sample not in self.known:
            if self.nbytes + hidden.nbytes > MOST_BYTES:
                return
            self.nbytes += hidden.nbytes
        self.known[sample] = depth, hidden.clone()


class Resuming(CausalLM):
    """Its embeddings and the blocks `below` are the reference's. Only scoring is any different."""

    def __init__(
        self,
        model: Any,
        name: str,
        packed: PackedWeights | None,
        below: Sequence[nn.Module],
        activations: Activations,
    ):
        super().__init__(model, name, packed, pack=packed is not None)
        self.below, self.activations = below, activations
        plain = not self.network.patched and not {*below} & {*self.network.products.layers}
        self.resumes, self.tried = plain and bool(below), False
        self.paths.around_pass = self._pass_over

    def teacher_forced(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[Piece]:
        """Rows that have come equally far go together."""
        if self.resumes and not self.tried and (tokens != PAD).any():
            self.resumes, self.tried = self._gives_the_same(prefixes, tokens), True
        depths = np.array([self.activations.depth(x) for x in _samples(prefixes, tokens)])
        for depth in np.unique(depths):
            rows = np.flatnonzero(depths == depth)
            own = [prefixes[row] for row in rows.tolist()]
            for some, steps, log_probs in super().teacher_forced(own, tokens[rows]):
                yield rows[some], steps, log_probs

    def _gives_the_same(self, prefixes: Sequence[Ids], tokens: Ints) -> bool:
        """Not if a block hands more than its output to later ones, such as its keys."""
        row = int((tokens != PAD).sum(1).argmax())
        sample = [prefixes[row]], tokens[[row], :TRIED_TOKENS]
        scorer = self.paths.scorer(*sample)

        def logits() -> Tensor:
            return torch.cat([table for _, _, table in scorer(*sample, TRIED_TOKENS)])

        shared, self.activations = self.activations, Activations()
        try:
            in_full = logits()
            return not fault_in(lambda: self.paths.probe.mismatch(logits(), in_full))
        finally:
            self.activations = shared

    @contextmanager
    def _pass_over(self, prefixes: Sequence[Ids], tokens: Ints) -> Iterator[None]:
        """Meanwhile the blocks that these samples have passed give what they gave, at no cost."""
        samples = _samples(prefixes, tokens)
        depths = {self.activations.depth(sample) for sample in samples}
        passed = depths.pop() if len(depths) == 1 and max(depths) <= len(self.below) else 0
        forwards: dict[nn.Module, Any] = {}
        if self.resumes and passed:
            known = [self.activations.known[sample][1] for sample in samples]
            hidden = nn.utils.rnn.pad_sequence(known, batch_first=True)
            forwards = dict.fromkeys(self.below[:passed], lambda *_, **__: hidden)
        if self.resumes and passed < len(self.below):
            forwards[self.below[-1]] = partial(self._run_and_note, samples)
        try:
            for block, forward in forwards.items():
                vars(block)["forward"] = forward
            yield
        finally:
            for block in forwards:
                del vars(block)["forward"]

    def _run_and_note(self, samples: list[Sample], *args: Any, **kwargs: Any) -> Any:
        block = self.below[-1]
        output = type(block).forward(block, *args, **kwargs)
        if isinstance(output, Tensor) and output.ndim == 3 and len(output) == len(samples):
            for sample, hidden in zip(samples, output, strict=True):
                self.activations.note(sample, len(self.below), hidden[: len(sample[1])])
        return output


def _samples(prefixes: Sequence[Ids], tokens: Ints) -> list[Sample]:
    rows = zip(prefixes, tokens, strict=True)
    return [(prefix, tuple(row[row != PAD].tolist())) for prefix, row in rows]
