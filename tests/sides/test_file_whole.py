"""Nothing in a file's row goes unread, and the local model's own outputs are not accused."""

import json
import math

import pytest
from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerFast

from arcompare import InputError, compare, compare_scores
from arcompare.estimators.judge import greedy
from tests.sides.test_file import FEW, as_csv, batch, mean_by_hand, run  # noqa: F401
from tests.support import toy_chat
from tests.support import toy_files as toy

PROMPTS = "abc" * 20
ENDING = toy.chain([0.1, 0.1, 0.7, 0.1], [0.7, 0.1, 0.1, 0.1], [0.1, 0.1, 0.1, 0.7])
GREEDY = [row | {"temperature": 0} for row in toy.rows(toy.greedy(ENDING), PROMPTS, 4)]  # b, , cccc
BARE = "token_ids", "logprobs", "finish_reason", "max_tokens"


@pytest.fixture
def against(tmp_path):
    def against(rows, local=None, **settings):
        path = toy.write(tmp_path / "rows.jsonl", rows)
        return compare(local or toy.local(ENDING), path, delta=1e-3, **settings)

    return against


def said(result):
    return " ".join(result.notices)


def written_on(row, *more):
    """Past its stop token, if it has one in time."""
    if row["finish_reason"] != "stop" or len(row["token_ids"]) + len(more) > 4:
        return row
    text = row["output"] + "".join([*toy.TOKENS][token] for token in (toy.STOP, *more))
    scores = [*row["logprobs"], *[-0.5] * len(more)]
    return row | {"output": text, "token_ids": [*row["token_ids"], *more], "logprobs": scores}


@pytest.mark.parametrize("gone", [(), ("output",), ("logprobs",), ("token_ids", "logprobs")])
def test_rows_that_go_on_past_the_stop_token_differ(against, gone):
    own = toy.rows(ENDING, PROMPTS * 3, 4)
    rows = [written_on(row, 2) for row in own]
    result = against(toy.without(rows, *gone))
    share = sum(x != y for x, y in zip(own, rows, strict=True)) / len(rows)
    assert 0.2 < result.low <= share <= result.high
    assert "go on past a stop token" in said(result)


def test_greedy_ids_with_a_stop_token_among_them_differ(against):
    rows = [row | {"token_ids": [4, toy.STOP, 4, 4], "output": "ccc"} for row in GREEDY[2::3]]
    assert against(toy.without(rows, "logprobs"), length=3).tv > 0.9


@pytest.mark.parametrize("filler", [0, toy.STOP])
def test_padding_is_harmless(against, filler):
    rows = [written_on(row, filler, filler) for row in GREEDY]
    assert against(rows, max_tv=0.2).gate == "passed"


@pytest.mark.parametrize("gone", [(), ("max_tokens",)])
def test_greedy_text_that_never_stops_differs(against, gone):
    rows = [row | {"finish_reason": "length"} for row in GREEDY]
    rows = toy.without(rows, "token_ids", "logprobs", *gone)
    assert against(rows, length=4, max_tv=0.2).gate == "failed"


def test_without_finish_reasons_no_shift_in_stopping_is_seen(against):
    rows = toy.without(GREEDY, "token_ids", "logprobs", "finish_reason")
    result = against(rows, max_tv=0.2, behaviours={"stops": "bundled:stops"})
    assert (result.gate, result.behaviours[0]["shift"]) == ("passed", pytest.approx(0))


def test_whole_answers_agree_at_a_shorter_length_and_cut_ones_are_not_accused(against):
    rows = toy.without(GREEDY, *BARE)
    assert against(rows, length=2, max_tv=0.2).gate == "passed"
    longer = against(rows, length=9)
    assert (longer.low, "another limit" in said(longer)) == (0, True)
    sampled = toy.without(toy.rows(ENDING, PROMPTS * 3, 40), *BARE)
    assert against(sampled, length=2).low == 0


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"guided_regex": "a+"}, "guided_regex"),
        ({"ebnf": "root ::= 'a'"}, "ebnf"),
        ({"sampling_params": {"tool_choice": "required"}}, "tool_choice"),
        ({"sampling_params": json.dumps({"extra_body": {"novel": 0}})}, "novel"),
        ({"sampling_params": "SamplingParams(n=1)"}, "sampling_params"),
        ({"sampling_params": {"chat_template_kwargs": {"think": False}}}, "chat_template_kwargs"),
        ({"reasoning_content": "hm"}, "reasoning parsed out"),
    ],
)
def test_what_cannot_be_allowed_for_is_unknown_and_named(against, fields, cause):
    result = against([row | fields for row in GREEDY], max_tv=0.2)
    assert (result.low, result.high, result.gate) == (0, 1, "undecided")
    assert cause in said(result)


@pytest.mark.parametrize("temperature", [0, 1])
def test_a_finish_reason_that_denies_the_stop_token_is_unknown(against, temperature):
    rows = [row | {"finish_reason": "length", "temperature": temperature} for row in GREEDY[:30:3]]
    result = against(rows)
    assert (result.high, "finish_reason=length after a stop token" in said(result)) == (1, True)


def test_a_row_with_a_lower_limit_of_its_own_is_not_accused(against):
    rows = toy.without(GREEDY, "token_ids", "logprobs", "finish_reason")
    rows[2::3] = [row | {"output": "cc", "max_tokens": 2} for row in rows[2::3]]
    assert against(rows).low == 0


def test_idle_parameters_and_a_users_own_columns_are_free(against, tmp_path):
    asked = {"ignore_eos": False, "n": 1, "logprobs": 0, "tool_choice": "auto", "stop": []}
    rows = [
        row | {"sampling_params": json.dumps(asked), "reward": 1, "echo": False} for row in GREEDY
    ]
    as_csv(tmp_path / "rows.csv", rows)
    result = compare(toy.local(ENDING), tmp_path / "rows.csv", max_tv=0.2)
    assert (result.gate, result.notices) == ("passed", [])


def test_a_batchs_unknown_parameter_is_named(run):  # noqa: F811
    requests, results = batch(regex="a+")
    result = run(results, requests)
    assert (result.high, "(regex)" in said(result)) == (1, True)


def test_reasoning_that_the_scores_cover_is_measured(run):  # noqa: F811
    requests, results = batch()
    whole = run(results, requests)
    for result in results:
        message = result["response"]["body"]["choices"][0]["message"]
        message |= {"reasoning": message["content"][:1], "content": message["content"][1:]}
    assert run(results, requests).tv == pytest.approx(whole.tv)


@pytest.mark.parametrize(
    ("n", "cause"),
    [(0, "from 1 to"), (1.5, "from 1 to"), (10**9, "from 1 to"), (40000, "no result")],
)
def test_a_batchs_n_has_a_limit(run, n, cause):  # noqa: F811
    requests, results = batch()
    for request in requests:
        request["body"]["n"] = n
    with pytest.raises(InputError, match=cause):
        run(results, requests)


def test_a_policy_in_another_column_is_named(against):
    rows = [row | {"how": [{"do_sample": False}]} for row in toy.without(GREEDY, "temperature")]
    rows = toy.without(rows, "logprobs")
    assert "'how.0.do_sample' is not read" in said(against(rows))
    assert "not read" not in said(against(rows, temperature=0))


@pytest.mark.parametrize(
    ("ending", "chat", "cause"),
    [("", False, "set chat=true"), ("", True, None), ("cb", False, None), ("cb", True, "already")],
)
def test_a_doubt_about_the_chat_template_is_named(against, ending, chat, cause):
    template = toy_chat.TEMPLATE + "cb"
    local = {"path": ENDING, "tokenizer": toy.toy.tokenizer(toy.TOKENS, chat_template=template)}
    rows = [row | {"prompt": row["prompt"] + ending} for row in GREEDY[:3]]
    notices = said(against(rows, local, chat=chat))
    assert cause in notices if cause else "template" not in notices


def test_ids_and_scores_need_no_decoder(against):
    core = Tokenizer(models.BPE({token: i for i, token in enumerate(toy.TOKENS)}, []))
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>")
    local = {"path": toy.LOCAL, "tokenizer": tokenizer}
    for rows in (FEW, toy.without(FEW, "output")):
        assert against(rows, local).tv == pytest.approx(mean_by_hand(FEW), abs=1e-5)
    with pytest.raises(InputError, match="not the join"):
        against(toy.without(FEW, "token_ids"), local)


def test_an_end_token_that_was_appended_is_no_difference(against):
    never = toy.chain(*[[0.001, 0.4, 0.3, 0.299]] * 3)
    rows = [
        row | {"token_ids": [*row["token_ids"], toy.STOP], "logprobs": [*row["logprobs"], 0.0]}
        for row in toy.without(toy.rows(never, PROMPTS, 2), "finish_reason", "max_tokens")
    ]
    drawn = [row["logprobs"] for row in rows]
    other = [[*scores[:-1], math.log(0.001)] for scores in drawn]
    for result in (against(rows, toy.local(never)), compare_scores(drawn, other)):
        assert (result.low, result.high > 0.99) == (0, True)
        assert "appends an end token" in said(result)


def test_a_folder_of_format_3_has_its_rows_read_again(against, tmp_path, monkeypatch):
    rows, asked = [row | {"output": "aaaa"} for row in GREEDY], {"output": tmp_path / "out"}
    rows = toy.without(rows, "token_ids", "logprobs")
    with monkeypatch.context() as as_it_was:
        as_it_was.setattr(greedy, "parting", lambda *_: greedy.Parting(4, False, 0))
        assert against(rows, max_tv=0.3, **asked).gate == "passed"
    begun = tmp_path / "out/run.json"
    begun.write_text(json.dumps(json.loads(begun.read_text()) | {"format": 3}))
    assert against(rows, max_tv=0.3, **asked).gate == "failed"
