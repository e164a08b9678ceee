"""Every command, setting and exit code that the third release added. None may change."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import yaml
from safetensors.numpy import save_file

from arcompare import Result
from tests.release import frozen_inputs
from tests.release import frozen_third as third
from tests.release.frozen import FIRST, SECOND, covers
from tests.release.frozen_third import CHATS, PROMPTS, STORED, holds_truth
from tests.release.test_command_line import override
from tests.release.test_third_python import columns, truth

BOTH = {"repetition_penalty": 1.5, "language": "de", "task": "translate"}
TOP = BOTH | {
    **{"as_used": True, "group_field": "kind", "group_epsilon": 0.25, "max_group_tv": 0.5},
    **{"worst_prompts": 3, "by": "module"},
}
LOCAL = BOTH | {"subfolder": "inner"}
PAIR = f"reference.path={FIRST}", f"candidate.path={SECOND}", "length=2", "delta=1e-6"


def test_every_setting_is_taken_as_an_override_and_from_a_file(shown):
    Path("mine.yaml").write_text(yaml.dump(TOP))
    for got in (shown(*(override(*x) for x in TOP.items())), shown("mine.yaml")):
        assert TOP.items() <= got.items()


@pytest.mark.parametrize("side", ["reference", "candidate"])
def test_every_setting_of_a_side_is_taken(shown, side):
    Path("mine.yaml").write_text(yaml.dump({side: LOCAL}))
    overrides = [override(f"{side}.{key}", x) for key, x in LOCAL.items()]
    for got in (shown(*overrides), shown("mine.yaml")):
        assert LOCAL.items() <= got[side].items()
    assert shown(f"{side}.adapter=[sft,dpo]")[side]["adapter"] == ["sft", "dpo"]


def test_an_endpoint_takes_text_suspects_and_an_extra_body(shown):
    served = "candidate=openai", "candidate.url=http://127.0.0.1:1/v1", "candidate.access=text"
    extra = "candidate.extra_body.user=me", 'candidate.extra_body.provider.only=["mine"]'
    got = shown(*served, *extra, "suspects=a,b")
    assert got["candidate"]["access"] == "text"
    assert got["candidate"]["extra_body"] == {"user": "me", "provider": {"only": ["mine"]}}
    assert [suspect["path"] for suspect in got["suspects"]] == ["a", "b"]


def test_the_defaults_stay(shown):
    """A stored config spells out every default but the few that its run changed."""
    stored, got = yaml.safe_load((STORED / "as-used/config.yaml").read_text()), shown()
    for side, path in (("reference", "bundled:base"), ("candidate", "bundled:tuned")):
        assert (stored.pop(side) | {"path": path}).items() <= got[side].items()
    changed = {key for key, value in stored.items() if got[key] != value}
    assert changed == {"prompt", "chat", "as_used", "length", "epsilon", "delta", "max_sequences"}
    assert shown("layers")["by"] == "block"


def test_the_packaged_speech_config_takes_a_folder_of_clips(cli, shown):
    assert shown("-cn", "speech")["reference"]["path"] == "openai/whisper-base"
    pitches = {"low": 300, "high": 5000}
    for label, pitch in pitches.items():
        Path("clips", label).mkdir(parents=True)
        soundfile.write(f"clips/{label}/a.wav", frozen_inputs.clip(pitch), frozen_inputs.RATE)
    for seed, side in enumerate(("reference", "candidate")):
        frozen_inputs.save(frozen_inputs.whisper(seed), side)
    sides = "reference.path=reference", "candidate.path=candidate"
    asked = "length=2", "epsilon=0.2", "delta=1e-6", "group_field=label", "group_epsilon=0.15"
    assert cli("-cn", "speech", *sides, *asked, "output=out")[0] == 0
    result = Result.load("out")
    assert {(one["kind"], one["seconds"]) for one in result.media} == {("audio", 0.05)}
    assert {group["name"] for group in result.groups} == {*pitches}
    for group in result.groups:
        expected = frozen_inputs.whispers_distance(pitches[group["name"]], [(0, 5, 7, 9)] * 2)
        assert holds_truth(group, expected)


@pytest.mark.parametrize("as_used", [False, True])
def test_inspect_shows_each_sides_ids_and_defaults_and_writes_nothing(cli, as_used):
    export = third.export(SECOND, "export", "b", temperature=0.625)
    before = set(Path().rglob("*"))
    asked = f"candidate.path={export}", "prompt=a", "chat=true", f"as_used={as_used}"
    code, out, _ = cli("inspect", PAIR[0], *asked)
    ids = " ".join(map(str, CHATS["short"]))
    assert (code, ids in out, "0.625" in out) == (0, True, True)
    assert (f"{ids} 3" in out) == as_used
    assert set(Path().rglob("*")) == before
    assert cli("inspect", PAIR[0], "candidate.path=./nowhere")[0] == 2


def test_the_exit_codes_of_a_gate_on_groups(cli):
    worst = max(truth(ids) for ids in third.IDS.values())
    asked = f"prompts={PROMPTS}", "group_field=kind", "group_epsilon=0.1", "epsilon=0.3"
    codes = [cli(*PAIR, *asked, f"max_group_tv={x}")[0] for x in (0.99, 0.01, worst)]
    assert codes == [0, 3, 4]


def test_layers_exits_as_the_candidate_deserves(cli):
    command = "layers", *PAIR, f"prompts={PROMPTS}", "epsilon=0.3"
    code, out, _ = cli(*command, f"max_tv={truth() / 2}", "output=blocks")
    keep = Result.load("blocks").keep
    assert (code, "model.layers.0" in out) == (3, True)
    assert holds_truth(keep, truth(candidate=third.with_parts(SECOND, FIRST, keep["names"])))


def test_the_exit_codes_of_a_file_of_outputs(cli):
    third.write("o.jsonl", third.rows(50))
    command = PAIR[0], "candidate.path=o.jsonl", "delta=1e-6"
    assert [cli(*command, f"max_tv={x}")[0] for x in (0.01, truth())] == [3, 4]
    Path("o.jsonl").write_text('{"prompt": "a", "token_ids": [2], "logprobs": [-1, -1]}\n')
    assert cli(*command)[0] == 2


class TestScores:
    def test_named_columns_and_the_exit_codes(self, cli):
        rows = [{"p": p, "q": q, "m": [1] * len(p)} for p, q in zip(*columns(400), strict=True)]
        files = third.write("a.jsonl", rows[:100]), third.write("b.jsonl", rows[100:])
        command = "scores", *files, "drawn=p", "other=q", "length=2", "epsilon=0.1", "delta=1e-6"
        limits = 0.99, 0.01, truth()
        codes = [cli(*command, "mask=m", f"max_tv={x}", "output=out")[0] for x in limits]
        assert codes == [0, 3, 4]
        assert Result.load("out").sequences == 400
        assert Path("out/report.html").exists()
        assert cli(*command, "mask=missing")[0] == 2

    @pytest.mark.parametrize(
        ("file", "names"),
        [
            ("s.jsonl", "drawn other mask"),
            ("s.npz", "rollout_log_probs old_log_probs response_mask"),
            ("s.npz", "rollout_log_probs log_probs loss_masks"),
            ("s.safetensors", "sampling_per_token_logps old_per_token_logps completion_mask"),
            ("s.pt", "rollout_logprobs action_log_probs loss_mask"),
            ("s.pt", "drawn other tool_mask"),
        ],
    )
    def test_columns_are_found_by_their_usual_names(self, cli, file, names):
        drawn, other = (np.array([[*row, -7.0][:2] for row in rows]) for rows in columns(400))
        arrays = dict(zip(names.split(), (drawn, other, (drawn != -7) * 1), strict=True))
        match Path(file).suffix:
            case ".jsonl":
                third.write(file, [{name: x.tolist() for name, x in arrays.items()}])
            case ".npz":
                np.savez(file, **arrays)
            case ".safetensors":
                save_file(arrays, file)
            case ".pt":
                torch.save({name: torch.tensor(x) for name, x in arrays.items()}, file)
        assert cli("scores", file, "delta=1e-6", "output=out")[0] == 0
        result = Result.load("out")
        assert covers(result.low, result.high, truth())
        assert result.score_figures["kl"] == pytest.approx((drawn - other)[drawn != -7].mean())
