import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from arcompare import InputError, Result, compare, record
from tests import truth
from tests.support import toy_chat
from tests.support import toy_files as toy

PROMPTS = "a" * 40 + "b" * 40 + "c" * 40
ROWS = toy.rows(toy.OTHER, PROMPTS, 4)
FEW = ROWS[::6]
TRUTH = toy.distance(toy.LOCAL, toy.OTHER, PROMPTS, 4)


@pytest.fixture
def run(tmp_path):
    def run(rows, requests=None, **settings):
        if requests:
            settings["prompts"] = toy.write(tmp_path / "requests.jsonl", requests)
        return compare(toy.local(), toy.write(tmp_path / "rows.jsonl", rows), **settings)

    return run


def bounds(result):
    return pytest.approx((result.tv, result.low, result.high), abs=1e-5)


def mean_by_hand(rows, length=4):
    """Of max(0, 1 − R)."""
    values = []
    for row in rows:
        path = [toy.IDS[row["prompt"]], *row["token_ids"][:length]]
        local = toy.LOCAL.table[path[:-1], path[1:]].prod()
        values.append(max(0, 1 - local / np.exp(sum(row["logprobs"][:length]))))
    return np.mean(values)


def test_scores_give_both_bounds_and_the_curve_on_either_side(run, tmp_path):
    result = run(ROWS, delta=1e-4)
    assert (result.estimator, result.length, result.prompt_count) == ("rows", 4, 3)
    assert [x["tv"] for x in result.curve] == pytest.approx(
        [mean_by_hand(ROWS, t) for t in range(1, 5)], abs=1e-5
    )
    assert truth.covers(result, TRUTH)
    assert result.half_life["low"] > 1
    assert {example["favours"] for example in result.examples} == {"reference", "candidate"}
    assert "more rows like these 120 would reach ±0.02" in result.notices[-1]
    assert "void if rows were picked" in str(result)
    swapped = compare(tmp_path / "rows.jsonl", toy.local(), delta=1e-4)
    assert (swapped.tv, swapped.low, swapped.high) == bounds(result)


def as_csv(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def hiding_the_stop(rows):
    """Its score stays."""
    return [row | {"token_ids": [x for x in row["token_ids"] if x != toy.STOP]} for row in rows]


FORMS = {
    "rows.csv": as_csv,
    "rows.parquet": lambda path, rows: pq.write_table(pa.Table.from_pylist(rows), path),
    "rows.json": lambda path, rows: path.write_text(json.dumps({"rows": rows})),
    "bare.jsonl": lambda path, rows: toy.write(
        path, toy.without(rows, "output", "finish_reason", "max_tokens")
    ),
    "words.jsonl": lambda path, rows: toy.write(
        path, ({name.replace("_", " ").title(): x for name, x in row.items()} for row in rows)
    ),
    "hidden-stop.jsonl": lambda path, rows: toy.write(path, hiding_the_stop(rows)),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_answer(tmp_path, name):
    FORMS[name](tmp_path / name, FEW)
    assert compare(toy.local(), tmp_path / name).tv == pytest.approx(mean_by_hand(FEW), abs=1e-5)


def test_length_may_be_shorter_where_the_tokens_are_known(run):
    assert run(FEW, length=2).tv == pytest.approx(mean_by_hand(FEW, 2), abs=1e-5)


def cut_short(row):
    return (
        row
        | {"output": row["output"][:1], "finish_reason": "length"}
        | {name: row[name][:1] for name in ("token_ids", "logprobs")}
    )


LOSSES = {
    "filtered": lambda row: row | {"finish_reason": "content_filter"},
    "failed": lambda row: {"prompt": row["prompt"], "error": "timeout"},
    "no output": lambda row: {"prompt": row["prompt"], "output": None},
    "cut short": cut_short,
    "no scores": lambda row: row | {"logprobs": None},
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_lost_row_widens_the_interval_and_is_never_dropped(run, loss):
    """The rows that are lost are those that differ most, so the rest alone would pass the gate."""
    lost = [mean_by_hand([row]) > 0.3 and len(row["token_ids"]) > 1 for row in ROWS]
    rows = [LOSSES[loss](row) if gone else row for row, gone in zip(ROWS, lost, strict=True)]
    result = run(rows, max_tv=0.2, delta=1e-4)
    assert (result.sequences, result.gate) == (120, "undecided")
    assert truth.covers(result, TRUTH)
    assert f"{sum(lost)} of 120 rows" in result.notices[0]


def test_no_gate_passes_on_too_few_rows(run):
    few = run(toy.rows(toy.NEAR, "abc" * 50, 2), max_tv=0.1)
    assert (few.gate, few.stopped, few.high < 0.1) == ("undecided", "untested", True)
    assert "about 850 more rows" in few.notices[0]


@pytest.mark.real
def test_a_large_file_is_not_finished_once_the_gate_is_decided(run):
    many = run(toy.rows(toy.NEAR, "abc" * 1400, 2), max_tv=0.1)
    assert (many.gate, many.sequences) == ("passed", 1050)
    assert run(toy.rows(toy.PEAKED, PROMPTS * 8, 4), max_tv=0.1).sequences == 60


def test_a_subset_is_random_and_a_run_goes_on(run, tmp_path, monkeypatch):
    """The file's first rows alone would show no difference."""
    monkeypatch.setattr(Result, "save", lambda *_: None)
    prompts = "a" * 100 + "c" * 100
    rows, settings = toy.rows(toy.LOPSIDED, prompts, 1), {"output": tmp_path / "out", "delta": 1e-4}
    part = run(rows, max_sequences=100, **settings)
    assert (part.sequences, part.stopped) == (100, "max_sequences")
    assert 0 < part.low < toy.distance(toy.LOCAL, toy.LOPSIDED, prompts, 1) < part.high
    whole = run(rows, **settings)
    assert (whole.tv, whole.low, whole.high) == bounds(run(rows, delta=1e-4))
    with pytest.raises(InputError, match="another run"):
        run([rows[0] | {"logprobs": [-0.7]}, *rows[1:]], **settings)


def scored_by(chain, rows):
    def scores(row):
        path = [toy.IDS[row["prompt"]], *row["token_ids"]]
        return np.log(chain.table[path[:-1], path[1:]]).tolist()

    return [row | {"logprobs": scores(row)} for row in rows]


def test_scores_from_before_a_hidden_policy_are_refused(run):
    """They equal the local model's, so by them the distance would be 0."""
    with pytest.raises(InputError, match="file does not draw as it scores"):
        run(scored_by(toy.LOCAL, toy.rows(toy.PEAKED, PROMPTS, 4)))


def test_shifted_scores_are_refused(run):
    rows = toy.rows(toy.LOCAL, PROMPTS * 2, 12)
    with pytest.raises(InputError, match="shifted by one token"):
        run([row | {"logprobs": row["logprobs"][1:] + row["logprobs"][:1]} for row in rows])


@pytest.mark.parametrize(
    "gone", [("token_ids", "logprobs"), ("output", "logprobs"), ("token_ids",)]
)
def test_text_alone_gives_a_lower_bound(run, gone):
    result = run(toy.without(toy.rows(toy.PEAKED, PROMPTS, 4), *gone), delta=1e-3)
    assert (result.estimator, result.lower_only, result.high) == ("judge", True, 1)
    assert 0 < result.low < toy.distance(toy.LOCAL, toy.PEAKED, PROMPTS, 4)
    assert "void if rows were picked" in str(result)


def test_text_of_the_same_law_shows_nothing_and_passes_no_gate(run):
    rows = toy.without(toy.rows(toy.LOCAL, PROMPTS, 4), "token_ids", "logprobs", "max_tokens")
    result = run(rows, max_tv=0.5, delta=1e-4)
    assert (result.low, result.gate, result.length) == (0, "undecided", 4)
    assert "length=4 is taken from the texts" in result.notices[0]


@pytest.mark.parametrize(("gone", "length"), [((), 4), (("output",), 2), (("token_ids",), 4)])
def test_a_greedy_file_gives_both_bounds(run, gone, length):
    """Only after c do the two chains' likeliest tokens differ."""
    rows = [
        row | {"temperature": 0, "seed": 1} for row in toy.rows(toy.greedy(toy.PEAKED), PROMPTS, 4)
    ]
    result = run(toy.without(rows, *gone), length=length)
    assert (result.estimator, result.tv) == ("greedy", pytest.approx(1 / 3))
    assert 0.2 < result.low < result.high < 0.5


def test_in_bytes_the_engines_tokens_do_not_matter(run):
    rows = [
        x | {"token_ids": [99], "logprobs": None}
        for x in toy.rows(toy.greedy(toy.PEAKED), PROMPTS, 4)
    ]
    result = run(rows, unit="bytes", length=3, temperature=0)
    assert (result.unit, result.tv) == ("bytes", pytest.approx(1 / 3))


def test_one_short_row_does_not_set_the_length(run):
    stopped = [row for row in toy.without(ROWS, "max_tokens") if row["finish_reason"] == "stop"]
    assert run([*stopped, cut_short(FIRST)]).length == 4


def in_groups(rows):
    return [row | {"kind": "first" if row["prompt"] == "a" else "rest"} for row in rows]


def test_each_group_is_measured_on_its_own_rows(run):
    groups = run(in_groups(ROWS), group_field="kind").groups
    assert [(x["name"], x["sequences"]) for x in groups] == [("first", 40), ("rest", 80)]
    expected = [mean_by_hand(ROWS[:40]), mean_by_hand(ROWS[40:])]
    assert [x["tv"] for x in groups] == pytest.approx(expected, abs=1e-5)
    greedy = in_groups(toy.rows(toy.greedy(toy.PEAKED), PROMPTS, 4))
    groups = run(greedy, group_field="kind", temperature=0).groups
    assert [x["tv"] for x in groups] == pytest.approx([0, 0.5], abs=0.01)


def test_a_local_model_as_used_keeps_its_own_policy(run):
    rows = [row | {"temperature": 0.5} for row in FEW]
    result = run(rows, as_used=True, stop=[toy.STOP])
    assert result.tv == pytest.approx(mean_by_hand(FEW), abs=1e-5)


def test_the_policy_is_the_files_and_else_the_users(run):
    squares = toy.LOCAL.table[2:5, 1:] ** 2
    rows = toy.rows(toy.chain(*squares / squares.sum(1, keepdims=True)), PROMPTS[::4], 4)
    says = [row | {"temperature": 0.5} for row in rows]
    assert run(says).tv < 1e-5
    assert run(rows, temperature=0.5).tv < 1e-5
    assert run(rows).tv == pytest.approx(mean_by_hand(rows), abs=1e-5)


def batch(style="vllm", **body):
    engine = toy_chat.Chat(toy.OTHER, style, toy.TOKENS)
    return toy.batch(engine, PROMPTS[::4], max_tokens=4, **body)


@pytest.mark.parametrize(("style", "body"), [("vllm", {"n": 4}), ("llamacpp", {}), ("openai", {})])
def test_a_batchs_results_are_joined_to_their_requests(run, style, body):
    requests, results = batch(style, **body)
    results[0] |= {"response": None, "error": {"code": "batch_expired"}}
    results[1]["response"] |= {"status_code": 500, "body": None}
    result = run(results[:-1], requests, delta=1e-4)
    assert (result.sequences, result.length) == (30 * body.get("n", 1), 4)
    assert truth.covers(result, TRUTH)
    if style != "openai":  # which hides the stop token's score
        assert result.notices[0].startswith(f"{3 * body.get('n', 1)} of")


def test_completions_are_read_as_chats_are(run):
    def columns(row):
        tokens = [[*toy.TOKENS][token] for token in row["token_ids"]]
        scores = {"tokens": tokens, "token_logprobs": row["logprobs"]}
        return {"text": row["output"], "logprobs": scores, "finish_reason": row["finish_reason"]}

    requests = [
        {"custom_id": i, "body": {"prompt": row["prompt"], "max_tokens": 4, "logprobs": 0}}
        for i, row in enumerate(FEW)
    ]
    results = [{"custom_id": i, "response": {"choices": [columns(x)]}} for i, x in enumerate(FEW)]
    assert run(results, requests).tv == pytest.approx(mean_by_hand(FEW), abs=1e-5)


FIRST = {"prompt": "a", "output": "ab", "token_ids": [2, 3], "logprobs": [-0.7, -1.2]}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a", "a row must be a record"),
        ({"prompt": "a"}, "a row needs its output"),
        ({"output": "a"}, "no field"),
        (FIRST | {"output": [2]}, "output must be text"),
        (FIRST | {"token_ids": [2.5, 3]}, "token_ids must be a list of whole numbers"),
        (FIRST | {"token_ids": [2, 99]}, "the local model has no token 99"),
        (FIRST | {"logprobs": [-1.0]}, "2 token_ids and 1 logprobs"),
        (FIRST | {"logprobs": [0.5, 0.3]}, "logprobs has 0.5: these look like probabilities"),
        (FIRST | {"logprobs": [float("nan"), -1]}, "logprobs has NaN"),
        (FIRST | {"finish_reason": "done?"}, "finish_reason must be stop, length or error"),
        (FIRST | {"sampling_params": {"top_p": 2}}, "top_p cannot be 2"),
        (FIRST | {"temperature": "hot"}, "temperature cannot be 'hot'"),
        (FIRST | {"temperature": 0.5}, "temperature is 0.5, but not set in .*line 1"),
    ],
)
def test_a_malformed_row_is_named_by_its_line(run, row, cause):
    with pytest.raises(InputError, match=f"rows.jsonl, line 3: {cause}"):
        run([FIRST, FIRST, row])


TEXT = toy.without(FEW, "token_ids", "logprobs")


@pytest.mark.parametrize(
    ("rows", "settings", "cause"),
    [
        ([FIRST | {"seed": 7}] * 2, {}, "line 2 was sampled with the same seed as .*line 1"),
        ([FIRST | {"top_k": 2}], {"top_k": 3}, "top_k is 3, but .* was made with 2"),
        (FEW, {"length": 5}, "length is 5, but .* was made with 4"),
        (TEXT, {"length": 3}, "length is 3, but .* was made with 4"),
        ([{"prompt": "a", "output": "ab"}], {}, "set length"),
        ([FIRST | {"presence_penalty": 1}], {}, "made with presence_penalty"),
        ([FIRST | {"output": "cc"}], {}, "another tokenizer"),
        ([FIRST | {"error": "down"}], {}, "every row has failed"),
        ([FIRST], {"prompt": "b"}, "has its own prompts"),
        (TEXT, {"estimator": "ratio"}, "judged by its sampled text"),
        (batch()[1], {}, "name its requests as prompts=FILE"),
        (batch()[1], {"requests": batch()[0][1:]}, "line 30: no request has the custom_id"),
        (batch()[1] * 2, {"requests": batch()[0]}, "line 31: the custom_id .* is also that of"),
        (batch()[1], {"requests": batch()[0], "system": "abc"}, "read the prompt as 2 tokens"),
    ],
)
def test_what_cannot_be_measured_is_refused(run, rows, settings, cause):
    with pytest.raises(InputError, match=cause):
        run(rows, **settings)


def test_the_choices_of_a_request_take_the_next_seeds(run):
    requests, results = batch(n=2)
    for number, request in enumerate(requests):
        request["body"]["seed"] = number
    with pytest.raises(InputError, match=r"choice 0 was sampled with the same seed as .*choice 1"):
        run(results, requests)


def test_a_file_needs_a_model_beside_it(tmp_path):
    path = toy.write(tmp_path / "rows.jsonl", FEW)
    with pytest.raises(InputError, match="needs a local model"):
        compare(path, path)
    with pytest.raises(InputError, match="record needs a local model"):
        record(path, tmp_path / "recording")
    with pytest.raises(InputError, match="no such file"):
        compare(toy.local(), tmp_path / "absent.jsonl")


def test_outputs_stay_text_in_the_report(run, tmp_path):
    requests, results = toy.batch(
        toy_chat.Chat(toy.OTHER, tokens=toy.TOKENS), ["<b>a", "c"] * 4, max_tokens=2
    )
    run(results, requests, output=tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;b&gt;a" in page
    assert "<b>a" not in page


@pytest.mark.real
def test_it_needs_no_http_client():
    script = "import sys; sys.modules['tenacity'] = None; import arcompare.sides.file"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_model_beside_a_state_of_its_training_is_no_file_of_outputs(folders, tmp_path):
    folder = shutil.copytree(folders[1], tmp_path / "model")
    (folder / "state.json").write_text('{"step": 3}')
    asked = {"estimator": "exact", "length": 1}
    assert compare(folders[0], folder, **asked).tv == compare(*folders, **asked).tv
