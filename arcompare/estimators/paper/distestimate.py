"""DistEstimate of Kumar, Meel and Pote (arXiv 2308.04264), on the hypergrid.

The m_out draws of DistEstimateCore are independent, so each is one numbered draw, and a round is
m_out consecutive ones. docs/proofs/methods.md lists where the paper's constants disagree, and
why these.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from numpy.random import Generator

from arcompare.errors import InputError
from arcompare.estimators.budget import refuse_past
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.confidence.betting import ConfidenceSequence
from arcompare.estimators.confidence.interval import centre
from arcompare.estimators.draws import Sequences, Values
from arcompare.estimators.protocols import UNMEASURED, Estimate, Goal, Session, Task
from arcompare.oracles.pair import Pair
from arcompare.oracles.protocols import Oracle, Scorer
from arcompare.oracles.roles import CANDIDATE
from arcompare.oracles.taming import tame
from arcompare.oracles.walk import PAD, Floats, Ids, Ints

LARGEST_BLOCK = 2**20  # literal draws asked for at once
LARGEST_COUNT = 1e18  # the largest mean that NumPy's negative binomial takes


@dataclass(frozen=True)
class Constants:
    theta: float
    eta: float
    rounds: int
    m_out: int
    m_in: int
    k: int
    cap: float

    @classmethod
    def of(cls, n: int, alphabet_size: int, epsilon: float, delta: float) -> "Constants":
        theta, eta = epsilon / (8 * n), epsilon / (epsilon + 4)
        rounds = math.ceil(4.5 * math.log(2 / delta))
        m_out = math.ceil(math.log(24) / 2 * ((1 - eta) / eta) ** 2)
        m_in = math.ceil(32 * math.log(48 * m_out))
        k = math.ceil(4 * n * (1 + eta) ** 2 / eta**2)
        return cls(theta, eta, rounds, m_out, m_in, k, math.ceil(2 * n * k * alphabet_size / theta))

    @property
    def sequences(self) -> int:
        return self.rounds * self.m_out

    def queries_per_side(self, n: int, alphabet_size: int) -> int:
        """Expected for the candidate, where E[1/p′] = |Σ|; for the reference, if it is close."""
        return self.sequences * self.m_in * n * self.k * alphabet_size


@dataclass(frozen=True)
class CoreTerms(Sequences):
    value: Floats
    real: Ints  # queries
    simulated: Floats

    def agrees(self, other: Self, tolerance: float) -> bool:
        """A side that only draws leaves no scores, but its counts show in `real`."""
        return super().agrees(other, tolerance) and np.array_equal(self.real, other.real)


def dist_estimate(pair: Pair, goal: Goal, session: Session) -> Estimate:
    """The median of the rounds, within ε of the distance with probability 1 − δ/2."""
    c = _plan(pair, goal, session)
    batches: list[CoreTerms] = []
    done = real = 0
    literal = len(pair.scorers) < 2
    task = Task("distestimate", CoreTerms, partial(core_terms, c=c), singly=literal)
    for batch in session.draws(task, c.sequences):
        batches.append(batch)
        done, real = done + len(batch), real + int(batch.real.sum())
        session.progress(done, c.sequences)
        if real > goal.max_queries:
            break
    if not done:
        return replace(UNMEASURED, constants=asdict(c))

    draws = CoreTerms.join(batches)
    if done == c.sequences:
        tv = float(np.median(draws.value.reshape(c.rounds, c.m_out).mean(1)))
        low, high = max(0, tv - goal.epsilon), min(1, tv + goal.epsilon)
        low, high = _inside(low, tv, goal.epsilon), _inside(high, tv, goal.epsilon)
    else:
        low, high = _unfinished(draws.value, c, goal)
        tv = float(centre(draws.value.mean(), low, high, goal.epsilon))
    simulated = int(draws.simulated.sum())
    return Estimate(
        tv,
        low,
        high,
        converged=done == c.sequences,
        caveats=PROVED,
        sequences=done,
        queries=real + simulated,
        simulated_queries=simulated,
        limit="max_queries",
        constants=asdict(c),
        values=Values(draws.prompt, draws.value),
        samples=None if literal else draws,
    )


def core_terms(pair: Pair, numbers: range, rngs: Sequence[Generator], c: Constants) -> CoreTerms:
    """DistEstimateCore's loop body: σ ← SAMP(Q′), estimate p̂ and q̂, give max(0, 1 − p̂/q̂)."""
    tamed = pair.map(partial(tame, theta=c.theta))
    paths = tamed.trace(np.full(len(rngs), CANDIDATE), rngs)
    value, simulated = np.zeros((2, len(rngs)))
    real = (paths.tokens != PAD).sum(1)
    for i, (prompt, sigma, rng) in enumerate(zip(paths.prompt, paths.tokens, rngs, strict=True)):
        log_medians = []
        for side, oracle in enumerate(tamed.oracles):
            if isinstance(oracle, Scorer):
                x = simulated_counts(paths.log_probs[side, i, sigma != PAD], c, rng)
                simulated[i] += np.minimum(x.sum(1), c.cap).sum()
            else:
                x, drawn = literal_counts(oracle, pair.prefixes(side, prompt, sigma), c, rng)
                real[i] += drawn
            log_medians.append(np.sort(sub_to_eval(x, c))[c.m_in // 2])
        log_p, log_q = log_medians
        if log_q > log_p:
            value[i] = -math.expm1(log_p - log_q)
    return CoreTerms.of(paths, value=value, real=real, simulated=simulated)


def sub_to_eval(x: Floats, c: Constants) -> Floats:
    """SubToEval for each row of counts: log Π k/x_i, or log 0 where the draws reached the cap."""
    return np.where(x.sum(1) >= c.cap, -np.inf, np.log(c.k / x).sum(1))


def simulated_counts(log_p: Floats, c: Constants, rng: Generator) -> Floats:
    """x_i = k + NegBin(k, p′_i), [m_in, positions]. As floats, since their sums outgrow int64."""
    misses = rng.negative_binomial(c.k, np.minimum(np.exp(log_p), 1), (c.m_in, len(log_p)))
    return c.k + misses.astype(float)


def literal_counts(
    oracle: Oracle, steps: Sequence[tuple[Ids, int]], c: Constants, rng: Generator
) -> tuple[Floats, int]:
    """x_i = CM draws until k hits, [m_in, positions], and how many draws were really made.

    Draws come in blocks, cut at the k-th hit. A row is abandoned once it reaches the cap.
    """
    x, drawn = np.full((c.m_in, len(steps)), float(c.k)), 0
    for row in x:
        t = 0
        for i, (prefix, token) in enumerate(steps):
            start, f = t, 0
            while f < c.k and t < c.cap:
                expected = (c.k - f) * (t - start + 1) // (f + 1)
                block = int(min(max(expected, 16), LARGEST_BLOCK, c.cap - t))
                hits = np.flatnonzero(oracle.draw(prefix, block, rng) == token)[: c.k - f]
                drawn, f = drawn + block, f + len(hits)
                t += hits[-1] + 1 if f == c.k else block
            row[i] = max(t - start, 1)
    return x, drawn


def _plan(pair: Pair, goal: Goal, session: Session) -> Constants:
    n, size, literal_sides = pair.length, pair.alphabet_size, 2 - len(pair.scorers)

    def cost(epsilon: float) -> tuple[int, int]:
        c = Constants.of(n, size, epsilon, goal.delta)
        return c.sequences, c.sequences * n + literal_sides * c.queries_per_side(n, size)

    refuse_past(goal, "distestimate", cost)
    c = Constants.of(n, size, goal.epsilon, goal.delta)
    if c.k * size / c.theta > LARGEST_COUNT:
        raise InputError(f"epsilon={goal.epsilon:g} makes distestimate's counts overflow; raise it")
    session.announce(
        f"distestimate: {c.sequences:,} sequences ({c.rounds} rounds of {c.m_out:,}), about "
        f"{cost(goal.epsilon)[1]:.2g} real and "
        f"{(2 - literal_sides) * c.queries_per_side(n, size):.2g} simulated queries"
    )
    return c


def _unfinished(terms: Floats, c: Constants, goal: Goal) -> tuple[float, float]:
    """A true interval from too few rounds, at the δ/2 that the median leaves unspent.

    A term's mean is off by at most ε/4 from taming, ε/2 from η, and the chance of a bad median.
    """
    bias = 3 * goal.epsilon / 4 + 1 / (12 * c.m_out)
    bounds = ConfidenceSequence(goal.epsilon / 4, goal.delta / 2)
    low, high = np.sort(bounds.update(terms[:, None], terms[:, None]), axis=0)
    return max(0, low[-1] - bias), min(1, high[-1] + bias)


def _inside(end: float, tv: float, epsilon: float) -> float:
    """Undo the rounding that can leave tv ± ε a last digit further than ε from tv."""
    return end if abs(end - tv) <= epsilon else math.nextafter(end, tv)
