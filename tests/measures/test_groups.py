"""Groups of prompts. A chain's prompt is its last token, and the truths are enumerated."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest

from arcompare import InputError, Markov, compare, record
from tests import tiny, truth
from tests.oracles.servers import test_chat
from tests.support import toy_chat, toy_texts

# After token 0 or 1 the chains agree; after 2 they do not.
FIRST = ([0.5, 0.5, 0], [[0.6, 0.4, 0], [0.3, 0.7, 0], [0.2, 0.2, 0.6]])
SECOND = ([0.5, 0.5, 0], [[0.6, 0.4, 0], [0.3, 0.7, 0], [0.7, 0.2, 0.1]])
PROMPTS = [{"prompt": [x], "kind": "chat"} for x in (0, 1, 0, 1, 0)] + [
    {"prompt": [2], "kind": "sql"}
]
ASKED = {"prompts": PROMPTS, "length": 3, "group_field": "kind", "epsilon": 0.1, "delta": 1e-6}
ASKED |= {"group_epsilon": 0.1}


def of_sql(length=3):
    return truth.distance(*(truth.chain_sequences(x, length, prompt=(2,)) for x in (FIRST, SECOND)))


def chains():
    return Markov(*FIRST), Markov(*SECOND)


def assert_true(result):
    chat, sql = result.groups
    assert [(x["name"], x["prompts"]) for x in result.groups] == [("chat", 5), ("sql", 1)]
    assert chat["low"] == 0
    assert sql["low"] - 1e-9 <= of_sql() <= sql["high"] + 1e-9
    assert truth.covers(result, of_sql() / 6)


@pytest.mark.parametrize("estimator", ["ratio", "exact"])
def test_each_group_has_its_distance_and_the_overall_one_stays(estimator):
    result = compare(*chains(), **ASKED, estimator=estimator)
    alone = compare(*chains(), **ASKED | {"group_field": None}, estimator=estimator)
    assert_true(result)
    assert result.converged
    assert (result.tv, result.low, result.high) == (alone.tv, alone.low, alone.high)
    assert all(max(x["high"] - x["tv"], x["tv"] - x["low"]) <= 0.1 for x in result.groups)
    life = result.groups[1]["half_life"]
    assert of_sql(1) == pytest.approx(0.5)
    assert life["low"] - 1e-6 <= 1 <= (life["high"] or 3) + 1e-6


def test_samplers_have_groups_too():
    loose = {"epsilon": 0.25, "group_epsilon": 0.25}
    assert_true(compare(*tiny.samplers((FIRST, SECOND)), **ASKED | loose))


def test_the_overall_draws_feed_the_groups_at_any_batch_size():
    result, small = (compare(*chains(), **ASKED, batch_size=size) for size in (None, 7))
    overall = compare(*chains(), **ASKED | {"group_field": None}).sequences
    assert result.sequences < overall + sum(group["sequences"] for group in result.groups) - 50
    assert [x["sequences"] for x in small.groups] == [x["sequences"] for x in result.groups]


def test_a_gate_on_the_groups_fails_where_the_mean_passes(cli):
    asked = {"max_tv": 0.3, "max_group_tv": 0.3}
    result = compare(*chains(), **ASKED | asked)
    assert [x["gate"] for x in result.groups] == ["passed", "failed"]
    assert (result.high <= 0.3, result.gate) == (True, "failed")
    assert "Gate max_group_tv=0.3: failed, in 'sql'." in str(result)
    assert compare(*chains(), **ASKED, max_group_tv=0.9).gate == "passed"


def test_a_group_that_the_budget_does_not_reach_passes_no_gate():
    result = compare(*chains(), **ASKED, max_group_tv=0.9, max_sequences=12)
    assert (result.gate, result.sequences, result.converged) == ("undecided", 12, False)


def test_it_goes_on_after_a_stop(tmp_path, caplog):
    whole = compare(*chains(), **ASKED)
    compare(*chains(), **ASKED, output=tmp_path, max_sequences=whole.sequences - 20)
    with caplog.at_level(logging.INFO, "arcompare"):
        result = compare(*chains(), **ASKED, output=tmp_path)
    assert "going on from" in caplog.text
    assert [(x["low"], x["high"]) for x in result.groups] == [
        (x["low"], x["high"]) for x in whole.groups
    ]


def test_a_recording_gives_groups_as_far_as_its_samples_go(tmp_path):
    first, second = chains()
    folder = record(first, tmp_path, prompts=PROMPTS, length=3, sequences=200)
    result = compare(folder, second, **ASKED | {"group_epsilon": 0.05})
    assert_true(result)
    assert (result.stopped, result.groups[1]["sequences"] < 60) == ("recording", True)
    assert result.sequences <= 200


@pytest.mark.real
def test_an_endpoint_gives_groups():
    prompts = [{"prompt": x, "kind": x} for x in "ab"]
    with toy_chat.Chat(test_chat.THEIRS) as chat:
        result = test_chat.run(chat, prompts=prompts, group_field="kind", group_epsilon=0.1)
    for group, start in zip(result.groups, (2, 3), strict=True):
        assert group["low"] <= test_chat.truth(start=start) <= group["high"] <= group["low"] + 0.2
    assert result.sequences == len(chat.requests)


def test_in_bytes_a_group_is_the_run_on_its_prompts():
    vocabularies = toy_texts.LETTERS, toy_texts.PAIRS
    sides = [
        tiny.side(chain, toy_texts.tokenizer(words))
        for chain, words in zip(toy_texts.fair_letters(), vocabularies, strict=True)
    ]
    asked = {"length": 3, "epsilon": 0.15, "delta": 1e-6}
    prompts = [{"prompt": x, "kind": x} for x in "ab"]
    result = compare(*sides, prompts=prompts, group_field="kind", group_epsilon=0.15, **asked)
    for group in result.groups:
        alone = compare(*sides, prompt=group["name"], **asked)
        assert max(group["low"], alone.low) <= min(group["high"], alone.high)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            {"prompts": [{"prompt": [0], "kind": i} for i in range(101)]},
            "group_field=kind makes 101",
        ),
        ({"prompts": None}, "needs `prompts`"),
        ({"prompts": [{"prompt": [0]}]}, "prompt 1.*kind"),
        ({"estimator": "histogram"}, "does not work with estimator=histogram"),
        ({"group_field": None, "max_group_tv": 0.1}, "max_group_tv needs groups"),
    ],
)
def test_bad_input_is_named(more, message):
    with pytest.raises(InputError, match=message):
        compare(*chains(), **ASKED | more)


def test_the_command_shows_a_table_and_a_plot_and_names_stay_text(cli, folders):
    rows = [{"prompt": "a", "kind": "<b>$x$\x1b"}, {"prompt": "b c", "kind": "plain"}]
    Path("p.jsonl").write_text("\n".join(map(json.dumps, rows)))
    sides = f"reference.path={folders[0]}", f"candidate.path={folders[1]}", "prompts=p.jsonl"
    asked = "group_field=kind", "length=2", "epsilon=0.2", "group_epsilon=0.2", "delta=1e-6"
    code, out, _ = cli(*sides, *asked, "output=out")
    assert (code, "<b>$x$\\x1b" in out) == (0, True)
    page = Path("out/report.html").read_text()
    assert "&lt;b&gt;$x$" in page
    assert "Each group's distance" in page
    nets = [tiny.model("llama", seed) for seed in (0, 1)]
    groups = json.loads(Path("out/result.json").read_text())["groups"]
    for group, ids in zip(groups, ([0, 3], [0, 4, 5]), strict=True):
        assert (
            np.clip(want := truth.lm_distance(*nets, [ids], 2), group["low"], group["high"]) == want
        )
