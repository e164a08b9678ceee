"""Unfinished runs of format 3, on the models of format 2. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest

from arcompare import Result
from tests.release import frozen
from tests.release.test_stored import holds


@pytest.mark.parametrize("name", ["groups", "layers"])
def test_a_run_opens_whole_and_goes_on(name, cli):
    shutil.copytree(frozen.STORED.with_name("format-3"), ".", dirs_exist_ok=True)
    shutil.copytree(frozen.STORED / "models", "models")
    record = json.loads(Path(name, "result.json").read_text())
    del record["format"]
    assert holds(vars(Result.load(name)), record)
    draws = Path(name, "journal.bin").read_bytes().partition(b"\n")[2]
    code, _, err = cli(f"{name}/config.yaml", f"output={name}", "max_sequences=1e6")
    assert (code, "going on from" in err) == (0, True)
    assert draws in Path(name, "journal.bin").read_bytes()
    result = Result.load(name)
    assert (record["converged"], result.converged) == (False, True)
    expected = frozen.distance(frozen.FIRST, frozen.SECOND, [(0, 2), (0, 3, 3)], 3)
    assert frozen.covers(result.low, result.high, expected)
    assert len(getattr(result, name)) == len(record[name])
