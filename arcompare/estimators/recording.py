"""The draws of a recording: one model's samples, with its likeliest tokens at each step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from arcompare.estimators.draws import Draws
from arcompare.estimators.protocols import Task
from arcompare.oracles.listing import blank_samples, likeliest
from arcompare.oracles.pair import Pair
from arcompare.oracles.roles import REFERENCE
from arcompare.oracles.walk import PAD, Floats, Ints, Walk, draw_uniforms


@dataclass(frozen=True)
class StoredSamples(Draws):
    """The fields of `Samples`."""

    prompt: Ints
    tokens: Ints
    log_p: Floats
    top: Ints
    top_p: Floats


def draw(pair: Pair, numbers: range, rngs: Sequence[Generator]) -> StoredSamples:
    """From the reference alone. The lists come from the rows that the tokens are drawn from."""
    prompt = np.array([rng.integers(len(pair.prompts)) for rng in rngs])
    samples = blank_samples(prompt, np.full((len(rngs), pair.length), PAD), pair.alphabet_size)
    uniforms = draw_uniforms(rngs, pair.length)
    walk = Walk(pair.decoders[:1], [[pair.prompts[i][REFERENCE]] for i in prompt], pair.length)
    for t in range(pair.length):
        if not len(rows := walk.rows):
            break
        tokens, (samples.log_p[rows, t],) = walk.draw(np.zeros_like(rows), uniforms[rows, t])
        top, top_p = likeliest(walk.probs[0])
        samples.tokens[rows, t] = tokens
        samples.top[rows, t], samples.top_p[rows, t] = top[walk.nodes], top_p[walk.nodes]
        walk.advance(tokens, ~np.isin(tokens, list(pair.stop)) & (t + 1 < pair.length))
    return StoredSamples(*samples)


TASK = Task("samples", StoredSamples, draw)
