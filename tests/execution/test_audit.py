"""A resumed run uses no draws of other models, and none that an earlier release biased."""

import json
import shutil

import pytest

from arcompare import InputError, Markov, Result, compare, from_sampler
from arcompare.execution.local import Stage
from tests import tiny, truth
from tests.release.oracles import DecoderCoin
from tests.release.test_stored import BEGUN_BY_COMMAND, STORED

FAIR = Markov([0.5, 0.5], [[0.5, 0.5]] * 2)


def sampler(stuck_after):
    def draw(prefix, count, rng):
        return rng.random(count) < (1.0 if stuck_after(prefix) else 0.5)

    return from_sampler(draw, 2)


@pytest.mark.parametrize(
    ("estimator", "stuck_after"),
    [
        ("sandwich", lambda prefix: prefix[0] == 1),
        ("histogram", lambda prefix: prefix[0] == 1),
        ("sandwich", lambda prefix: prefix == (1, 0, 0)),
    ],
)
def test_a_sampler_that_changed_off_the_first_prompt_is_refused(tmp_path, estimator, stuck_after):
    work = {"prompts": [[0], [1]], "length": 3, "epsilon": 0.25, "estimator": estimator}
    first = compare(FAIR, sampler(lambda prefix: False), **work, output=tmp_path)
    with pytest.raises(InputError, match="holds another run"):
        compare(FAIR, sampler(stuck_after), **work, output=tmp_path)
    assert Result.load(tmp_path) == first
    assert compare(FAIR, sampler(lambda prefix: False), **work, output=tmp_path).tv == first.tv


def test_a_config_that_changed_only_for_far_positions_is_refused(tmp_path):
    def run(window):
        candidate = tiny.model("mistral", 1, sliding_window=window)
        work = {"prompts": [[3, 4] * 20], "length": 2, "epsilon": 0.3, "output": tmp_path}
        return compare(tiny.side(tiny.model("llama", 0)), candidate, **work)

    assert run(60).tv == run(60).tv
    with pytest.raises(InputError, match="sliding_window=60, now 30"):
        run(30)


def test_other_template_arguments_are_refused(folders, tmp_path):
    work = {"prompt": "a", "chat": True, "length": 1, "epsilon": 0.3, "output": tmp_path}
    compare(*folders, **work, chat_template_kwargs={"mode": 1})
    with pytest.raises(InputError, match="other encoded prompts"):
        compare(*folders, **work, chat_template_kwargs={"mode": 2})


@pytest.mark.parametrize("name", BEGUN_BY_COMMAND)
def test_sound_draws_of_format_1_give_their_own_answer_again(name, cli, monkeypatch):
    stored, run = Result.load(shutil.copytree(STORED / name, "out")), Stage.run

    def no_new_draws(stage, pair, numbers):
        if numbers.stop > stored.sequences:
            raise KeyboardInterrupt
        return run(stage, pair, numbers)

    monkeypatch.setattr(Stage, "run", no_new_draws)
    cli("out/config.yaml", "output=out", "max_seconds=null")
    replayed = Result.load("out")
    assert (replayed.tv, replayed.sequences) == (pytest.approx(stored.tv), stored.sequences)
    assert not any("biased" in notice for notice in replayed.notices)


@pytest.mark.real
def test_biased_draws_of_format_1_are_set_aside_whole_and_the_run_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "rounded-rows", tmp_path / "out")
    pair = DecoderCoin(0.25 / 512), DecoderCoin(0.25 / 512, 9e-5)
    work = {"length": 512, "epsilon": 0.01, "delta": truth.FALSE_ALARM, "max_sequences": 4}
    stored, result = Result.load(folder), compare(*pair, **work, output=folder)
    assert (stored.tv > 0.02, result.tv) == (True, pytest.approx(0, abs=1e-6))
    assert "left out" in result.notices[0]
    for file in (STORED / "rounded-rows").iterdir():
        assert (folder / "format-1" / file.name).read_bytes() == file.read_bytes() or (
            file.name == "config.yaml"  # always the latest command's
        )
    assert json.loads((folder / "run.json").read_text())["format"] == 4
    assert compare(*pair, **work, output=folder).notices == []
