"""The share of each side's outputs that reached `length`. It carries no guarantee."""

import numpy as np

from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.protocols import Estimate
from arcompare.execution.local import generators
from arcompare.measures.protocol import Run
from arcompare.results.parts import Cut

FEW = 32  # outputs, where the distance kept none of that side's


def cut_shares(run: Run, estimate: Estimate) -> Cut | None:
    """From the distance's own outputs. No reply is bought for it."""
    pair, symbols = run.loaded.pair, run.loaded.symbols
    if not (symbols.ends and estimate.sequences):
        return None
    cut: list[list[bool]] = [[], []]
    if draws := estimate.samples:
        for side, tokens in zip(draws.side, draws.tokens, strict=True):
            cut[side].append(not symbols.stopped(tokens))
    if isinstance(pair, EndpointPair):
        cut[pair.local_side] = run.session.attempt(lambda: _of_local(pair, run.session.seed)) or []
        if pair.by_text and run.session.running():
            _, replies = pair.replies(range(min(estimate.sequences, 8 * FEW)))
            cut[1 - pair.local_side] = [not reply.stopped for reply in replies if reply.known]
    reference, candidate = estimate.cut or (float(np.mean(x)) if x else None for x in cut)
    return as_figure(reference, candidate)


def as_figure(reference: float | None, candidate: float | None) -> Cut | None:
    known = reference is not None or candidate is not None
    return Cut(reference=reference, candidate=candidate) if known else None


def _of_local(pair: EndpointPair, seed: int) -> list[bool]:
    rngs = generators(seed, "cut", range(FEW))
    outputs = pair.local.write(pair.pick_prompts(rngs).tolist(), pair.length, rngs)
    return [tokens[-1] not in pair.stop for tokens in outputs]
