"""A chat endpoint's replies on disk, each as it comes, so that a batch cut short loses none."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from arcompare.estimators.recording import StoredSamples
from arcompare.execution.journal import Journal
from arcompare.oracles.one_sided import Receipts, Samples
from arcompare.oracles.walk import Ints

STAGE = "replies"


@dataclass(frozen=True)
class _Bought(StoredSamples):
    order: Ints


def keep_on_disk(receipts: Receipts, path: Path) -> None:
    """The file is a journal with one record for each reply."""
    journal = Journal(path)
    for columns in journal.stages[STAGE]:
        receipts.samples[int(columns["order"][0])] = Samples(*(columns[x] for x in Samples._fields))
    receipts.save = lambda order, sample: journal.append(STAGE, _Bought(*sample, np.array([order])))
