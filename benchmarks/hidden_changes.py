"""How soon the test of an endpoint's scores finds a hidden change that moves the distance by 0.15.

    python -m benchmarks.hidden_changes [RUNS]

The local model is a Markov chain over 200 tokens with a long tail. It is served with its own
scores and 18 alternatives, and draws through the change. The replies go straight to the audit.
"""

import sys
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize

from arcompare.estimators.ratio import score_bets
from arcompare.oracles.one_sided import STOPPED, Samples
from arcompare.oracles.walk import PAD
from benchmarks.common import print_table

SIZE, LISTED, BATCH, DISTANCE = 200, 18, 25, 0.15
STOP = 50  # where the change is to stopping; otherwise no token ends a reply
PROMPT, TEN = tuple(range(20, -1, -1)), np.arange(10, 110, 10)

# From rows of probabilities, the tokens that each has had, and a strength, to weights.
Change = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
Stop = tuple[int, ...]
# From the number of replies so far, to the next few.
Batches = Callable[[int], tuple[Samples, score_bets.Evidence]]


def chain(noise: float = 0.0) -> np.ndarray:
    """Each row is Zipf's law squared, in an order of its own."""
    rng = np.random.default_rng(0)
    table = np.array([rng.permutation(np.arange(1.0, SIZE + 1) ** -2) for _ in range(SIZE)])
    table *= np.exp(noise * rng.normal(size=table.shape))
    return table / table.sum(1, keepdims=True)


def biased(signs: np.ndarray, tokens: np.ndarray = TEN, size: int = SIZE) -> Change:
    tilt = np.bincount(tokens[: len(signs)], signs, size)
    return lambda probs, seen, strength: probs * np.exp(strength * tilt)


CHANGES: dict[str, Change] = {
    "truncation": lambda probs, seen, x: probs * (probs >= probs.max(1)[:, None] * x**2 / 200),
    "lower temperature": lambda probs, seen, x: probs ** (1 + x),
    "higher temperature": lambda probs, seen, x: probs ** (1 / (1 + x)),
    "repetition penalty": lambda probs, seen, x: np.where(seen, probs ** (1 + x), probs),
    "presence penalty": lambda probs, seen, x: probs * np.exp(-x * seen),
    "bias on one token": biased(np.ones(1)),
    "bias on ten tokens": biased(np.ones(10)),
    "five up and five down": biased(np.tile([1, -1], 5)),
    "stopping later": biased(-np.ones(1), np.array([STOP])),
    "stopping sooner": biased(np.ones(1), np.array([STOP])),
}


def replies(
    table: np.ndarray,
    change: Change,
    strength: float,
    shape: tuple[int, int],
    seed: object,
    stop: Stop = (),
) -> tuple[Samples, np.ndarray]:
    """With the log-probability with which each was really drawn."""
    rng, rows = np.random.default_rng(seed), np.arange(shape[0])
    tokens, drawn = np.zeros((shape[0], shape[1] + 1), int), np.zeros(shape[0])
    seen = np.zeros((shape[0], SIZE), bool)
    seen[:, PROMPT] = True
    for t in range(shape[1]):
        seen[rows, tokens[:, t]] = True
        weights = change(table[tokens[:, t]], seen, strength)
        totals = weights.cumsum(1)
        tokens[:, t + 1] = (totals <= rng.random((len(rows), 1)) * totals[:, -1:]).sum(1)
        going = ~np.isin(tokens[:, 1 : t + 1], stop).any(1)
        drawn += going * np.log(weights[rows, tokens[:, t + 1]] / totals[:, -1])
    before, tokens, top = tokens[:, :-1], tokens[:, 1:], np.argsort(-table)[:, :LISTED]
    top_p = np.take_along_axis(table, top, 1)[before]
    ended = (stops := np.isin(tokens, stop)).cumsum(1) > stops
    log_p, top_p[ended] = np.where(ended, 0, np.log(table[before, tokens])), 0
    return Samples(0 * rows, np.where(ended, PAD, tokens), log_p, top[before], top_p), drawn


def without_stop_steps(samples: Samples) -> Samples:
    """As most servers show them."""
    stops = samples.tokens == STOP
    return samples._replace(
        tokens=np.where(stops, STOPPED, samples.tokens),
        log_p=np.where(stops, np.nan, samples.log_p),
        top_p=samples.top_p * ~stops[..., None],
    )


def strength_for(change: Change, length: int, stop: Stop = ()) -> tuple[float, float]:
    """With the distance that it gives, to about 0.005."""

    def distance(strength: float) -> float:
        samples, drawn = replies(
            chain(), change, strength, (16_000 // int(length**0.5), length), 0, stop
        )
        return float(-np.expm1((samples.log_p.sum(1) - drawn).clip(max=0)).mean())

    strength = np.exp(optimize.brentq(lambda x: distance(np.exp(x)) - DISTANCE, -6, 2, xtol=0.01))
    return strength, distance(strength)


def until_alarm(batch: Batches, size: int, most: int = score_bets.ENOUGH) -> float:
    """The replies that it takes, rounded up to a batch, or infinity."""
    audit = score_bets.Audit(size)
    while audit.replies < most:
        samples, evidence = batch(audit.replies)
        audit.add(evidence, samples.prompt, samples.tokens, samples.log_p)
        if audit.accusation():
            return audit.replies
    return np.inf


def batches(
    local: np.ndarray,
    served: np.ndarray,
    change: Change,
    strength: float,
    length: int,
    seed: int,
    stop: Stop = (),
    shown: Callable[[Samples], Samples] = lambda samples: samples,
) -> Batches:
    rows, steps = np.indices((BATCH, length)).reshape(2, -1)

    def batch(before: int) -> tuple[Samples, score_bets.Evidence]:
        drawn, _ = replies(served, change, strength, (BATCH, length), [1, seed, before], stop)
        samples = shown(drawn)
        rngs = np.random.default_rng([2, seed, before]).spawn(BATCH)
        maker = score_bets.menu_maker(samples, stop, rngs)
        last = np.insert(drawn.tokens[:, :-1], 0, PROMPT[-1], 1)
        maker(rows, steps, torch.from_numpy(local[last.ravel()]).float())
        log_local = np.log(local[last, drawn.tokens]) * (drawn.tokens != PAD)
        return samples, score_bets.evidence(samples, maker, log_local, [PROMPT] * BATCH)

    return batch


def summary(taken: list[float]) -> tuple[str, str, str]:
    found = f"{np.isfinite(taken).sum()} of {len(taken)}"
    return found, f"{np.median(taken):.0f}", f"{max(taken):.0f}"


def row(name: str, length: int, runs: int) -> tuple[object, ...]:
    change, table = CHANGES[name], chain()
    stop = (STOP,) if name.startswith("stopping") else ()
    strength, distance = strength_for(change, length, stop)
    each = (batches(table, table, change, strength, length, seed, stop) for seed in range(runs))
    return name, length, distance, *summary([until_alarm(batch, SIZE) for batch in each])


def main(runs: int = 20) -> None:
    # Within 8 tokens too few replies stop for any change to that to move the distance so far.
    cases = [(n, name) for n in (8, 256) for name in CHANGES if (n, name) != (8, "stopping later")]
    rows = [row(name, length, runs) for length, name in cases]
    print_table(["hidden", "length", "distance", "found", "median replies", "most"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
