import json
import re
import shutil
import signal
from pathlib import Path

import pytest

from arcompare import InputError, Markov, Result, compare, record
from arcompare.checkpoints.recordings import open_recording
from arcompare.estimators.recording import StoredSamples
from arcompare.execution.journal import Journal
from arcompare.execution.local import Stage
from tests import tiny, truth
from tests.release.frozen import STORED

SURE = {"delta": truth.FALSE_ALARM, "epsilon": 0.1}
WORK = {"prompts": ["a", "b c"], "length": 3, "chat": True, "temperature": 0.8}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Of a model whose folder is gone."""
    root = tmp_path_factory.mktemp("recorded")
    model = tiny.save(tiny.model("llama", 0), root / "model")
    path = record(model, root / "rec", **WORK, sequences=3000)
    shutil.rmtree(model)
    return path


def expected(folders, **more):
    return compare(*folders, **WORK | more, estimator="exact")


@pytest.mark.parametrize("side", [1, -1])
def test_a_recording_stands_in_for_its_model_on_either_side(recording, folders, side):
    result, exact = compare(*[recording, folders[1]][::side], **SURE), expected(folders)
    assert (result.converged, result.length, result.prompt_count) == (True, 3, 2)
    for point, true in zip(result.curve, exact.curve, strict=True):
        assert point["low"] <= true["tv"] <= point["high"]
    assert result.half_life["low"] <= exact.half_life["value"] <= (result.half_life["high"] or 3)
    there, missing = ["kl_reference_candidate", "kl_candidate_reference"][::side]
    assert (bool(result.token_figures[there]), result.token_figures[missing]) == (True, None)
    assert "≥" in str(result)
    assert "recording of" in result._repr_html_()


def test_a_candidate_may_number_its_tokens_otherwise_and_have_its_own_policy(recording, folders):
    words = tiny.tokenizer([*tiny.WORDS[:3], "extra", *tiny.WORDS[:2:-1]])
    words.add_tokens(["extra"])
    candidate = tiny.side(tiny.model("llama", 1, width=9), words, top_k=4)
    exact = compare(folders[0], candidate, **WORK, estimator="exact")
    assert truth.covers(compare(recording, candidate, **SURE), exact.tv)


def test_mass_where_the_reference_never_goes_counts_in_the_distance_and_behaviours(tmp_path):
    own, other = ([0.5, 0.5, 0], [[0.5, 0.5, 0]] * 3), ([0.35, 0.35, 0.3], [[0.5, 0.5, 0]] * 3)
    path = record(Markov(*own), tmp_path, length=2, sequences=4000)
    result = compare(path, Markov(*other), behaviours={"new": "2"}, **SURE)
    (new,) = result.behaviours
    assert (result.converged, truth.covers(result, 0.3)) == (True, True)
    assert 0 < new["low"] <= 0.3 <= new["high"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("length=4", "length is 4, but the recording was made with 3"),
        ("temperature=1", "temperature is 1.0, but the recording was made with 0.8"),
        ("reference.top_k=2", "reference.top_k is 2, but the recording was made with 0"),
        ("chat=false", "chat is False, but the recording was made with True"),
        ("system=Hi", "system is 'Hi', but the recording was made with None"),
        ("stop=none", "stop is [], but the recording was made with [1]"),
        ("prompt=a", "number of prompts is 1, but the recording was made with 2"),
        ("template=candidate", "template is 'candidate'"),
        ("reference.dtype=float16", "does not apply to a recording"),
        ("estimator=exact", "but the reference is a recording"),
        ("sequences=5", "a setting of `arcompare record`"),
    ],
)
def test_a_setting_that_contradicts_it_is_named(cli, recording, folders, setting, message):
    code, _, err = cli(f"reference.path={recording}", f"candidate.path={folders[1]}", setting)
    assert (code, message in err) == (2, True), err


def test_it_runs_out_says_how_many_more_and_goes_on_once_extended(cli, folders):
    make = ["record", f"reference.path={folders[0]}", "prompt=a", "length=3", "output=rec"]
    use = ["reference.path=rec", f"candidate.path={folders[1]}", "epsilon=0.1", "delta=1e-6"]
    assert "Recorded 30 sequences" in cli(*make, "sequences=30")[1]
    _, out, err = cli(*use, "output=out")
    distance = truth.lm_distance(tiny.model("llama", 0), tiny.model("llama", 1), [[0, 3]], 3)
    assert "the recording ran out" in out
    assert truth.covers(Result.load("out"), distance)
    advised = int(re.search(r"sequences=(\d+)", err)[1])
    cli(*make, f"sequences={2 * advised}")
    assert "going on from the 30" in cli("out/config.yaml", "output=out")[2]
    result = Result.load("out")
    assert (result.converged, truth.covers(result, distance)) == (True, True)
    assert advised / 3 < result.sequences
    assert "holds another run" in cli(*make, "length=2")[2]


@pytest.mark.parametrize("death", [KeyboardInterrupt, SystemExit])
def test_recording_goes_on_after_a_stop_or_a_kill(tmp_path, monkeypatch, death):
    chain, work, run = Markov(*truth.THREE[0]), {"sequences": 50, "batch_size": 10}, Stage.run

    def dying(stage, pair, numbers):
        if numbers.start == 20:
            raise death
        return run(stage, pair, numbers)

    with monkeypatch.context() as patch, pytest.raises(death):  # noqa: PT012
        patch.setattr(Stage, "run", dying)
        record(chain, tmp_path / "cut", **work)
    if death is SystemExit:
        with pytest.raises(InputError, match="cut short"):
            compare(tmp_path / "cut", chain)
    else:
        assert compare(tmp_path / "cut", chain).sequences == 20
    cut, whole = (record(chain, tmp_path / name, **work) for name in ("cut", "whole"))
    assert (cut / "journal.bin").read_bytes() == (whole / "journal.bin").read_bytes()


@pytest.mark.parametrize("damage", ["cut", "flipped", "gone"])
@pytest.mark.parametrize(
    "name", ["journal.bin", "prompts.json", "recording.json", "tokenizer/tokenizer.json"]
)
def test_a_cut_or_altered_file_is_named(recording, folders, tmp_path, name, damage):
    file = shutil.copytree(recording, tmp_path / "rec") / name
    data, middle = file.read_bytes(), file.stat().st_size // 2
    file.unlink()
    if damage != "gone":
        rest = bytes([data[middle] ^ 1]) + data[middle + 1 :]
        file.write_bytes(data[:middle] + rest * (damage == "flipped"))
    with pytest.raises(InputError, match=re.escape(name)):
        compare(tmp_path / "rec", folders[1])


def test_a_newer_format_and_two_recordings_are_refused(recording, folders, tmp_path):
    with pytest.raises(InputError, match="each side is a recording"):
        compare(recording, recording)
    manifest = shutil.copytree(recording, tmp_path / "rec") / "recording.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(InputError, match="upgrade"):
        compare(tmp_path / "rec", folders[1])


def test_a_sweep_and_a_gate_work_from_a_recording(cli, recording, folders):
    candidates = f"candidate.path={folders[0]},{folders[1]}"
    code, out, _ = cli("-m", f"reference.path={recording}", candidates, "max_tv=0.1", "output=s")
    assert (code, [Result.load(Path("s", x)).gate for x in "01"]) == (3, ["passed", "failed"])
    assert "≥" in out


def test_another_seed_is_no_fresh_check_and_a_recording_is_no_model(tmp_path):
    chain = Markov([0.5, 0.5], [[0.5, 0.5]] * 2)
    folder = record(chain, tmp_path, length=2, sequences=8)
    notices = compare(folder, chain, seed=3).notices
    assert any("does not change the recorded samples" in notice for notice in notices)
    with pytest.raises(InputError, match="to extend a recording, repeat the command"):
        record(folder, folder, sequences=9)


def test_a_release_s_recording_outlives_an_extension_that_is_killed(tmp_path):
    path = shutil.copytree(STORED / "recording", tmp_path / "recording")
    before = open_recording(path).oracle().stored
    Journal(path / "journal.bin").append("samples", StoredSamples(*before))
    assert (open_recording(path).oracle().stored.tokens == before.tokens).all()


def test_record_names_the_settings_that_it_ignores(cli, folders):
    command = "record", f"reference.path={folders[0]}", "length=2", "sequences=4", "output=rec"
    assert "ignores" not in cli(*command)[2]
    code, _, err = cli(*command, "max_tv=0.1", "worst_prompts=2", "behaviours=[stops]")
    assert (code, "it ignores max_tv, behaviours, worst_prompts;" in err) == (0, True)


def test_only_a_recording_that_lacks_something_has_stopped_early(cli, folders, monkeypatch):
    command = "record", f"reference.path={folders[0]}", "length=2", "sequences=4", "output=rec"
    assert "stopped early" in cli(*command, "max_seconds=1e-9")[1]
    append = Journal.append

    def interrupted_at_the_end(*arguments):
        append(*arguments)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Journal, "append", interrupted_at_the_end)
    for more in ([], ["max_seconds=1e-9"]):
        out = cli(*command, *more)[1]
        assert ("Recorded 4 sequences" in out, "stopped early" in out) == (True, False)


def test_a_recording_whose_answers_were_cut_elsewhere_goes_on(folders, tmp_path, monkeypatch):
    work = {"texts": [{"prompt": "a b", "response": "c a"}], "length": 2}
    with monkeypatch.context() as patch:
        patch.setattr("arcompare.prompts.templates._first_scored", lambda *_: 2)
        record(folders[0], tmp_path, sequences=4, **work)
    record(folders[0], tmp_path, sequences=8, **work)
    figures = compare(tmp_path, folders[1], **work).text_figures
    assert figures["kl_reference_candidate"]["tokens"] == 3
