"""A file of outputs against a local model: by its scores, by greedy agreement, or by its text.

Each row is read as an endpoint's reply is. Only the bounds differ, since the rows are a fixed set.
They come from a few looks at ever larger random subsets, so a large file need not be finished.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic

import numpy as np

from arcompare.errors import InputError
from arcompare.estimators.budget import Budget
from arcompare.estimators.caveats import AS_TEXT, NO_UPPER_BOUND
from arcompare.estimators.confidence.interval import Ranges
from arcompare.estimators.curve import ByLength, measured_lengths
from arcompare.estimators.draws import Sequences
from arcompare.estimators.judge import greedy, sampled
from arcompare.estimators.judge.fitting import Judge
from arcompare.estimators.judge.pair import EndpointPair
from arcompare.estimators.loop import C, Tally, fold
from arcompare.estimators.protocols import UNMEASURED, Estimate, Goal, Session, Task, TextFindings
from arcompare.estimators.ratio import audited, score_bets
from arcompare.estimators.rows.bounds import Counts, lower_bound
from arcompare.estimators.rows.distance import FORESEEN, Brackets, distance_of_rows, more_rows
from arcompare.estimators.rows.scored import (
    APPENDED,
    Scores,
    appended_ends,
    likely_shift,
    ratios_are_too_large,
)
from arcompare.oracles.one_sided import STOPPED
from arcompare.oracles.pair import Pair
from arcompare.oracles.roles import SIDES
from arcompare.oracles.walk import Flags, Floats

GROWTH, SMALLEST = 4, 50
FULL_SHARE = 1000  # rows; a smaller look gets less of δ, in proportion
MOST_JUDGED = 2000  # rows, unless max_sequences is set
RATIO_ALARM = 5e-6  # at each look, of which no file has ten


class Looks(Tally[C], Generic[C]):
    """The sizes are fixed beforehand and split δ, so the answer holds at whichever is the last."""

    def __init__(self, rows: int, goal: Goal, look: Callable[[C, Goal], Estimate]):
        sizes = [rows]
        while sizes[0] >= GROWTH * SMALLEST:
            sizes.insert(0, sizes[0] // GROWTH)
        shares = [min(size, FULL_SHARE) for size in sizes]
        self.deltas = {n: goal.delta * x / sum(shares) for n, x in zip(sizes, shares, strict=True)}
        self.goal, self.look, self.estimate = goal, look, UNMEASURED
        self.batches: list[C] = []
        self.count = 0

    def take(self, draws: C) -> int:
        before, self.count = self.count, self.count + len(draws)
        self.batches.append(draws)
        for size, delta in self.deltas.items():
            if before < size <= self.count:
                seen = type(draws).join(self.batches)[:size]
                found = self.look(seen, replace(self.goal, delta=delta))
                self.estimate = replace(found, sequences=size, queries=seen.cost())
                self.note = f"{found.low:.3f} to {found.high:.3f}"
                gated = self.goal.max_tv is not None
                self.settled = found.limit == "gate" if gated else found.converged
                if self.settled:
                    return size - before
        return len(draws)

    def wanted(self) -> float:
        return next((size - self.count for size in self.deltas if size > self.count), 1)


def by_looks(
    task: Task[C],
    look: Callable[[C, Goal], Estimate],
    rows: int,
    goal: Goal,
    session: Session,
    guards: Sequence[Tally[C]] = (),
    sized_by_budget: bool = True,
) -> Estimate:
    """`look` judges a subset at its own δ. `guards` see each batch first."""
    budget = Budget(replace(goal, on_taken=None))  # no confidence sequence may be fed these draws
    most = min(rows, budget.affordable(task.most_queries))
    session.announce(f"rows: up to {most:,} of the file's {rows:,}")
    limit = "max_sequences" if most == goal.max_sequences else "max_queries"
    if not most:
        return replace(UNMEASURED, limit=limit)
    looks = Looks(most if sized_by_budget else rows, goal, look)
    fold(replace(task, available=most), [*guards, looks], budget, session)
    estimate = looks.estimate
    if estimate.sequences == rows or looks.settled:
        return estimate
    return replace(estimate, limit=estimate.limit if estimate.limit == "untested" else limit)


def file_distance(pair: EndpointPair, goal: Goal, session: Session) -> Estimate:
    """A group's budget depends on the rows, so it must not set the sizes of the looks."""
    file = pair.file
    assert file
    if pair.by_text and not pair.greedy and pair.most_texts != goal.max_sequences:
        goal = replace(goal, max_sequences=MOST_JUDGED)  # the user set none
    run = partial(
        by_looks, rows=len(file), goal=goal, session=session, sized_by_budget=not goal.groups
    )
    if not pair.by_text:
        trust = audited.Trust(pair, goal)
        look = partial(_by_scores, pair, trust, file.has_lists)
        return run(Task("rows", audited.Tested, audited.draw, pair.length), look, guards=[trust])
    if pair.greedy:
        estimate = run(_matching(pair), partial(_by_agreement, pair))
    else:
        stage, cost = f"judged rows {pair.suspects_digest}", (sampled.SAMPLES + 1) * pair.length
        estimate = run(Task(stage, sampled.Trials, sampled.draw, cost), partial(_by_judge, pair))
        estimate = replace(estimate, tv=estimate.low)
    return replace(estimate, judged=estimate.judged or TextFindings(pair.greedy, pair.in_bytes))


def _matching(pair: EndpointPair) -> Task[greedy.Matched]:
    make = greedy.Matcher(len(pair.suspects))
    return Task(f"greedy rows {pair.suspects_digest}", greedy.Matched, make, pair.length)


def _distance(
    pair: Pair, draws: ByLength, goal: Goal, columns: int | None = None, trusted_from: int = 0
) -> Estimate:
    ranges = Ranges(draws.ranges.least[:columns], draws.ranges.most[:columns])
    lengths = measured_lengths(pair.length)
    by_length = (
        Brackets.of(lower[:, :columns], upper[:, :columns], ranges)
        for lower, upper in draws.by_length(lengths)
    )
    return distance_of_rows(by_length, lengths, len(draws.prompt), goal, trusted_from)


def _by_scores(
    pair: EndpointPair, trust: audited.Trust, has_lists: bool, draws: audited.Tested, goal: Goal
) -> Estimate:
    """Without lists of likely tokens there are no control variates, and no figures by token."""
    draws, appended = _without_appended_scores(draws, 1 - pair.local_side)
    known = np.isnan(draws.log_p + draws.log_q).sum(1) == 0
    _test_ratios(draws, known, 1 - pair.local_side, RATIO_ALARM / (goal.groups or 1))
    rows, scored = len(draws), int(draws.scored.sum())
    trusted_from = rows + score_bets.missing(trust.needed, rows, scored)
    estimate = _distance(pair, draws, goal, None if has_lists else 1, trusted_from)
    # A hidden stop token has a score only where there is just one.
    named = np.where(draws.tokens == STOPPED, min(pair.stop, default=0), draws.tokens)
    draws = replace(draws, tokens=named)
    bare = Sequences(draws.prompt, draws.side, draws.tokens, draws.log_p, draws.log_q)
    what = "hold a token or a score that is not known"
    return replace(
        trust.resting_on(estimate, rows, scored),
        notices=[*_unknown(~known, what), *appended, *estimate.notices],
        values=draws.values(),
        samples=(draws if has_lists else bare)[known],
        lumped=True,
    )


def _without_appended_scores(draws: audited.Tested, side: int) -> tuple[audited.Tested, list[str]]:
    """The score of an end token that was never drawn is not known. With the notice of that."""
    own, local = (draws.log_q, draws.log_p) if side else (draws.log_p, draws.log_q)
    drawn, own = draws.drawn, own.copy()
    if not len(ends := appended_ends(Scores(own[drawn], local[drawn], drawn.sum(1)))):
        return draws, []
    own.flat[np.flatnonzero(drawn)[ends]] = np.nan
    draws = replace(draws, log_q=own) if side else replace(draws, log_p=own)
    return draws, [f"{len(ends):,} of {len(draws):,} {APPENDED}"]


def _test_ratios(draws: audited.Tested, known: Flags, side: int, alarm: float) -> None:
    counted = draws.drawn & known[:, None]
    own, local = (draws.log_q, draws.log_p) if side else (draws.log_p, draws.log_q)
    scores = Scores(own[counted], local[counted], counted.sum(1))
    if ratios_are_too_large(scores, alarm):
        cause = (
            "they are shifted by one token"
            if likely_shift(scores)
            else "they may come before its temperature or truncation, or be another model's"
        )
        raise InputError(
            f"the {SIDES[side]}'s tokens were not drawn as its scores say: {cause}; mend that or "
            f"set {SIDES[side]}.access=text, and use a new output"
        )


def _by_agreement(pair: EndpointPair, draws: greedy.Matched, goal: Goal) -> Estimate:
    estimate = _distance(pair, draws, goal)
    return replace(
        estimate,
        caveats=estimate.caveats + AS_TEXT,
        judged=greedy.findings(draws, pair),
        notices=[*_unknown(draws.gaps() > 0, "are not wholly known"), *estimate.notices],
        values=draws.values(),
    )


def _by_judge(pair: EndpointPair, draws: sampled.Trials, goal: Goal) -> Estimate:
    """A judge that is fitted on one half bounds the other, both ways round."""
    halves = range(len(draws) // 2), range(len(draws) // 2, len(draws))
    gaps = []
    for fitted_on, bounded in (halves, halves[::-1]):
        judge = Judge(pair.alphabet_size, len(pair.suspects))
        for row in fitted_on:
            judge.learn(draws.readings(row))
        gaps.append(np.array([judge.gap(draws.readings(row)) for row in bounded]))
    for row in bounded:  # only to say what the rows look like
        judge.learn(draws.readings(row))
    counts = _as_columns(gaps)
    low = float(lower_bound(counts, goal.delta))
    estimate = Estimate(
        *(low, low, 1.0, low >= 1 - goal.epsilon),
        caveats=NO_UPPER_BOUND,
        limit="rows",
        notices=_unknown(~draws.known[:, 0], "are not wholly known"),
        judged=sampled.findings(judge, pair.suspects, pair.in_bytes, found=low > 0),
    )
    if goal.decides(low, 1.0):
        return replace(estimate, limit="gate")
    if (
        low
        and (enough := goal.decides(lower_bound(counts.repeated(FORESEEN), goal.delta), 1)).any()
    ):
        more = more_rows(len(draws), FORESEEN[enough.argmax()], "decide the gate")
        return replace(estimate, notices=[*estimate.notices, more])
    return estimate


def _as_columns(halves: Sequence[Floats]) -> Counts:
    """Each half then starts with half of the wealth."""
    at_points = [Counts.of(gaps[:, None], [-1]).at_points for gaps in halves]
    return Counts(np.vstack(at_points), np.full(len(halves), -1.0))


def _unknown(rows: Flags, what: str) -> list[str]:
    notice = f"{rows.sum():,} of {len(rows):,} rows {what}; they widen the interval"
    return [notice] if rows.any() else []
