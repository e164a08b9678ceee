import csv
import errno
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from transformers import AutoModelForCausalLM

from arcompare import Result
from arcompare.cli import HELP
from arcompare.estimators import choice
from arcompare.settings import schema
from arcompare.system.files import shipped
from tests import tiny, truth


@pytest.fixture
def pair(folders):
    return f"reference.path={folders[0]}", f"candidate.path={folders[1]}", "length=3"


@pytest.mark.parametrize("flag", ["--config-dir", "--config-path"])
def test_a_users_config_yaml_is_not_shadowed_and_keeps_the_groups(cli, tmp_path, flag):
    (tmp_path / "common.yaml").write_text("seed: 41")
    (tmp_path / "config.yaml").write_text("defaults: [common]\nlength: 7")
    code, out, _ = cli(flag, tmp_path, "--cfg", "job", "candidate=vllm", "candidate.url=http://a")
    assert code == 0
    assert all(line in out for line in ("seed: 41", "length: 7", "kind: vllm"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["epsilom=0.1"], "did you mean epsilon"),
        (["+typo=3"], "typo is not a setting"),
        (["epsilon=1.5"], "epsilon must be"),
        (["epsilon=nan"], "epsilon must be"),
        (["length=abc"], "length"),
        (["seed=1,2"], "add -m"),
        (["estimator=best"], "one of auto"),
        (["candidate=other"], "candidate.path"),
        (["candidate.api_key=secret"], "api_key_env"),
        (["candidate.path=./missing"], "no such file or folder: ./missing"),
        (["candidate.path=missing"], "no such folder"),
        (["candidate.path=."], "no config.json"),
        (["candidate.path=bundled:made-a"], "cannot be compared"),
        (["prompts=missing.txt"], "no such file"),
        (["length=300"], "context of 256"),
        (["--config-name", "made", "length=65"], "64 variables"),
        (["base", "tuned"], "name a model as reference.path=FOLDER"),
        (["candidate.path=one,two"], "add -m"),
        (["candidate.path=http://localhost:1/v1"], "type candidate=openai"),
        (["--config-name", "nope"], "there are config, distillation, made"),
        (["missing.yaml"], "cannot read"),
        (["prompt=Hello", "world"], "quotes"),
        (["--nope"], "--help"),
        (["--reference", "base"], "no dashes, as in reference.path=FOLDER"),
    ],
)
def test_bad_input_gets_one_line_before_any_weights_load(cli, monkeypatch, arguments, message):
    monkeypatch.setattr(AutoModelForCausalLM, "from_pretrained", None)
    code, out, err = cli(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(Path().iterdir())


def test_help_names_every_setting_and_imports_nothing_heavy():
    script = "import sys, arcompare.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "arcompare.cli" in loaded
    assert not {"torch", "numpy", "hydra", "matplotlib", "ray"} & set(loaded.split())
    keys = {*schema.TOP_KEYS, *schema.SIDE_KEYS} - {"kind"}
    manual = (Path(__file__).parent.parent / "docs/reference/settings.md").read_text()
    assert keys <= set(re.findall(r"\w+", HELP)) & set(re.findall(r"`(\w+)`", manual))
    assert set(schema.ESTIMATORS) == {"auto", *choice.ESTIMATORS} - {"rows"}  # which a file brings


def test_a_run_writes_strict_json_and_a_config_that_repeats_it(cli, pair):
    code, out, err = cli(*pair, "candidate.top_k=3", "prompt=a ${b}, c", "output=out")
    record = json.loads(Path("out/result.json").read_text(), parse_constant=pytest.fail)
    assert code == 0
    assert f"{record['tv']:.3f}" in out
    assert "sequences" in err
    assert "\r" not in err  # no bar, since this is no terminal
    assert record["format"] == 4
    assert record["token_figures"]["kl_reference_candidate"]["max"] == "inf"
    assert cli("out/config.yaml", "output=again")[0] == 0
    first, again = Result.load("out"), Result.load("again")
    assert (first.tv, first.prompts, first.settings) == (again.tv, again.prompts, again.settings)


@pytest.mark.parametrize("name", ["config", "distillation", "made"])
def test_the_packaged_configs_run(cli, name):
    assert cli("--config-name", name, "epsilon=0.2")[0] == 0
    (folder,) = Path("outputs").glob("*/*")
    assert Result.load(folder).low > 0


def test_the_gate_sets_the_exit_code(cli, pair):
    distance = truth.lm_distance(tiny.model("llama", 0), tiny.model("llama", 1), [[0]], 3)
    thresholds = (min(distance + 0.15, 0.99), distance / 2, distance)
    assert [cli(*pair, f"max_tv={x}", "delta=1e-6")[0] for x in thresholds] == [0, 3, 4]


def test_a_sweep_loads_its_reference_once_and_ends_in_a_table(cli, pair, folders, monkeypatch):
    loads, load = [], AutoModelForCausalLM.from_pretrained
    monkeypatch.setattr(
        AutoModelForCausalLM, "from_pretrained", lambda x, **k: loads.append(x) or load(x, **k)
    )
    Path("=SUM(1)").symlink_to(folders[1])
    swept = f"candidate.path=={'SUM(1)'},{folders[0]}", "temperature=0.5,1", "prompt=a, b"
    code, out, _ = cli("-m", pair[0], "length=2", "estimator=exact", *swept, "output=sweep")
    assert (code, len(loads), len(out.splitlines())) == (0, 2, 7)
    rows = list(csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines()))
    expected = truth.lm_distance(tiny.model("llama", 0), tiny.model("llama", 1), [[0, 2, 4]], 2)
    assert [row["temperature"] for row in rows] == ["0.5", "1"] * 2
    assert [float(row["tv"]) for row in rows[1:]] == pytest.approx([expected, 0, 0], abs=1e-6)
    assert rows[0]["candidate.path"] == "'=SUM(1)"
    assert Path("sweep/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_gives_each_verdict_with_its_reason(cli, pair):
    _, out, _ = cli("-m", *pair, "estimator=exact", "max_tv=0.001,0.999", "output=sweep")
    rows = list(csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines()))
    assert [row["gate"] for row in rows] == ["failed", "passed"]
    assert all(f"max_tv={row['max_tv']}: {row['gate_because']}" in out for row in rows)


def test_a_bad_job_does_not_cost_the_rest_of_a_sweep(cli, pair):
    code, out, err = cli("-m", *pair[:2], "length=100,2", "output=sweep")
    assert "No result for length=100" in out
    assert (code, Result.load("sweep/1").converged) == (2, True)
    assert "context" in err


def test_a_demo_model_beside_ones_own_is_pointed_out(cli, pair):
    hint = "the candidate is the demo model bundled:tuned"
    own = f"reference.path={shipped('models') / 'base'}"
    assert cli(own, "length=1", "estimator=exact", "output=out")[0] == 0
    assert hint in Result.load("out").notices[0]
    assert hint not in cli("inspect", own, "candidate.path=bundled:tuned")[2]
    code, _, err = cli(pair[0])
    assert (code, "tokenizers split" in err, hint in err) == (2, True, True)


def test_a_prompt_that_names_a_file_gets_a_notice(cli, pair):
    Path("a.txt").write_text("b")
    assert "for that file, use prompts" in cli(*pair, "prompt=a.txt", "estimator=exact")[2]


def test_a_run_without_draws_shows_no_estimate(cli, pair):
    assert "unknown (0.000 to 1.000" in cli(*pair, "max_seconds=1e-9")[1]


@pytest.mark.parametrize(("stream", "buffering"), [("stdout", 1), ("stdout", -1), ("stderr", 1)])
def test_a_closed_pipe_leaves_the_exit_code_to_the_gate(cli, pair, monkeypatch, stream, buffering):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w", buffering) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, stream, pipe)
        assert cli(*pair, "estimator=exact", "max_tv=0.001")[0] == 3
        pipe.flush()  # as Python does when it exits


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_a_failure_that_says_where(cli, pair, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        code, _, err = cli("--cfg")
    assert (code, "cannot write to stdout: No space left" in err) == (1, True)

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(os, "fsync", no_space)
    code, _, err = cli(*pair, "output=out")
    assert (code, "cannot write to out: No space" in err, "None" in err) == (1, True, False)
