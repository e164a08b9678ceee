"""The distance by enumeration of the prefix tree: the ground truth for small cases."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from arcompare.errors import InputError
from arcompare.estimators.caveats import PROVED
from arcompare.estimators.curve import half_life
from arcompare.estimators.protocols import Estimate, Goal, Session
from arcompare.oracles.pair import Pair
from arcompare.oracles.roles import CANDIDATE, REFERENCE
from arcompare.oracles.walk import Floats, Ints

BYTES_AT_ONCE = 2**29
NEGLIGIBLE = 1e-4  # of a side's probability


@dataclass(frozen=True)
class _Level:
    """The prefixes of one length that are still worth following."""

    prompt: Ints
    tokens: Ints  # [prefixes, length]
    mass: Floats  # [2, prefixes], the prompt's probability included


def exact(pair: Pair, goal: Goal, session: Session) -> Estimate:
    """Refuses past `max_sequences` prefixes. If stopped, gives the bounds known so far."""
    count = len(pair.prompts)
    level = _Level(np.arange(count), np.zeros((count, 0), int), np.full((2, count), 1 / count))
    curve: list[tuple[float, float, float]] = []
    closed, visited = 0.0, 0  # `closed` is the distance within branches that are not followed
    stops = np.isin(range(pair.alphabet_size), list(pair.stop))
    stopped, cut = np.zeros((2, 2))  # each side's mass that has ended so
    _check_size(count, goal)
    session.announce(f"exact: at most {goal.max_sequences:,} prefixes")
    for t in range(pair.length):
        planned = visited + len(level.prompt)
        distance, children, total = closed, [], planned
        for part, mass in _expand(pair, level):
            if not session.running():
                low = curve[-1][0] if curve and pair.same_order else 0.0
                return Estimate((low + 1) / 2, low, 1.0, caveats=PROVED, sequences=visited)
            gap = np.abs(mass[REFERENCE] - mass[CANDIDATE]) / 2
            distance += gap.sum()
            stopped += mass[..., stops].sum((1, 2))
            if t + 1 < pair.length:
                # Past a stop, or a token that one side never gives, the gap no longer changes.
                follow = (mass > 0).all(0) & ~stops
                closed += gap[~follow].sum()
                _check_size(total := total + int(follow.sum()), goal)
                parent, token = follow.nonzero()
                tokens = np.column_stack([part.tokens[parent], token])
                children.append((part.prompt[parent], tokens, mass[:, follow].T))
            elif pair.same_order:
                cut += mass[..., ~stops].sum((1, 2))
            else:
                distance += _excess_of_reference(pair, part, mass[REFERENCE])
            session.progress(visited := visited + len(part.prompt), planned, f"length {t + 1}")
        curve.append((min(distance, 1.0),) * 3)
        if children:
            prompt, tokens, masses = map(np.concatenate, zip(*children, strict=True))
            level = _Level(prompt, tokens, masses.T)
    known = pair.same_order and (1 - stopped - cut).max() < NEGLIGIBLE  # no branch was left open
    shares = (float(cut[REFERENCE]), float(cut[CANDIDATE])) if known else None
    estimate = Estimate(*curve[-1], True, caveats=PROVED, sequences=visited, cut=shares)
    return (
        replace(estimate, curve=curve, half_life=half_life(curve)) if pair.same_order else estimate
    )


def _expand(pair: Pair, level: _Level) -> Iterator[tuple[_Level, Floats]]:
    """Parts of a level, each with its children's mass, [2, prefixes, alphabet].

    Models with different orders share no prefixes, so then the reference's tree stands for both.
    """
    row_bytes = sum(d.row_bytes(pair.longest_prompt + pair.length) for d in pair.decoders)
    size = max(1, min(BYTES_AT_ONCE // row_bytes, 4096))
    for start in range(0, len(level.prompt), size):
        rows = slice(start, start + size)
        part = _Level(level.prompt[rows], level.tokens[rows], level.mass[:, rows])
        prefixes = list(zip(part.prompt, part.tokens.tolist(), strict=True))
        probs = [
            decoder.next_log_probs([(*pair.prompts[i][side], *x) for i, x in prefixes]).exp()
            for side, decoder in enumerate(pair.decoders[: 2 if pair.same_order else 1])
        ]
        yield part, part.mass[..., None] * np.stack([table.numpy() for table in probs])


def _excess_of_reference(pair: Pair, part: _Level, p: Floats) -> float:
    """Σ max(P − Q, 0) over whole sequences, each scored in the candidate's own order."""
    parent, token = (p > 0).nonzero()
    tokens = np.column_stack([part.tokens[parent], token])[:, pair.steps[CANDIDATE]]
    starts = [pair.prompts[i][CANDIDATE] for i in part.prompt[parent]]
    q = np.exp(pair.decoders[CANDIDATE].score(starts, tokens).sum(1)) / len(pair.prompts)
    return float(np.maximum(p[parent, token] - q, 0).sum())


def _check_size(prefixes: int, goal: Goal) -> None:
    if prefixes > goal.max_sequences:
        raise InputError(
            f"exact needs more than max_sequences={goal.max_sequences} prefixes; "
            "shorten length, set top_k, or use estimator=ratio"
        )
