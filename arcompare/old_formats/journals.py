"""The journals of format 1, whose columns and stages were not all today's."""

import numpy as np

from arcompare.estimators.choice import Choice
from arcompare.estimators.draws import Columns
from arcompare.estimators.ratio import control
from arcompare.estimators.ratio.stepwise import no_moves
from arcompare.execution.folder import JOURNAL, Folder
from arcompare.execution.journal import Journal, read_records
from arcompare.old_formats import piloted


def upgraded(journal: Journal, alphabet_size: int) -> Journal:
    """Its batches get today's columns. The file stays as it is."""
    for stage, batches in journal.stages.items():
        # An endpoint's draws of format 2 are made again from its stored replies, for today's bets.
        batches[:] = [_upgrade(stage, x, alphabet_size) for x in batches if "bet_on" not in x]
    return journal


def as_begun(choice: Choice, folder: Folder | None) -> Choice:
    """The estimator that can go on from the folder's draws."""
    if choice.name != "sandwich" or not (folder and (folder.path / JOURNAL).exists()):
        return choice
    stages, _ = read_records((folder.path / JOURNAL).read_bytes())
    return choice._replace(estimator=piloted.go_on) if piloted.began(stages) else choice


def _upgrade(stage: str, columns: Columns, alphabet_size: int) -> Columns:
    if stage.startswith(("pilot ", "level ")):  # there was no axis for the one column of values
        return {**columns, **{name: columns[name].reshape(-1, 1) for name in ("lower", "upper")}}
    if stage == "ratio" and "kl" in columns and "means" not in columns:
        count, length = columns["tokens"].shape
        moved, p, q = no_moves(count, length, alphabet_size)
        means = np.full((count, length, len(control.GUESSES)), np.nan, np.float32)
        return {"means": means, "moved": moved, "moved_p": p, "moved_q": q, **columns}
    return columns
