"""Where and how two models differ, from the draws already made. None of it carries a guarantee."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arcompare.estimators.draws import Compared, Sequences, Values
from arcompare.estimators.ratio.stepwise import noting_stride
from arcompare.oracles.roles import CANDIDATE, REFERENCE
from arcompare.oracles.walk import Flags, Floats
from arcompare.results.parts import BitsPerByte, Divergence, Figure, TokenFigures

EXAMPLES_PER_SIDE = 4
MOVES_KEPT = 12  # tokens each way
NOISE = 1e-4  # which float32 rounding alone can reach


class Steps(NamedTuple):
    """What is known of each token of some sequences, [sequences, length]."""

    counted: Flags
    kl: Floats
    token_tv: Floats
    agree: Floats
    log_p: Floats
    log_q: Floats

    def mean(self, values: Floats) -> Figure:
        return _ratio(np.where(self.counted, values, 0).sum(1, float), self.counted.sum(1))


def token_figures(draws: Compared, lumped: bool) -> TokenFigures | None:
    """Over draws that were picked beforehand to run to the end, so retirement biases nothing."""
    by_side = (draws[draws.side == side] for side in (REFERENCE, CANDIDATE))
    ours, theirs = (
        Steps(x.drawn, x.kl, x.token_tv, x.agree, x.log_p, x.log_q) if len(x) > 1 else None
        for x in by_side
    )
    main = (ours or theirs) if lumped else (theirs and ours)
    return main and step_figures(main, ours, theirs, lumped)


def step_figures(
    main: Steps, forward: Steps | None, backward: Steps | None, lumped: bool = False
) -> TokenFigures:
    """`forward` has KL(reference ‖ candidate), `backward` the reverse, and `main` all the rest."""

    def perplexity(log_probs: Floats) -> Figure:
        loss = main.mean(-log_probs)
        value = math.exp(loss["value"]) if loss["value"] < 700 else math.inf
        return Figure(value=value, error=value * loss["error"] if value < math.inf else math.inf)

    return TokenFigures(
        kl_reference_candidate=forward and _divergence(forward),
        kl_candidate_reference=backward and _divergence(backward),
        top1_agreement=main.mean(main.agree),
        acceptance_rate=main.mean(1 - main.token_tv),
        reference_perplexity=perplexity(main.log_p),
        candidate_perplexity=perplexity(main.log_q),
        lumped=lumped,
    )


def bits_per_byte(draws: Sequences) -> BitsPerByte | None:
    if not len(ours := draws[draws.side == REFERENCE]):
        return None
    reference, candidate = (
        _ratio(-x.sum(1, float) / math.log(2), ours.drawn.sum(1)) for x in (ours.log_p, ours.log_q)
    )
    return BitsPerByte(reference=reference, candidate=candidate)


def _divergence(steps: Steps) -> Divergence:
    kl = np.where(steps.counted, steps.kl, 0)
    levels = np.quantile(kl[steps.counted], [0.5, 0.9, 0.99, 0.999, 1], method="inverted_cdf")
    median, p90, p99, p999, most = levels.tolist()
    return Divergence(
        sequences=len(kl),
        tokens=int(steps.counted.sum()),
        mean=steps.mean(kl),
        median=median,
        p90=p90,
        p99=p99,
        p999=p999,
        max=most,
        sequence=_ratio(kl.sum(1, float), np.ones(len(kl))),
    )


def _ratio(totals: Floats, counts: Floats) -> Figure:
    """Σ totals / Σ counts, with the standard error of taking whole sequences as the unit.

    Sequences that all agree say nothing of a rare one, so one that is off by 1 is counted in.
    """
    value, n = totals.sum() / counts.sum(), len(totals)
    if math.isinf(value) or n < 2:
        return Figure(value=float(value), error=math.inf)
    spread = ((totals - value * counts) ** 2).sum() * n / (n - 1)
    return Figure(value=float(value), error=math.sqrt(spread + 1) / float(counts.sum()))


def ranked_prompts(draws: Values, most: int) -> list[tuple[int, int, float, float | None]]:
    """Index, sequences, mean and standard error of the prompts that differ most.

    The ranking counts one average draw into every prompt, so a single lucky draw does not top it.
    """
    prompts, which, counts = np.unique(draws.prompt, return_inverse=True, return_counts=True)
    value = draws.value
    means = np.bincount(which, value) / counts
    squares = np.bincount(which, (value - means[which]) ** 2)
    # A few draws can agree by chance, so one that is off by ½ is counted in.
    errors = np.sqrt(squares + 0.25) / counts
    order = np.argsort(-(means * counts + value.mean()) / (counts + 1), kind="stable")[:most]
    return [
        (
            int(prompts[i]),
            int(counts[i]),
            float(means[i]),
            float(errors[i]) if counts[i] > 1 else None,
        )
        for i in order
    ]


def extreme_draws(draws: Sequences) -> Iterator[tuple[int, int]]:
    """The side favoured and the row, for the distinct draws that most favour each."""
    with np.errstate(invalid="ignore"):  # a text in which neither beam found any mass
        log_ratio = (draws.log_p - draws.log_q).sum(1)
    for side, lead in ((REFERENCE, log_ratio), (CANDIDATE, -log_ratio)):
        seen = set()
        rows = np.flatnonzero(lead > 0)
        for row in rows[np.argsort(-lead[rows], kind="stable")]:
            if (key := (draws.prompt[row], draws.tokens[row].tobytes())) not in seen:
                seen.add(key)
                yield side, int(row)
            if len(seen) == EXAMPLES_PER_SIDE:
                break


class Move(NamedTuple):
    token: int
    row: int  # the draw and step at which it moved most
    step: int
    p: float
    q: float


def moves(draws: Compared, more: bool) -> Iterator[Move]:
    """The tokens that the candidate uses more, or less.

    Over the steps at which a token was among those that moved most, sum its probability under each
    model, and rank by √Σq − √Σp. Unlike Σq − Σp, that lets a rare word that doubles outrank a comma
    that wavers.
    """
    sign, probs = 1 if more else -1, (draws.moved_p, draws.moved_q)
    total_p, total_q = (np.bincount(draws.moved.ravel(), x.ravel()) for x in probs)
    overall = sign * (np.sqrt(total_q) - np.sqrt(total_p))
    by_step = sign * (np.sqrt(draws.moved_q) - np.sqrt(draws.moved_p))
    for token in np.argsort(-overall, kind="stable")[:MOVES_KEPT]:
        if overall[token] > NOISE:
            own = np.where(draws.moved == token, by_step, 0)
            row, noted, _ = place = np.unravel_index(own.argmax(), own.shape)
            step = noted * noting_stride(draws.tokens.shape[1])
            yield Move(int(token), int(row), int(step), *(float(x[place]) for x in probs))
