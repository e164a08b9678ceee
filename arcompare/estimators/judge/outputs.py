"""Outputs for behaviours, in normal form on both sides. The distance's replies serve again."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.random import Generator

from arcompare.estimators.draws import Outputs
from arcompare.estimators.judge.normal_form import Text
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.protocols import Task
from arcompare.oracles.one_sided import GOES_ON, STOPPED, UNKNOWN
from arcompare.oracles.pair import Pair
from arcompare.oracles.walk import PAD, Ints

MOST_DRAWS = 2**21


def outputs_task(pair: EndpointPair) -> Task[Outputs]:
    """The coins are fixed beforehand, so that draw i knows which reply is the next."""
    count = min(4 * pair.most_texts + 64, MOST_DRAWS)
    side = np.random.default_rng([pair.endpoint.seed, 1]).integers(2, size=count)
    used = np.concatenate([[0], (side != pair.local_side).cumsum()])
    return Task(
        "behaviours in text",
        Outputs,
        partial(_draw, sides=side, used=used),
        pair.length,
        available=int((used[1:] <= pair.most_texts).sum()),
        bought=lambda draws: int(used[draws]),
    )


def _draw(
    pair: Pair, numbers: range, rngs: Sequence[Generator], sides: Ints, used: Ints
) -> Outputs:
    assert isinstance(pair, EndpointPair)
    side, texts = sides[numbers], dict[int, Text]()
    if theirs := np.flatnonzero(side != pair.local_side).tolist():
        texts |= zip(theirs, pair.replies(used[numbers][theirs].tolist())[1], strict=True)
    if ours := np.flatnonzero(side == pair.local_side).tolist():
        drawn = pair.sample(side[ours], [rngs[i] for i in ours]).tokens
        texts |= zip(ours, (pair.form.of_tokens(x[x != PAD].tolist()) for x in drawn), strict=True)
    tokens = as_tokens(pair, [texts[row] for row in range(len(side))])
    return Outputs(tokens, np.where(side, -1.0, 1.0))


def as_tokens(pair: EndpointPair, texts: Sequence[Text]) -> Ints:
    """Text can take more tokens than it was written in."""
    tokens = np.full((len(texts), 2 * pair.length + 8), PAD, "i4")
    for row, text in zip(tokens, texts, strict=True):
        ids = [*pair.encode(text.text), STOPPED if text.stopped else GOES_ON]
        ids = ids if text.known and len(ids) <= len(row) else [UNKNOWN]
        row[: len(ids)] = ids
    return tokens
