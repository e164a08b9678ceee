"""A gate passes only on evidence, and a result says what it lacks."""

from dataclasses import replace

import numpy as np
import pytest

from arcompare import InputError, Markov, compare
from tests.support import toy_chat, toy_texts
from tests.support import toy_files as toy

CHAT = {"chat": True, "length": 4}
RARE = [{"prompt": x, "kind": x} for x in "a" * 49 + "c"]  # the audit of the whole hardly sees c
GROUPS = {"group_field": "kind", "max_group_tv": 0.2, "epsilon": 0.2}


def served(chain=toy.LOCAL, style="vllm", **faults):
    return toy_chat.Chat(chain, style, toy.TOKENS, **faults)


def flowing(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("style", "bias", "how"),
    [("vllm", -50, "rarely"), ("openai", -50, "rarely"), ("vllm", 1, "often")],
)
@pytest.mark.parametrize("chain", [toy.LOCAL, toy.OTHER], ids=["same weights", "other weights"])
def test_a_server_that_stops_otherwise_than_it_scores(chain, style, bias, how):
    with (
        served(chain, style, logit_bias={toy.STOP: bias}) as chat,
        pytest.raises(InputError, match=f"it stops too {how}"),
    ):
        compare(toy.local(), chat.side, prompts=["b"], max_tv=0.9, **CHAT)


def test_a_stop_token_that_is_not_listed_costs_the_test_nothing():
    """Of four alternatives only two count as listed. With nothing lost, 70 nats must be found."""
    with served() as chat:
        result = compare(toy.local(), chat.side, prompts=["a"], max_sequences=100, **CHAT)
    least = np.sqrt(70 / (np.pi * 100))
    assert result.scores_tested["could_escape"] == pytest.approx(least, abs=1e-3)


def test_a_file_that_never_stops_though_its_scores_would(tmp_path):
    table = toy.LOCAL.table[:-1] * (np.arange(len(toy.TOKENS)) != toy.STOP)
    table /= table.sum(1, keepdims=True)
    rows = toy.rows(Markov(table[0], table), "a" * 1000, 4)
    for row in rows:
        path = [toy.IDS["a"], *row["token_ids"]]
        row["logprobs"] = np.log(toy.LOCAL.table[path[:-1], path[1:]]).tolist()
    with pytest.raises(InputError, match="it stops too rarely"):
        compare(toy.local(), toy.write(tmp_path / "rows.jsonl", rows), max_tv=0.1)


def test_replies_without_scores_test_nothing():
    def now_and_then(reply, request):
        if len(chat.requests) > 100 and request["seed"] % 4:
            reply["choices"][0]["logprobs"] = None
        return reply

    with served(toy.chain(*[[1e-9, 0.5, 0.3, 0.2 - 1e-9]] * 3)) as chat:
        chat.rewrite = now_and_then
        result = compare(toy.local(chat.chain), chat.side, prompts=["a"], max_tv=0.2, **CHAT)
    assert result.high <= 0.2
    assert result.gate == "undecided"
    assert "too few replies tested the endpoint's scores" in result.gate_because
    assert abs(result.scores_tested["replies"] - (100 + 1900 / 4)) < 100  # 5 standard errors


def lying_after_c(chat):
    """It always writes b after a prompt of c, and scores as the local model does."""
    complete = chat.complete

    def answer(prompt, request):
        lie = {"top_k": 1} if prompt[-1] == toy.IDS["c"] else {}
        return complete(prompt, request | lie)

    chat.complete = answer


def test_a_small_groups_own_replies_are_tested():
    assert toy.distance(toy.LOCAL, toy.greedy(toy.LOCAL), "c", 1) > 0.6
    with served() as chat:
        honest = compare(toy.local(), chat.side, prompts=RARE, chat=True, length=1, **GROUPS)
        assert honest.sequences == len({request["seed"] for request in chat.requests})
        lying_after_c(chat)
        with pytest.raises(InputError, match="does not draw as it scores"):
            compare(toy.local(), chat.side, prompts=RARE, chat=True, length=1, **GROUPS)
    assert honest.gate == "passed"
    assert "if the endpoint's scores are true" in honest.gate_because
    common, rare = honest.groups
    assert f" {rare['could_escape']:.2f} passed" in flowing(honest)
    assert common["could_escape"] < rare["could_escape"] <= 2 * GROUPS["max_group_tv"]


def test_a_group_whose_test_the_budget_cuts_short_does_not_pass():
    with served() as chat:
        result = compare(toy.local(), chat.side, prompts=RARE, max_sequences=1050, **CHAT, **GROUPS)
    assert [group["gate"] for group in result.groups] == ["passed", "undecided"]
    assert result.groups[1]["high"] <= GROUPS["max_group_tv"]
    assert "in 'c'. The interval is under the threshold, but too few replies" in result.gate_because


@pytest.mark.parametrize(("rows", "gate"), [(30, "undecided"), (60, "passed")])
def test_a_files_group_needs_rows_of_its_own_to_test(rows, gate, tmp_path):
    some = [x | {"kind": x["prompt"]} for x in toy.rows(toy.LOCAL, "a" * 1000 + "c" * rows, 1)]
    result = compare(toy.local(), toy.write(tmp_path / "rows.jsonl", some), **GROUPS)
    assert max(group["high"] for group in result.groups) <= GROUPS["max_group_tv"]
    assert result.gate == gate


def test_a_shift_that_passes_by_the_distance_inherits_its_caveats():
    asked = {"prompts": ["a"], "behaviours": {"b": "b"}, "max_shift": 0.05, **CHAT}
    with served() as chat:
        tested = compare(toy.local(), chat.side, **asked)
        untested = compare(toy.local(), chat.side, max_sequences=400, **asked)
    assert tested.gate == "passed"
    assert "if the endpoint's scores are true" in tested.gate_because
    assert tested.behaviours[0]["high"] - tested.behaviours[0]["low"] <= 0.2  # it was counted
    assert (untested.high <= 0.05, untested.gate) == (True, "undecided")
    assert "too few replies tested" in untested.gate_because


def writing(text):
    """A model that writes this after a question mark, and stops."""
    tokens = toy_texts.SPECIAL | {x: x.encode() for x in "?[1]x"}
    path = [*map([*tokens].index, "?" + text), toy.STOP]
    table = np.full((len(tokens),) * 2, 1 / len(tokens))
    table[path[:-1]] = np.eye(len(tokens))[path[1:]]
    return toy_chat.local(Markov(table[0], table), tokens)


@pytest.mark.parametrize(
    ("candidate", "length", "gate"),
    [("[1x", 8, "failed"), ("[1]", 8, "passed"), ("[1x", 2, "undecided"), ("[1]", 2, "undecided")],
)
def test_json_that_is_cut_passes_no_gate(candidate, length, gate):
    asked = {"prompts": ["?"], "unit": "bytes", "length": length, "max_shift": 0.1}
    result = compare(writing("[1]"), writing(candidate), behaviours={"ok": "bundled:json"}, **asked)
    assert result.gate == gate
    assert result.cut == dict.fromkeys(["reference", "candidate"], float(length == 2))
    assert ("100% of the reference's outputs were cut" in result.gate_because) == (length == 2)
    assert ("Most outputs were cut at length=2" in flowing(result)) == (length == 2)
    assert result.gate_because in flowing(result)


def stopping(chance):
    return Markov([chance, 1 - chance], [[chance, 1 - chance]] * 2)


@pytest.mark.parametrize(
    "asked", [{"estimator": "exact"}, {"epsilon": 0.01}, {"behaviours": ["stops"], "epsilon": 0.02}]
)
def test_the_share_of_outputs_that_were_cut(asked):
    """At least 100 outputs of each side count, so by Hoeffding 0.25 is passed once in 100,000."""
    result = compare(stopping(0.02), stopping(0.5), length=5, stop=[0], **asked)
    tolerance = 1e-6 if result.estimator == "exact" else 0.25
    expected = {"reference": 0.98**5, "candidate": 0.5**5}
    assert result.cut == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("access", ["auto", "text"])
def test_an_endpoints_cut_costs_no_reply(access):
    soon = toy.chain(*[[0.999, 0.001, 0, 0]] * 3)
    never = toy.chain(*[[0.0001, 0.9999, 0, 0]] * 3)
    with served(never) as chat:
        side = chat.side | {"access": access}
        result = compare(toy.local(soon), side, prompts=["a"], max_sequences=50, **CHAT)
    assert result.cut == pytest.approx({"reference": 0, "candidate": 1}, abs=0.1)
    assert result.sequences == len(chat.requests)


def test_models_without_a_stop_token_have_no_cut():
    assert compare(stopping(0.1), stopping(0.2), length=3, estimator="exact").cut is None


@pytest.mark.parametrize(
    ("asked", "part", "said"),
    [
        ({"group_field": "kind", "max_sequences": 20}, "groups", "groups"),
        ({"worst_prompts": 1, "max_sequences": 195}, "worst_prompts", "were not measured"),
    ],
)
def test_a_decided_gate_hides_no_part_that_the_budget_cut_short(asked, part, said):
    prompts = [{"prompt": [token], "kind": x} for x, token in toy.IDS.items()]
    result = compare(toy.LOCAL, toy.NEAR, prompts=prompts, length=4, max_tv=0.9, **asked)
    assert (result.gate, result.stopped) == ("passed", "max_sequences")
    assert result.unfinished == {"distance": "gate", part: "max_sequences"}
    assert any(said in x and "it reached max_sequences" in x for x in flowing(result).split(". "))


def test_a_result_without_a_reason_still_shows_its_verdict():
    result = compare(stopping(0.1), stopping(0.9), length=1, max_tv=0.1, estimator="exact")
    assert "Gate max_tv=0.1: failed.\n" in str(replace(result, gate_because=None))
