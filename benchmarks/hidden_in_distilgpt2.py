"""As `hidden_changes`, on a real vocabulary: DistilGPT2 at 8 tokens, which never stops.

python -m benchmarks.hidden_in_distilgpt2 [RUNS]
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from arcompare.estimators.ratio import score_bets
from arcompare.oracles.one_sided import Samples
from benchmarks.common import print_table
from benchmarks.hidden_changes import (
    BATCH,
    CHANGES,
    DISTANCE,
    LISTED,
    Change,
    biased,
    summary,
    until_alarm,
)
from tests.support import served

LENGTH, SIZE, POOL = 8, served.STOP + 1, 200
RANKS = slice(10, 20)  # of the biased tokens, by how often they come


def has_had(before: Tensor) -> np.ndarray:
    return torch.zeros(len(before), SIZE, dtype=torch.bool).scatter_(1, before, True).numpy()


@dataclass
class Endpoint:
    model: Any
    prompts: Sequence[Sequence[int]]
    change: Change = lambda probs, *_: probs
    strength: float = 0
    distances: list[float] = field(default_factory=list)  # their mean is unbiased for it

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, list[served.Step]]:
        def sampler(before: Tensor, logits: Tensor) -> Tensor:
            weights = self.change(logits.softmax(1).numpy(), has_had(before), self.strength)
            return torch.from_numpy(weights).float().log()

        numbers = rng.integers(len(self.prompts), size=count)
        starts = [self.prompts[i] for i in numbers]
        return numbers, list(served.steps(self.model, sampler, starts, rng.random((count, LENGTH))))

    def batch(self, rng: np.random.Generator) -> tuple[Samples, score_bets.Evidence]:
        """The local weights are the served ones, so one pass does for both."""
        (numbers, steps), rows = self.draw(BATCH, rng), np.arange(BATCH)
        tokens = torch.stack([x.tokens for x in steps], 1).numpy()
        scores = torch.stack([x.raw[rows, x.tokens] for x in steps], 1).numpy()
        drawn = sum(x.drawn_from[rows, x.tokens] for x in steps).numpy()
        self.distances += (-np.expm1((scores.sum(1) - drawn).clip(max=0))).tolist()
        top = torch.stack([x.raw for x in steps], 1).topk(LISTED)
        samples = Samples(numbers, tokens, scores, top.indices.numpy(), top.values.exp().numpy())
        maker = score_bets.menu_maker(samples, (), rng.spawn(BATCH))
        for t, step in enumerate(steps):
            maker(rows, np.full(BATCH, t), step.raw.exp())
        starts = [tuple(self.prompts[i]) for i in numbers]
        return samples, score_bets.evidence(samples, maker, scores, starts)


def strength_for(change: Change, steps: Sequence[served.Step]) -> float:
    """From a pool of honest replies, to about 0.015 of distance."""
    pool = [(x.raw.exp().numpy(), has_had(x.before), x.tokens.numpy()) for x in steps]

    def distance(strength: float) -> float:
        ratios, rows = np.ones(POOL), np.arange(POOL)
        for probs, seen, tokens in pool:
            weights = change(probs, seen, float(strength))
            ratios *= weights[rows, tokens] / weights.sum(1) / probs[rows, tokens]
        return float((1 - ratios).clip(min=0).mean())

    return float(
        np.exp(optimize.brentq(lambda x: distance(np.exp(x)) - DISTANCE, -6, 1, xtol=0.03))
    )


def changes(steps: Sequence[served.Step]) -> dict[str, Change]:
    ten = sum(x.raw.exp().sum(0) for x in steps).argsort(descending=True)[RANKS].numpy()
    return {x: CHANGES[x] for x in ("truncation", "lower temperature", "repetition penalty")} | {
        "five up and five down": biased(np.tile([1, -1], 5), ten, SIZE),
        "ten down": biased(-np.ones(10), ten, SIZE),
    }


def row(endpoint: Endpoint, runs: int) -> tuple[object, ...]:
    rngs = np.random.default_rng(1).spawn(runs)
    taken = [until_alarm(lambda _, rng=rng: endpoint.batch(rng), SIZE) for rng in rngs]
    return float(np.mean(endpoint.distances)), *summary(taken)


def endpoints() -> dict[str, Endpoint]:
    model, prompts = served.network(), served.tokenizer()(served.PROMPTS)["input_ids"]
    _, pool = Endpoint(model, prompts).draw(POOL, np.random.default_rng(0))
    return {
        name: Endpoint(model, prompts, change, strength_for(change, pool))
        for name, change in changes(pool).items()
    }


def main(runs: int = 3) -> None:
    rows = [(name, *row(endpoint, runs)) for name, endpoint in endpoints().items()]
    print_table(["hidden", "distance", "found", "median replies", "most"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
