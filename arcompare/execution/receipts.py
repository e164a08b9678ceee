"""A chat endpoint's replies on disk, each as it comes, so that a batch cut short loses none."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from arcompare.estimators.draws import Draws
from arcompare.estimators.recording import StoredSamples
from arcompare.execution.journal import Journal
from arcompare.oracles.one_sided import (
    ByText,
    FinishReason,
    Receipt,
    Receipts,
    Remark,
    ReplyText,
    Samples,
    Stored,
)
from arcompare.oracles.walk import Ints

SAMPLES, TEXTS, BY_TEXT, REMARKS = "samples", "texts", "by text", "remarks"
UNNUMBERED, UNNUMBERED_SEEDS = "replies", 2**31 - 1  # `order` held a prompt and a seed


@dataclass(frozen=True)
class _Sample(StoredSamples):
    numbers: Ints


@dataclass(frozen=True)
class _Text(Draws):
    numbers: Ints
    text: Ints


def keep_on_disk(receipts: Receipts, path: Path) -> None:
    """The file is a journal with one record for each reply."""
    journal = Journal(path)
    receipts.save = lambda entry: None
    for columns in journal.stages[UNNUMBERED]:
        order = divmod(int(columns["order"][0]), UNNUMBERED_SEEDS)
        receipts.unnumbered[order] = Samples(*(columns[x] for x in Samples._fields))
    for columns in journal.stages[SAMPLES]:
        number, seed = columns["numbers"].tolist()
        receipts.add(Receipt(number, seed, Samples(*(columns[x] for x in Samples._fields))))
    for columns in journal.stages[BY_TEXT]:
        in_bytes, *says_endings = map(bool, columns["numbers"])
        receipts.add(ByText(in_bytes, columns["text"].tobytes().decode(), *says_endings))
    for columns in journal.stages[REMARKS]:
        receipts.add(Remark(columns["text"].tobytes().decode()))
    for columns in journal.stages[TEXTS]:
        number, seed, prompt, ending = columns["numbers"].tolist()
        text = ReplyText(prompt, columns["text"].tobytes().decode(), FinishReason(ending))
        receipts.add(Receipt(number, seed, text))
    receipts.save = lambda entry: journal.append(*_record(entry))


def _record(entry: Stored) -> tuple[str, Draws]:
    def spelled(text: str, *numbers: int) -> _Text:
        return _Text(np.array(numbers, np.int64), np.frombuffer(text.encode(), np.uint8))

    if isinstance(entry, ByText):
        return BY_TEXT, spelled(entry.notice, entry.in_bytes, entry.says_endings)
    if isinstance(entry, Remark):
        return REMARKS, spelled(entry.wording, 0)
    number, seed, reply = entry
    if isinstance(reply, ReplyText):
        return TEXTS, spelled(reply.text, number, seed, reply.prompt, reply.ending)
    return SAMPLES, _Sample(*reply, np.array([number, seed]))
