"""Outputs of two chains with a stop token, and their distance by enumeration."""

import itertools

import numpy as np

STOP = 2
P = np.array([[0.6, 0.3, 0.1], [0.2, 0.65, 0.15]])  # by the last token; the prompt is the first
Q = np.array([[0.35, 0.5, 0.15], [0.3, 0.45, 0.25]])


def outputs(prompts, length, seed=0, chain=P):
    rng, drawn = np.random.default_rng(seed), []
    for prompt in prompts:
        tokens = [prompt]
        while len(tokens) <= length and tokens[-1] != STOP:
            tokens.append(int(chain[tokens[-1]].cumsum().searchsorted(rng.random())))
        drawn.append(tokens)
    return drawn


def scores(drawn, chain):
    return [np.log(chain[tokens[:-1], tokens[1:]]).tolist() for tokens in drawn]


def two_columns(rows=400, length=6, seed=0):
    drawn = outputs([0] * (rows // 2) + [1] * (rows // 2), length, seed)
    return scores(drawn, P), scores(drawn, Q)


def distance(length, prompts=(0, 1)):
    total = 0.0
    for prompt, size in itertools.product(prompts, range(1, length + 1)):
        for *body, last in itertools.product(*[range(STOP)] * (size - 1), range(3)):
            if last == STOP or size == length:
                p, q = (chain[[prompt, *body], [*body, last]].prod() for chain in (P, Q))
                total += abs(p - q) / 2
    return total / len(prompts)


def padded(rows, fill=0.0, left=False, width=None):
    width = width or max(map(len, rows))
    pads = ([fill] * (width - len(row)) for row in rows)
    return np.array([pad + row if left else row + pad for pad, row in zip(pads, rows, strict=True)])


def mask_of(rows, **how):
    return padded([[1] * len(row) for row in rows], 0, **how)


def noisy(rows, length, spread, seed=0):
    """Scores as a language model's, whose log-ratios are normal. Their distance is closed form."""
    rng = np.random.default_rng(seed)
    drawn = -1 - rng.exponential(1, (rows, length))
    return drawn, drawn + rng.normal(-(spread**2) / 2, spread, drawn.shape)
