"""One model with some parts taken from the other. Neither is altered, nor any weight copied."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from arcompare.oracles.lm.copies import copy_sharing_weights
from arcompare.oracles.lm.engine import PACK_FROM
from arcompare.oracles.lm.model import CausalLM
from arcompare.oracles.lm.network import ATTENTION
from arcompare.oracles.lm.onednn import PackedWeights
from arcompare.oracles.lm.patches import overriding
from arcompare.oracles.lm.probe import fault_in, mismatch
from arcompare.oracles.protocols import Decoder, Oracle, Piece, Transformed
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


class HybridLM(CausalLM):
    """Its embeddings and the blocks `below` are the reference's, as those of other hybrids are.

    So a sample that is scored passes through them once. Nothing else is any different.
    """

    def __init__(
        self,
        model: Any,
        packed: PackedWeights | None,
        below: Sequence[nn.Module],
        activations: Activations,
    ):
        super().__init__(model, "a model of mixed parts", packed, pack=packed is not None)
        self.below, self.activations = below, activations
        plain = not self.network.patched and not {*below} & {*self.network.matmuls.layers}
        self.resumes, self.tried = plain and bool(below), False
        self.engine.around_pass = self._pass_over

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
        scorer = self.engine.scorer(*sample)

        def logits() -> Tensor:
            return torch.cat([table for _, _, table in scorer(*sample, TRIED_TOKENS)])

        shared, self.activations = self.activations, Activations()
        try:
            in_full = logits()
            return not fault_in(lambda: mismatch(logits(), in_full, self.half))
        finally:
            self.activations = shared

    def _pass_over(self, prefixes: Sequence[Ids], tokens: Ints) -> AbstractContextManager[None]:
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
        return overriding("forward", forwards.items())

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


def language_model(oracle: Oracle) -> CausalLM | None:
    """The one under a side's policy, if nothing else lies between."""
    inner = oracle.inner if type(oracle) is Transformed else oracle
    return inner if isinstance(inner, CausalLM) else None


def hybrid(
    home: Oracle, donor: Oracle, parts: Collection[str], activations: Activations | None = None
) -> Decoder:
    """It has the policy of `home`. Hybrids of one home and one part may share `activations`."""
    ours, theirs = language_model(home), language_model(donor)
    assert ours
    assert theirs
    model = copy_sharing_weights(ours.network.model)
    base = model.get_base_model() if hasattr(model, "get_base_model") else model
    for path in parts:
        part = copy_sharing_weights(theirs.network.base.get_submodule(path))
        _attend_as(part, ours.network.config)
        parent, _, name = path.rpartition(".")
        setattr(base.get_submodule(parent), name, part)
    # Its weights are packed only if all of them already are.
    packed = ours.network.matmuls.shared if theirs.network.matmuls.packed else None
    below = _blocks_below(base, *parts) if activations and len(parts) == 1 else []
    mixed = HybridLM(model, packed, below, activations or Activations())
    mixed.engine.expect(PACK_FROM if activations else 0)
    return Transformed(mixed, home.transform) if isinstance(home, Transformed) else mixed


def _blocks_below(model: nn.Module, part: str) -> list[nn.Module]:
    """None unless the part lies in the model's one list of blocks."""
    lists = [name for name, x in model.named_modules() if isinstance(x, nn.ModuleList)]
    outer = [name for name in lists if not name.startswith(tuple(f"{x}." for x in lists))]
    if len(outer) != 1 or not part.startswith(f"{outer[0]}."):
        return []
    index = int(part.removeprefix(f"{outer[0]}.").partition(".")[0])
    return list(model.get_submodule(outer[0]).children())[:index]


def _attend_as(part: Any, config: Any) -> None:
    """A block is handed the mask that its new model's kind of attention takes."""
    for module in part.modules():
        if hasattr(own := vars(module).get("config"), ATTENTION):
            vars(own)[ATTENTION] = config._attn_implementation
