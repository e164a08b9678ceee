"""Every setting, flag and exit code of the first release. None of these cases may change."""

import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests import tiny, truth
from tests.fake_server import FakeServer
from tests.release.test_stored import STORED

POLICY = {"temperature": 0.5, "top_k": 3, "top_p": 0.9, "min_p": 0.1}
BOTH = POLICY | {"system": "Be brief", "access": "samples"}
TOP = BOTH | {
    **{"prompt": "Hi", "prompts": "p.txt", "prompt_field": "q", "prompt_encoding": "cp1251"},
    **{"chat": True, "template": "candidate", "length": 7, "stop": [2, "x"]},
    **{"estimator": "sandwich", "epsilon": 0.25, "delta": 0.1, "seed": 5, "max_tv": 0.5},
    **{"max_sequences": 9, "max_queries": 99, "max_seconds": 2.5, "output": "out"},
    **{"progress": False, "batch_size": 4, "memory_gb": 1.5, "workers": 2},
    **{"ray_address": "auto", "gpus_per_worker": 0.5},
}
LOCAL = BOTH | {
    **{"path": "m", "adapter": "a", "revision": "v1", "gguf_file": "m.gguf", "tokenizer": "t"},
    **{"dtype": "bfloat16", "device": "cuda:1", "trust_remote_code": True, "trust_pickle": True},
}
SERVED = {"url": "http://127.0.0.1:1", "model": "m", "api_key_env": "PATH"}
SERVED |= {"concurrency": 2, "timeout": 1.5, "retries": 0}
CHOICES = {
    "estimator": "auto ratio distestimate sandwich exact histogram",
    "access": "auto samples",
    "template": "auto reference candidate",
    "stop": "auto none",
    "reference.dtype": "auto stored float32 float16 bfloat16",
    "reference.device": "auto cpu mps cuda cuda:0",
}


def override(key, value):
    return f"{key}={value if isinstance(value, str) else json.dumps(value)}"


@pytest.fixture
def pair(folders):
    return f"reference.path={folders[0]}", f"candidate.path={folders[1]}", "length=2"


@pytest.mark.parametrize("left_out", ["prompt", "prompts"])
def test_every_setting_is_taken_as_an_override_and_from_a_file(shown, left_out):
    values = {key: value for key, value in TOP.items() if key != left_out}
    Path("mine.yaml").write_text(yaml.dump(values))
    for got in (shown(*map(override, values, values.values())), shown("mine.yaml")):
        assert values.items() <= got.items()


@pytest.mark.parametrize("side", ["reference", "candidate"])
@pytest.mark.parametrize(
    ("kind", "own"), [("local", LOCAL), ("vllm", SERVED), ("llamacpp", SERVED)]
)
def test_every_setting_of_a_side_is_taken(shown, side, kind, own):
    Path("mine.yaml").write_text(yaml.dump({side: own | {"kind": kind}}))
    overrides = [f"{side}={kind}", *(override(f"{side}.{key}", x) for key, x in own.items())]
    for got in (shown(*overrides), shown("mine.yaml")):
        assert (own | {"kind": kind}).items() <= got[side].items()


@pytest.mark.parametrize("key", CHOICES)
def test_every_named_value_is_taken(shown, key):
    for value in CHOICES[key].split():
        got = shown(f"{key}={value}")
        assert (got["reference"] if "." in key else got)[key.split(".")[-1]] == value


def test_the_defaults_stay(shown):
    """A stored config spells out every default but the few that its run changed."""
    stored, got = yaml.safe_load((STORED / "ratio/config.yaml").read_text()), shown()
    stored["candidate"]["path"] = "bundled:tuned"
    for side in ("reference", "candidate"):
        assert stored.pop(side).items() <= got[side].items()
    changed = {key for key, value in stored.items() if got[key] != value}
    assert changed == {"prompt", "length", "top_k", "epsilon", "max_sequences"}


@pytest.mark.parametrize("folder_flag", ["-cd", "--config-dir", "-cp", "--config-path"])
@pytest.mark.parametrize("name_flag", ["-cn", "--config-name"])
def test_configs_are_chosen_by_every_flag(shown, name_flag, folder_flag):
    Path("own.yaml").write_text("defaults: [made]\nseed: 9")
    got = shown(folder_flag, ".", name_flag, "own", "job")
    assert (got["seed"], got["candidate"]["path"]) == (9, "bundled:made-b")
    assert shown(name_flag, "distillation")["candidate"]["path"] == "bundled:student"


@pytest.mark.parametrize("flag", ["-m", "--multirun"])
def test_a_sweep_leaves_its_folders_table_and_plot(cli, pair, flag):
    assert cli(flag, *pair, "estimator=exact", "top_k=2,1", "output=out")[0] == 0
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    columns = "top_k tv low high converged gate estimator length sequences seconds kl_per_token"
    assert list(rows[0])[:13] == [*columns.split(), "top1_agreement", "folder"]
    assert [(row["top_k"], row["folder"]) for row in rows] == [("2", "0"), ("1", "1")]
    assert json.loads(Path("out/1/result.json").read_text())["tv"] == float(rows[1]["tv"])
    assert Path("out/sweep.png").exists()


@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_both_ways_to_start_it_give_help(flag):
    for command in (
        [sys.executable, "-m", "arcompare"],
        [Path(sys.executable).parent / "arcompare"],
    ):
        assert b"exit codes" in subprocess.run([*command, flag], capture_output=True).stdout


def test_the_exit_codes_of_a_gate_and_of_bad_input(cli, pair):
    distance = truth.lm_distance(tiny.model("llama", 0), tiny.model("llama", 1), [[0]], 2)
    gates = [f"max_tv={x}" for x in (0.99, distance / 2, distance)]
    codes = [cli(*pair, "delta=1e-6", last)[0] for last in ("seed=1", "seed=-1", *gates)]
    assert codes == [0, 2, 0, 3, 4]


@pytest.mark.parametrize("code", [1, 130])
def test_the_exit_codes_of_a_failed_server_and_of_ctrl_c(cli, pair, code):
    def fault(request):
        if request == 40 and code == 130:
            signal.raise_signal(signal.SIGINT)
        return 400 if request > 40 else None

    with FakeServer(tiny.model("llama", 1)) as server:
        server.fault = fault
        served = "candidate=vllm", f"candidate.url={server.url}"
        assert cli(pair[0], *served, "length=2", "output=out")[0] == code
    assert not json.loads(Path("out/result.json").read_text())["converged"]
