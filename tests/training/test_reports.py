"""No report can end training."""

import io
import re
import sys

import pytest
from transformers import TrainerCallback

from arcompare.training import looks, monitor
from tests.training.common import STEPS, drift, train


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_the_table_is_printed_to_a_stream_of_any_encoding(
    tmp_path, monkeypatch, no_files, encoding
):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    train(tmp_path, [drift(every=STEPS)])
    assert re.search(r">= \d", stream.buffer.getvalue().decode(encoding))


def test_training_outlasts_every_part_of_the_report(tmp_path, monkeypatch, caplog):
    def fail(*_, **__):
        raise ZeroDivisionError("a fault")

    class Board(TrainerCallback):
        def on_log(self, *_, logs, **__):
            return fail() if "drift/tv" in logs else None

    def first_look_fails(*given, compare=monitor.Monitor.compare):
        monkeypatch.setattr(monitor.Monitor, "compare", compare)
        fail()

    monkeypatch.setattr(monitor.Monitor, "compare", first_look_fails)
    monkeypatch.setattr(looks, "table", fail)
    monkeypatch.setattr(looks, "plot", fail)
    trained = train(tmp_path, [drift(every=3), Board()])
    assert trained.state.global_step == STEPS
    for words in ("no drift at step 3", "cannot log", "cannot print", "cannot write"):
        assert words in caplog.text
    assert len((tmp_path / "drift.csv").read_text().splitlines()) == 2
