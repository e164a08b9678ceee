import json
import os
import pickle
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from safetensors.torch import save_file

from arcompare import Result, compare_scores
from arcompare.rows.score_files import read_scores
from arcompare.system.memory import FreeMemory
from tests.rows.common import mask_of, padded, two_columns

DRAWN, OTHER = two_columns(100)
RECORDS = [  # with a tool's turn
    {"rollout_log_probs": [*p, 0.0], "log_probs": [*q, -9.0], "loss_masks": [1] * len(p) + [0]}
    for p, q in zip(DRAWN, OTHER, strict=True)
]
ARRAYS = {
    "rollout_log_probs": padded(DRAWN, -1),
    "old_log_probs": padded(OTHER, -5),
    "response_mask": mask_of(DRAWN),
}


class Trap:
    """Makes a folder if it is unpickled."""

    def __init__(self, maker=os.makedirs):
        self.maker = maker

    def __reduce__(self):
        return self.maker, ("unpickled",)


def lines(path, records=RECORDS):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


def tensors(record):
    return {name: torch.tensor(values) for name, values in record.items()}


WRITERS = {
    "rows.jsonl": lines,
    "batch.json": lambda path: lines(path, [{name: x.tolist() for name, x in ARRAYS.items()}]),
    "rows.parquet": lambda path: pq.write_table(
        pa.Table.from_pylist([x | {"chat": [{"role": "user"}], "id": "a"} for x in RECORDS]), path
    ),
    "batch.npz": lambda path: np.savez_compressed(path, **ARRAYS, unread=np.array([Trap()])),
    "batch.safetensors": lambda path: save_file(tensors(ARRAYS), path),
    "batch.pt": lambda path: torch.save(tensors(ARRAYS), path),
    "slime.pt": lambda path: torch.save(
        {"samples": [tensors(x) | {"experts": np.zeros(2)} for x in RECORDS], "rank": range(2)},
        path,
    ),
    "older-slime.pt": lambda path: torch.save(
        {"rollout_data": {name: [tensors(x)[name] for x in RECORDS] for name in RECORDS[0]}}, path
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_what_the_arrays_do(cli, tmp_path, name, monkeypatch):
    saved = []
    monkeypatch.setattr(Result, "save", lambda result, folder: saved.append(result))
    WRITERS[name](tmp_path / name)
    assert cli("scores", name)[0] == 0
    expected = compare_scores(DRAWN, OTHER)
    assert (saved[0].tv, saved[0].high) == pytest.approx((expected.tv, expected.high), abs=1e-6)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_named(cli, tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-30])
    code, _, error = cli("scores", name)
    assert (code, error.count("\n")) == (2, 1)
    assert name in error


def test_the_gate_the_report_and_several_files(cli, tmp_path):
    renamed = [{"<b>p": p, "q": q, "odd_mask": []} for p, q in zip(DRAWN, OTHER, strict=True)]
    lines(tmp_path / "a.jsonl", renamed[:50])
    lines(tmp_path / "b.jsonl", renamed[50:])
    command = "scores", "a.jsonl", "b.jsonl", "drawn=<b>p", "other=q", "output=out"
    code, out, error = cli(*command, "max_tv=0.05")
    assert code == 3
    assert all(
        x in out for x in ("100 sequences", "k3_kl", "void if rows were picked", "Half-life")
    )
    assert "not used: odd_mask" in error
    assert "&lt;b&gt;p" in (tmp_path / "out/report.html").read_text()
    assert Result.load(tmp_path / "out").gate == "failed"


def test_a_failed_row_is_kept_as_unknown(cli, tmp_path):
    failed = [RECORDS[0] | {"status": "aborted"}, RECORDS[1] | {"rollout_log_probs": None}]
    lines(tmp_path / "a.jsonl", failed + RECORDS[2:])
    assert "2 of 100 rows" in cli("scores", "a.jsonl")[2]


def test_a_failed_row_of_a_batch_is_kept_as_unknown(tmp_path):
    batch = {"drawn": [[-1.0]] * 3, "other": [[-2.0]] * 3, "status": ["stop", "ABORT", "length"]}
    lines(tmp_path / "a.jsonl", [batch])
    rows, _ = read_scores([tmp_path / "a.jsonl"], None, None, None)
    assert [row.drawn for row in rows] == [[-1.0], None, [-1.0]]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"log_probs": [-1.0]}, "no field rollout_log_probs"),
        (RECORDS[0] | {"log_probs": "none"}, "log_probs must be a list of numbers"),
        (RECORDS[0] | {"log_probs": [-1.0] * 99}, "unequal shapes"),
        ([1, 2], "a row must be a record"),
    ],
)
def test_a_malformed_row_is_named_by_its_line(cli, tmp_path, row, cause):
    lines(tmp_path / "a.jsonl", [*RECORDS[:6], row])
    code, _, error = cli("scores", "a.jsonl")
    assert code == 2
    assert f"a.jsonl, line 7: {cause}" in error


@pytest.mark.parametrize(
    "write",
    [
        lambda path: torch.save({"drawn": Trap(), "other": Trap()}, path),
        lambda path: torch.save({"drawn": Trap(os.mkdir), "other": []}, path),
        lambda path: path.write_bytes(pickle.dumps(Trap())),
    ],
)
def test_no_pickled_code_runs(cli, tmp_path, write):
    write(tmp_path / "a.pt")
    assert cli("scores", "a.pt")[0] == 2
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "name a file"),
        (["none.npz"], "no such file"),
        (["a.jsonl", "seed=1"], "seed is not a setting of scores"),
        (["a.jsonl", "delta=2"], "delta must be"),
        (["a.jsonl", "other=rollout_log_probs"], "are both"),
        (["rollouts.pt"], "--save-debug-train-data"),
    ],
)
def test_bad_commands(cli, tmp_path, words, cause):
    lines(tmp_path / "a.jsonl")
    sample = {"rollout_log_probs": [-1.0], "response_length": 1, "status": "completed"}
    torch.save({"samples": [sample]}, tmp_path / "rollouts.pt")
    code, _, error = cli("scores", *words)
    assert code == 2
    assert cause in error


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ((10**6, 10**6), "claims the shape [1000000, 1000000], which is more than it holds"),
        ((10**30, 1), "more than it holds"),
        ((10**12, 0), "every row of drawn is empty"),
    ],
)
def test_an_array_s_header_is_not_taken_at_its_word(cli, shape, cause):
    with zipfile.ZipFile("a.npz", "w") as archive:
        for name in ("drawn", "other"):
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f4", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
    code, _, error = cli("scores", "a.npz")
    assert (code, cause in error) == (2, True)


def test_an_array_that_unpacks_past_the_free_memory_is_refused(cli, monkeypatch):
    monkeypatch.setattr("arcompare.rows.score_files.host_memory", lambda: FreeMemory(10**6, 0))
    np.savez_compressed("a.npz", **dict.fromkeys(("drawn", "other"), np.zeros((500, 500))))
    code, _, error = cli("scores", "a.npz")
    assert (code, "it takes 2.0 MB, and 1.0 MB of memory is free" in error) == (2, True)
