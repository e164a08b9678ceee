"""Next-token distributions cut down to a short list of tokens, and set against such a list."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from arcompare.oracles.one_sided import STOPPED, UNKNOWN, Samples
from arcompare.oracles.protocols import Decoder
from arcompare.oracles.ranking import largest
from arcompare.oracles.walk import PAD, Flags, Floats, Ids, Ints, normalised, not_a_distribution

LISTED = 64  # tokens at each step
NEGLIGIBLE = 1e-5  # of mass outside a list, which the rounding of float32 probabilities can leave

Observer = Callable[[Ints, Ints, Tensor], None]
"""Is shown the rows and steps of some places, with the next-token probabilities there."""


class Answers(NamedTuple):
    """What a second model says at each step of some samples."""

    log_q: Floats  # of the token; 0 at PAD, NaN at UNKNOWN
    top_q: Floats  # of each listed token
    agree: Flags  # its likeliest token heads the list


def likeliest(probs: Tensor) -> tuple[Ints, Floats]:
    values, tokens = largest(probs, min(LISTED, probs.shape[1]))
    return tokens.int().cpu().numpy(), values.float().cpu().numpy()


def blank_samples(prompt: Ints, tokens: Ints, alphabet_size: int) -> Samples:
    listed = (*tokens.shape, min(LISTED, alphabet_size))
    log_p, top, top_p = np.zeros(tokens.shape, "f4"), np.zeros(listed, "i4"), np.zeros(listed, "f4")
    return Samples(prompt, tokens.astype("i4"), log_p, top, top_p)


def answers(
    model: Decoder,
    prefixes: Sequence[Ids],
    samples: Samples,
    stop: Sequence[int],
    observer: Observer | None = None,
) -> Answers:
    """The model scores whole sequences at once."""
    found = Answers(
        np.where(samples.tokens == UNKNOWN, np.nan, 0),
        np.zeros(samples.top.shape),
        np.zeros(samples.tokens.shape, bool),
    )
    fed = np.where(samples.tokens == STOPPED, 0, samples.tokens.clip(min=PAD)).astype(np.int64)
    for rows, steps, log_probs in model.teacher_forced(prefixes, fed):
        top = samples.top[rows, steps]
        probs, log_q = scored(log_probs, fed[rows, steps])
        listed = probs.gather(1, torch.as_tensor(top, device=probs.device).long())
        if (stopped := samples.tokens[rows, steps] == STOPPED).any():
            log_q[stopped] = probs[:, list(stop)].sum(1).log().cpu().numpy()[stopped]
        found.log_q[rows, steps] = log_q
        found.top_q[rows, steps] = listed.cpu().numpy() * (samples.top_p[rows, steps] > 0)
        found.agree[rows, steps] = (listed[:, 0] == probs.amax(1)).cpu().numpy()
        if observer:
            observer(rows, steps, probs)
    return found


def scored(log_probs: Tensor, tokens: Ints) -> tuple[Tensor, Floats]:
    """The rows as probabilities that sum to 1, and the log-probability of one token in each."""
    log_probs = log_probs.to(torch.promote_types(log_probs.dtype, torch.float32))
    probs, log_totals = normalised(log_probs)
    own = log_probs.gather(1, torch.as_tensor(tokens, device=probs.device).long()[:, None])[:, 0]
    if np.isnan(scores := (own.double() - log_totals).cpu().numpy()).any():
        raise not_a_distribution("a model")
    return probs, scores


def lumped(listed: Floats) -> Floats:
    """The probabilities of the k listed tokens, and then of all the others as one."""
    rest = 1 - listed.sum(-1, float, keepdims=True)
    return np.concatenate([listed, rest.clip(min=0)], -1)


def lumped_figures(top_p: Floats, top_q: Floats) -> tuple[Floats, Floats]:
    """KL(p ‖ q) and the distance of each step. Lumping can only lower them."""
    p, q = lumped(top_p), lumped(top_q)
    q[..., -1] = np.maximum(q[..., -1], NEGLIGIBLE)
    with np.errstate(divide="ignore", invalid="ignore"):
        kl = np.where(p > 0, p * np.log(p / q), 0).sum(-1)
    return kl.clip(min=0), np.maximum(p - q, 0).sum(-1)
