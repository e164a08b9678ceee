"""A stored run of each kind that the second release made. They are never regenerated."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

import arcompare
from arcompare import Result
from tests.release import frozen
from tests.release.frozen import FIRST, MERGED, SECOND, STORED, SURE, covers
from tests.release.test_stored import holds

# "a" and "bb" as chats; then after the system prompt "b", and before the template's opening "a".
CHATS = [(0, 2, 4), (0, 3, 3, 4)]
FULL_CHATS = [(0, 3, 4, 2, 4, 2), (0, 3, 4, 3, 3, 4, 2)]
TEXT = (0, 2, 3, 4, 2, 3, 3, 2, 4)


@pytest.fixture
def here(cli):
    """A copy of the folders in the working directory, from which their configs name each other."""
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


def assert_perplexities(figures):
    for side, model in (("reference", FIRST), ("candidate", SECOND)):
        expected = frozen.perplexity(model, TEXT)
        assert figures[f"{side}_perplexity"]["value"] == pytest.approx(expected, rel=1e-4)


def go_on(cli, name):
    """Runs a folder to its end, and sees that its draws are kept."""
    stored, journal = Result.load(name), Path(name, "journal.bin")
    draws = journal.read_bytes().partition(b"\n")[2]
    code, _, err = cli(f"{name}/config.yaml", f"output={name}", "max_sequences=1e6")
    assert code == 0, err
    assert f"going on from the {stored.sequences} sequences" in err
    assert draws in journal.read_bytes()
    result = Result.load(name)
    assert (stored.converged, result.converged) == (False, True)
    return result


@pytest.mark.parametrize("name", ["tokens", "bytes", "from-recording", "endpoint", "pickled"])
def test_a_stored_result_opens_whole_and_is_shown(name, tmp_path):
    record = json.loads((STORED / name / "result.json").read_text())
    del record["format"]
    result = Result.load(STORED / name)
    assert holds(vars(result), record)
    assert f"{result.tv:.3f}" in str(result)
    result.save(tmp_path)
    assert Result.load(tmp_path) == result


def test_a_pickled_result_opens_whole_and_is_shown():
    result = pickle.loads((STORED / "pickled/result.pickle").read_bytes())
    assert result == Result.load(STORED / "pickled")
    assert all(f"{result.tv:.3f}" in text for text in (str(result), result._repr_html_()))
    assert result.plot().axes


@pytest.mark.usefixtures("here")
class TestUnfinished:
    def test_a_run_in_tokens_goes_on_with_its_chats_behaviours_and_texts(self, cli):
        result = go_on(cli, "tokens")
        assert covers(result.low, result.high, frozen.distance(FIRST, SECOND, FULL_CHATS, 3))
        assert {one["name"] for one in result.behaviours} == {"stops", "double"}
        assert_perplexities(result.text_figures)

    def test_a_run_in_bytes_goes_on(self, cli):
        result = go_on(cli, "bytes")
        p, q = frozen.law_of_text(FIRST, (0, 2, 3), 3), frozen.law_of_text(MERGED, (0, 5), 3)
        assert result.unit == "bytes"
        assert covers(result.low, result.high, sum(abs(p[x] - q[x]) for x in p | q) / 2)

    def test_a_recording_is_played_without_its_model(self):
        shutil.rmtree("models/first")
        result = arcompare.compare("lm-recording", "models/second", **SURE)
        assert (result.stopped, result.sequences) == ("recording", 20)
        assert sorted(tuple(one["ids"][1]) for one in result.prompts) == FULL_CHATS
        assert_perplexities(result.text_figures)

    def test_a_recording_is_extended_and_the_run_from_it_goes_on(self, cli):
        samples = Path("lm-recording/journal.bin").read_bytes().partition(b"\n")[2]
        more = "lm-recording/config.yaml", "output=lm-recording", "sequences=2000"
        assert cli("record", *more)[0] == 0
        assert samples in Path("lm-recording/journal.bin").read_bytes()
        result = go_on(cli, "from-recording")
        assert covers(result.low, result.high, frozen.distance(FIRST, SECOND, FULL_CHATS, 3))
        assert_perplexities(result.text_figures)

    def test_a_run_with_an_endpoint_goes_on_and_buys_no_reply_again(self, cli):
        """The endpoint failed within a batch, so some replies are in replies.bin alone."""
        bought, stored = (
            json.loads(Path("endpoint-seeds.json").read_text()),
            Result.load("endpoint"),
        )
        assert stored.sequences < len(bought)
        seeds = {}
        for output in ("anew", "endpoint"):
            with frozen.Endpoint() as endpoint:
                given = f"candidate.url={endpoint.url}", f"output={output}", "max_sequences=120"
                assert cli("endpoint/config.yaml", *given)[0] == 0
            seeds[output] = endpoint.seeds
        assert not set(bought) & set(seeds["endpoint"])
        assert len(seeds["endpoint"]) <= len(seeds["anew"]) - len(bought)
        result = Result.load("endpoint")
        assert result.sequences > len(bought)
        assert covers(result.low, result.high, frozen.distance(FIRST, SECOND, CHATS, 3))

    def test_training_goes_on_with_its_looks_and_its_reference(self):
        checkpoint = Path("training/checkpoint-4")
        state = json.loads((checkpoint / "trainer_state.json").read_text())
        looks = state["stateful_callbacks"]["arcompare/drift"]["looks"]
        (recording,) = Path("training").glob("_reference-*")
        drift = arcompare.DriftCallback(
            **{"prompts": ["a", "bb"], "length": 3, "every": 2, "epsilon": 0.15, **SURE},
            **{"sequences": 100, "texts": ["abcabbac"]},
            **{"behaviours": ["stops"], "behaviour_epsilon": 0.4},
        )
        trainer = frozen.trainer("training", [drift])
        trainer.train(str(checkpoint))
        assert [look["step"] for look in drift.history] == [2, 4, 6]
        assert holds(drift.history[:2], looks)
        assert drift.recording.samefile(recording)
        last, prompts = drift.history[-1], [(0, 2), (0, 3, 3)]
        expected = frozen.distance(FIRST, trainer.model.eval(), prompts, 3)
        assert covers(last["low"], last["high"], expected)
