"""Every setting, flag, file and exit code that the second release added. None may change."""

import csv
import json
import signal
from importlib import metadata
from pathlib import Path

import pytest
import yaml

from arcompare import Result
from tests.release import frozen
from tests.release.frozen import FIRST, SECOND, STORED
from tests.release.test_command_line import override

TOP = {
    **{"unit": "bytes", "texts": "t.txt", "text_field": "body", "text_window": 9},
    **{"behaviour_epsilon": 0.25, "max_shift": 0.5, "sequences": 7, "check_memory": False},
}
MAPPINGS = {
    "behaviours": {"stop": "[.]", "json": "bundled:json"},
    "chat_template_kwargs": {"enable_thinking": False, "effort": "low"},
}
ENDPOINT = {"url": "http://127.0.0.1:1/v1", "model": "m", "api_key_env": "PATH", "tokenizer": "t"}
ENDPOINT |= {"concurrency": 2, "timeout": 1.5, "retries": 0, "temperature": 0.5, "system": "Hi"}
CHOICES = {
    "unit": "auto tokens bytes",
    "reference.device_map": "auto balanced balanced_low_0 sequential",
    "candidate.device_map": "auto",
}
PAIR = f"reference.path={FIRST}", f"candidate.path={SECOND}", "length=2", "delta=1e-6"


def test_every_setting_is_taken_as_an_override_and_from_a_file(shown):
    entries = {f"{key}.{name}": x for key, own in MAPPINGS.items() for name, x in own.items()}
    Path("mine.yaml").write_text(yaml.dump(TOP | MAPPINGS))
    for got in (shown(*(override(*x) for x in (TOP | entries).items())), shown("mine.yaml")):
        assert (TOP | MAPPINGS).items() <= got.items()


@pytest.mark.parametrize("side", ["reference", "candidate"])
def test_every_setting_of_an_endpoint_is_taken(shown, side):
    own = ENDPOINT | {"kind": "openai"}
    Path("mine.yaml").write_text(yaml.dump({side: own}))
    overrides = [f"{side}=openai", *(override(f"{side}.{key}", x) for key, x in ENDPOINT.items())]
    for got in (shown(*overrides), shown("mine.yaml")):
        assert own.items() <= got[side].items()


@pytest.mark.parametrize("key", CHOICES)
def test_every_named_value_is_taken(shown, key):
    *side, name = key.split(".")
    for value in CHOICES[key].split():
        got = shown(f"{key}={value}")
        assert (got[side[0]] if side else got)[name] == value


@pytest.mark.parametrize("form", ["{}", "[{}]"])
def test_the_bundled_behaviours_are_listed_by_name(shown, form):
    names = ["refuses", "stops", "repeats", "json"]
    got = shown("behaviours=" + form.format(",".join(names)))
    assert got["behaviours"] == {name: f"bundled:{name}" for name in names}


def test_the_defaults_stay(shown):
    """A stored config spells out every default but the few that its run changed."""
    stored, got = yaml.safe_load((STORED / "bytes/config.yaml").read_text()), shown()
    for side, path in (("reference", "bundled:base"), ("candidate", "bundled:tuned")):
        assert (stored.pop(side) | {"path": path}).items() <= got[side].items()
    changed = {key for key, value in stored.items() if got[key] != value}
    assert changed == {"prompt", "length", "epsilon", "delta", "max_sequences"}


def test_the_packaged_distillation_stays_and_takes_the_student_with_its_own_tokenizer(cli, shown):
    got = shown("-cn", "distillation")
    assert (got["reference"]["path"], got["length"]) == ("bundled:base", 16)
    spm = "candidate.path=bundled:student-spm", "length=2", "max_sequences=4", "output=out"
    assert cli("-cn", "distillation", *spm)[0] == 0
    assert Result.load("out").unit == "bytes"


def test_the_version_is_printed(cli, capsys):
    with pytest.raises(SystemExit) as ending:
        cli("--version")
    assert ending.value.code == 0
    assert metadata.version("arcompare") in capsys.readouterr().out


def test_record_leaves_its_files_and_they_serve_as_either_side(cli):
    Path("t.jsonl").write_text('{"body": "abcabbac", "other": "cc"}\n')
    texts = "texts=t.jsonl", "text_field=body", "text_window=4"
    assert cli("record", PAIR[0], "length=2", "sequences=300", *texts, "output=rec")[0] == 0
    files = "recording.json journal.bin prompts.json tokenizer texts.safetensors run.json"
    assert {*files.split(), "config.yaml"} <= {file.name for file in Path("rec").iterdir()}
    assert json.loads(Path("rec/recording.json").read_text())["sequences"] == 300
    for side, other in (("reference", "candidate"), ("candidate", "reference")):
        sides = f"{side}.path=rec", f"{other}.path={SECOND}"
        assert cli(*sides, "delta=1e-6", f"output={side}")[0] == 0
        result = Result.load(side)
        assert frozen.covers(result.low, result.high, frozen.distance(FIRST, SECOND, [(0,)], 2))
        assert result.text_figures[f"kl_{side}_{other}"]["tokens"] == 8


def test_the_exit_codes_of_record(cli, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    def ctrl_c(descriptor):
        signal.raise_signal(signal.SIGINT)

    command = "record", PAIR[0], "length=2", "batch_size=4", "output=rec"
    assert cli(*command, "sequences=4")[0] == 0
    assert cli(*command, "sequences=0")[0] == 2
    for fault, code in ((ctrl_c, 130), (full_disk, 1)):
        monkeypatch.setattr("os.fsync", fault)
        assert cli(*command, "sequences=100")[0] == code


def test_the_exit_codes_of_a_gate_on_behaviours(cli):
    shift = abs(frozen.next_probs(SECOND, (0,)) - frozen.next_probs(FIRST, (0,)))[1:]
    pattern = ["^$", "^a", "^b", "^c"][shift.argmax()]
    asked = f"behaviours.opens={pattern}", f"behaviour_epsilon={shift.max() / 3}", "epsilon=0.3"
    codes = [cli(*PAIR, *asked, f"max_shift={x}")[0] for x in (0.99, 0.01, shift.max())]
    assert codes == [0, 3, 4]


def test_a_sweep_has_the_new_columns(cli):
    asked = "estimator=exact", "behaviours=stops", "texts=t.txt", "output=out"
    Path("t.txt").write_text("abcabbac")
    assert cli("-m", *PAIR, *asked, "top_k=2,3")[0] == 0
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    columns = "half_life half_life_low half_life_high unit text_kl_per_token"
    assert {*columns.split(), "shift_stops", "shift_stops_low", "shift_stops_high"} <= {*rows[0]}
    assert float(rows[1]["shift_stops"]) == Result.load("out/1").behaviours[0]["shift"]


def test_the_files_and_exit_codes_of_a_run_with_an_endpoint(cli):
    with frozen.Endpoint() as endpoint:
        served = "candidate=openai", f"candidate.url={endpoint.url}", "candidate.retries=0"
        command = PAIR[0], *served, "prompt=a", "length=2", "max_sequences=100", "output=out"
        assert cli(*command)[0] == 2  # it takes chats only
        endpoint.fails_after = 40
        assert cli(*command, "chat=true")[0] == 1
        endpoint.fails_after = None
        assert cli(*command, "chat=true")[0] == 0
    files = {"replies.bin", "journal.bin", "run.json", "config.yaml", "result.json", "report.html"}
    assert files <= {file.name for file in Path("out").iterdir()}
