import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

from arcompare import InputError, Markov, Result, compare, from_sampler
from arcompare.execution import journal
from arcompare.execution.folder import open_folder
from arcompare.execution.local import Stage
from tests import tiny, truth

RUNS = {
    "ratio": {"batch_size": 16},
    "distestimate": {"batch_size": 64, "delta": 0.4, "epsilon": 0.5},
    "sandwich": {"access": "samples", "epsilon": 0.2},
    "histogram": {"batch_size": 256, "epsilon": 0.2},
}


def run(estimator, output=None, **settings):
    settings = {"length": 3, "estimator": estimator} | RUNS[estimator] | settings
    return compare(*tiny.chains(truth.THREE), output=output, **settings)


def answer(result):
    return replace(result, seconds=0, settings={})


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.fixture
def batches(monkeypatch):
    """The batches run so far. Once there are `interrupt_at`, the next gets a signal."""

    class Batches(list):
        interrupt_at, number = None, signal.SIGINT

    made, run_stage = Batches(), Stage.run

    def counted(stage, pair, numbers):
        if len(made) == made.interrupt_at:
            made.interrupt_at = None
            signal.raise_signal(made.number)
        made.append((stage.task.stage, numbers))
        return run_stage(stage, pair, numbers)

    monkeypatch.setattr(Stage, "run", counted)
    return made


@pytest.fixture
def terminations(tmp_path):
    """For each SIGTERM that reaches the caller, whether the result was written by then."""
    seen = []
    before = signal.signal(
        signal.SIGTERM, lambda *_: seen.append((tmp_path / "result.json").exists())
    )
    yield seen
    signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("estimator", RUNS)
def test_an_interrupted_run_goes_on_to_the_unbroken_result(
    estimator, number, tmp_path, batches, terminations
):
    handler, unbroken = signal.getsignal(number), run(estimator)
    expected = batches.copy()
    batches.clear()
    batches.interrupt_at, batches.number = len(expected) * 3 // 4, number
    partial = run(estimator, tmp_path)
    assert (partial.stopped, partial.converged) == ("interrupted", False)
    assert Result.load(tmp_path) == partial
    assert partial.high - partial.low < 1
    assert truth.covers(partial, truth.chain_distance(*truth.THREE, 3))
    assert answer(run(estimator, tmp_path)) == answer(unbroken)
    assert sum(len(numbers) for _, numbers in batches) == sum(len(n) for _, n in expected)
    assert signal.getsignal(number) == handler
    assert terminations == [True] * (number == signal.SIGTERM)


@pytest.mark.parametrize("damage", ["torn", "flipped", "zeros", "empty"])
@pytest.mark.parametrize("estimator", RUNS)
def test_a_damaged_journal_costs_only_the_damaged_part(estimator, damage, tmp_path):
    unbroken, path = run(estimator, tmp_path), tmp_path / "journal.bin"
    data = path.read_bytes()
    half = len(data) // 2
    flipped = data[:half] + bytes([data[half] ^ 1]) + data[half + 1 :]
    spoiled = {
        "torn": data[:-5],
        "flipped": flipped,
        "zeros": data[:half] + bytes(99),
        "empty": b"",
    }
    path.write_bytes(spoiled[damage])
    assert answer(run(estimator, tmp_path)) == answer(unbroken)
    assert path.read_bytes() == data


def test_a_full_disk_ends_the_run_with_its_interval_and_loses_nothing(tmp_path, monkeypatch):
    def sync(descriptor):
        if (tmp_path / "journal.bin").exists() and (
            tmp_path / "journal.bin"
        ).stat().st_size > 20_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    earlier = run("ratio", tmp_path, max_sequences=16)
    with monkeypatch.context() as patch:
        patch.setattr(journal.os, "fsync", sync)
        result = run("ratio", tmp_path)
    assert (result.stopped, result.sequences > 16) == ("failed", True)
    assert "No space left" in result.notices[0]
    assert Result.load(tmp_path) == earlier
    assert answer(run("ratio", tmp_path)) == answer(run("ratio"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.real
def test_a_real_process_is_stopped_and_resumed(number, cli):
    arguments = ["--config-name", "made", "epsilon=0.015", "output=out"]
    command = [sys.executable, "-m", "arcompare", *arguments, "batch_size=2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        path = Path("out/journal.bin")
        while process.poll() is None and not (path.exists() and path.stat().st_size > 20_000):
            time.sleep(0.01)
        code, _, err = cli(*arguments)
        process.send_signal(number)
        out = process.communicate()[0].decode()
    assert (code, "in use by a live run" in err) == (2, True)
    if number != signal.SIGKILL:
        assert (process.returncode, Result.load("out").stopped) == (130, "interrupted")
        assert "the interval holds" in out
    assert "going on from" in cli(*arguments)[2]
    cli(*arguments, "output=unbroken")
    resumed, unbroken = Result.load("out"), Result.load("unbroken")
    assert (resumed.tv, resumed.sequences) == (pytest.approx(unbroken.tv), unbroken.sequences)


def test_a_folder_from_another_run_is_refused_and_untouched(folders, tmp_path):
    model, prompts, out = (
        shutil.copytree(folders[1], tmp_path / "m"),
        tmp_path / "p.txt",
        tmp_path / "o",
    )
    prompts.write_text("a\nb")

    def again(**changes):
        return compare(
            folders[0], model, **{"prompts": prompts, "length": 2, "output": out} | changes
        )

    again(max_sequences=8)
    before = contents(out)
    for changes, message in [
        ({"seed": 1}, "seed was 0, now 1"),
        ({"top_k": 3}, "reference.top_k was 0, now 3"),
        ({"prompts": ["a", "c"]}, "other prompts"),
        ({"chat": True}, "other prompts"),
        ({"stop": "none"}, "stop was"),
        ({"estimator": "exact"}, "estimator was ratio"),
    ]:
        with pytest.raises(InputError, match=message):
            again(**changes)
    with open_folder(out), pytest.raises(InputError, match="live run"):
        again()
    tiny.save(tiny.model("llama", 1, hidden_act="relu"), model)
    with pytest.raises(InputError, match="hidden_act=silu, now relu; other candidate scores"):
        again()
    tiny.save(tiny.model("llama", 2), model)
    with pytest.raises(InputError, match="other candidate weights"):
        again()
    assert contents(out) == before


def test_another_sampler_is_refused_and_a_named_one_is_trusted(tmp_path):
    def coin(heads, **name):
        return from_sampler(lambda prefix, count, rng: rng.random(count) < heads, 2, **name)

    for output, name in ((tmp_path / "a", {}), (tmp_path / "b", {"name": "coin"})):
        first = compare(Markov(*truth.BASE), coin(0.3, **name), length=1, output=output)
    assert compare(Markov(*truth.BASE), coin(0.4, **name), length=1, output=output).tv == first.tv
    with pytest.raises(InputError, match="other candidate weights"):
        compare(Markov(*truth.BASE), coin(0.4), length=1, output=tmp_path / "a")


def test_a_refused_run_does_not_claim_its_folder(tmp_path):
    pair = tiny.chains(truth.THREE)
    with pytest.raises(InputError, match="exact needs more"):
        compare(*pair, estimator="exact", max_sequences=100, output=tmp_path)
    assert compare(*pair, output=tmp_path).converged


def test_someone_elses_files_are_not_overwritten(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(InputError, match=r"config\.yaml that is not from a run"):
        run("ratio", tmp_path)
    assert contents(tmp_path) == {"config.yaml": b"mine"}
