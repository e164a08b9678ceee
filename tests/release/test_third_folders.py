"""A stored run of each kind that the third release made. They are never regenerated."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

import arcompare
from arcompare import Result
from tests.release import frozen, frozen_inputs
from tests.release import frozen_third as third
from tests.release.frozen import FIRST, SECOND, SURE, covers
from tests.release.frozen_third import CHATS, IDS, STORED, holds_truth
from tests.release.test_stored import holds
from tests.release.test_third_python import truth

RESULTS = "worst keep as-used file-scores file-text endpoint-scores endpoint-text scores pickled"


@pytest.fixture
def here(cli):
    """A copy of the folders in the working directory, from which their configs name each other."""
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    shutil.copytree(frozen.STORED / "models", "models")


def batches(name, file="journal.bin"):
    return Path(name, file).read_bytes().partition(b"\n")[2]


def go_on(cli, name, code=0):
    """As it was stored, the run draws nothing anew. With a larger budget it keeps its draws."""
    stored, draws = Result.load(name), batches(name)
    command = f"{name}/config.yaml", f"output={name}"
    assert cli(*command)[0] == code
    assert (batches(name), Result.load(name).sequences) == (draws, stored.sequences)
    assert cli(*command, "max_sequences=1e6")[0] == code
    assert batches(name).startswith(draws)
    assert Result.load(name).sequences > stored.sequences
    return Result.load(name)


@pytest.mark.parametrize("name", RESULTS.split())
def test_a_stored_result_opens_whole_and_is_shown(name, tmp_path):
    record = json.loads((STORED / name / "result.json").read_text())
    del record["format"]
    result = Result.load(STORED / name)
    assert holds(vars(result), record)
    assert result.candidate in str(result)
    result.save(tmp_path)
    assert Result.load(tmp_path) == result


def test_a_pickled_result_opens_whole_and_is_shown():
    result = pickle.loads((STORED / "pickled/result.pickle").read_bytes())
    assert result == Result.load(STORED / "pickled")
    assert all((result.groups, result.worst_prompts, result.layers, result.keep))
    assert all("model.layers.0" in text for text in (str(result), result._repr_html_()))
    assert result.plot().axes


@pytest.mark.usefixtures("here")
class TestUnfinished:
    def test_groups_and_the_search_for_the_worst_prompt_go_on(self, cli):
        result = go_on(cli, "worst")
        (worst,) = result.worst_prompts
        assert (result.converged, len(result.groups)) == (True, 2)
        assert holds_truth(worst, truth([*IDS.values()][worst["index"]]))
        assert all(holds_truth(one, truth(IDS[one["name"]])) for one in result.groups)

    def test_layers_go_on_to_what_to_keep(self, cli):
        changed = third.with_parts(FIRST, SECOND, ["lm_head"])
        changed.save_pretrained(shutil.copytree(FIRST, "models/changed"))
        result = go_on(cli, "keep", code=3)
        assert result.keep["names"] == [result.layers[0]["name"]] == ["lm_head"]
        assert holds_truth(result.keep, 0)
        assert holds_truth(result.layers[0], truth(candidate=changed))

    def test_a_run_as_used_goes_on(self, cli):
        third.export(FIRST, "models/base")
        third.export(SECOND, "models/export", "b", temperature=0.5, top_k=3)
        result, chat = go_on(cli, "as-used"), CHATS["short"]
        p, q = frozen.law(FIRST, chat, 2), third.law_of_policy(SECOND, (*chat, 3), 2, 0.5, 3)
        assert result.converged
        assert covers(result.low, result.high, third.between(p, q))

    @pytest.mark.parametrize(("name", "by"), [("file-scores", "rows"), ("file-text", "judge")])
    def test_a_run_with_a_file_goes_on(self, cli, name, by):
        result = go_on(cli, name)
        assert (result.estimator, result.sequences, result.from_file) == (by, 60, "candidate")
        assert covers(result.low, result.high, truth())

    @pytest.mark.parametrize(
        ("name", "kind"),
        [("endpoint-scores", frozen.Endpoint), ("endpoint-text", third.TextEndpoint)],
    )
    def test_a_run_with_an_endpoint_goes_on_and_buys_no_reply_again(self, cli, name, kind):
        """The endpoint failed within a batch, so some replies are in replies.bin alone."""
        bought = json.loads(Path("endpoint-seeds.json").read_text())[name]
        assert 0 < Result.load(name).sequences < len(bought)
        stored = {file: batches(name, file) for file in ("journal.bin", "replies.bin")}
        with kind() as endpoint:
            given = f"candidate.url={endpoint.url}", f"output={name}"
            assert cli(f"{name}/config.yaml", *given)[0] == 0
        result = Result.load(name)
        assert not set(bought) & set(endpoint.seeds)
        assert len(bought) + len(endpoint.seeds) == result.sequences == 40
        assert all(batches(name, file).startswith(old) for file, old in stored.items())
        assert result.lower_only == (kind is third.TextEndpoint)
        assert covers(result.low, result.high, truth(*CHATS.values()))

    def test_a_recording_is_extended_and_played_with_its_groups(self, cli):
        samples = batches("recording")
        assert cli("record", "recording/config.yaml", "output=recording", "sequences=300")[0] == 0
        assert batches("recording").startswith(samples)
        shutil.rmtree("models/first")
        result = arcompare.compare("recording", SECOND, group_field="kind", **SURE)
        assert covers(result.low, result.high, truth())
        assert {group["name"] for group in result.groups} == {*IDS}
        assert all(holds_truth(one, truth(IDS[one["name"]])) for one in result.groups)

    def test_a_recording_brings_its_clip_and_its_language(self):
        model, processor = frozen_inputs.whisper(1)
        candidate = {"path": model, "tokenizer": processor}
        result = arcompare.compare("sound-recording", candidate, **SURE)
        assert (result.sequences, result.media[0]["kind"]) == (40, "audio")
        assert result.sides[1]["ids"] == [0, 6, 7, 9]
        expected = frozen_inputs.whispers_distance(440, [(0, 6, 7, 9)] * 2)
        assert covers(result.low, result.high, expected)
