"""The journals of formats 1 and 2, whose columns and stages were not all today's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from arcompare.estimators.choice import Choice
from arcompare.estimators.draws import Columns
from arcompare.estimators.ratio.stepwise import no_moves
from arcompare.execution.journal import Journal
from arcompare.old_formats import piloted

TRUSTED_FROM = 2  # draws of format 1 may be biased, and their prompts misread
READ_WHOLE_FROM = 4  # before it, what a reply had past a stop token was dropped
OLD_GUESSES = 4  # of the control variates, before format 3


def upgraded(journal: Journal, alphabet_size: int) -> Journal:
    """Its batches get today's columns. The file stays as it is."""
    for stage, batches in journal.stages.items():
        # An endpoint's draws of format 2 are made again from its stored replies, for today's bets.
        kept = (x for x in batches if "bet_on" not in x)
        batches[:] = [_as_format_3(_as_format_2(stage, x, alphabet_size)) for x in kept]
    return journal


def as_begun(choice: Choice, journal: Journal | None) -> Choice:
    """The estimator that can go on from the journal's draws."""
    if choice.name == "sandwich" and journal and piloted.began(journal.stages):
        return choice._replace(estimator=piloted.go_on)
    return choice


def _as_format_2(stage: str, columns: Columns, alphabet_size: int) -> Columns:
    if stage.startswith(("pilot ", "level ")):  # there was no axis for the one column of values
        return {**columns, **{name: columns[name].reshape(-1, 1) for name in ("lower", "upper")}}
    if stage == "ratio" and "kl" in columns and "means" not in columns:
        count, length = columns["tokens"].shape
        moved, p, q = no_moves(count, length, alphabet_size)
        means = np.full((count, length, OLD_GUESSES), np.nan, np.float32)
        return {"means": means, "moved": moved, "moved_p": p, "moved_q": q, **columns}
    return columns


def _as_format_3(columns: Columns) -> Columns:
    """For these draws the fifth guess gives no control, so its values are the plain ones."""
    for name, no_control in (("means", np.nan), ("luck", 0)):
        if name in columns and (old := columns[name]).shape[-1] == OLD_GUESSES:
            wider = np.concatenate([old, np.full_like(old[..., :1], no_control)], -1)
            values = {end: _plain_for_fifth(columns[end]) for end in ("lower", "upper")}
            return {**columns, name: wider, **values}
    return columns


def _plain_for_fifth(values: NDArray[Any]) -> NDArray[Any]:
    """The plain column comes first, and then the guesses for each allowance in turn."""
    after_each_run = np.arange(1 + OLD_GUESSES, values.shape[1] + 1, OLD_GUESSES)
    return np.insert(values, after_each_run, values[:, :1], axis=1)
