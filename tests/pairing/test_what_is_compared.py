from datetime import datetime

import pytest
from transformers import MinPLogitsWarper, TemperatureLogitsWarper, TopKLogitsWarper

from arcompare import InputError, compare
from tests import tiny, truth

A, B = tiny.model("llama", 0), tiny.model("llama", 1)


def run(words=None, reference=(), candidate=(), **settings):
    sides = tiny.side(A, words, **dict(reference)), tiny.side(B, words, **dict(candidate))
    return compare(*sides, **{"length": 2} | settings)


def ids(**settings):
    return run(max_sequences=2, **settings).prompts[0]["ids"]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [0]),
        ({"prompt": "a b"}, [0, 3, 4]),
        ({"prompt": "<s> a"}, [0, 3]),
        ({"prompt": "a", "words": tiny.tokenizer(frame="<s> $A </s>")}, [0, 3]),
        ({"prompt": "a", "words": tiny.tokenizer(frame="$A")}, [3]),
        ({"prompt": "a", "chat": True}, [0, 6, 3, 5]),
        ({"prompt": "a", "system": "b"}, [0, 7, 4, 6, 3, 5]),
        ({"prompts": [{"messages": [{"role": "user", "content": "b"}]}]}, [0, 6, 4, 5]),
        ({"prompts": [[5, 5]]}, [5, 5]),
    ],
)
def test_both_sides_see_these_ids(settings, expected):
    assert ids(**settings) == [expected, expected]
    exact = run(estimator="exact", **settings).tv
    assert exact == pytest.approx(truth.lm_distance(A, B, [expected], 2), abs=1e-6)


def test_the_answer_in_a_training_record_is_left_for_the_models_to_give():
    chat = [{"role": "user", "content": "a"}, {"role": "assistant", "content": "b"}]
    assert ids(prompts=[chat])[0] == [0, 6, 3, 5]


def test_the_result_says_whose_template_was_used():
    own, none = (
        tiny.tokenizer(template="b {{ messages[0].content }}"),
        tiny.tokenizer(template=None),
    )
    for first, settings, whose, expected in [
        (tiny.tokenizer(), {}, "reference", [0, 6, 3, 5]),
        (tiny.tokenizer(), {"template": "candidate"}, "candidate", [4, 3]),
        (none, {}, "candidate", [4, 3]),
    ]:
        sides = tiny.side(A, first), tiny.side(B, own)
        result = compare(*sides, prompt="a", chat=True, length=1, **settings)
        assert (result.template, result.prompts[0]["ids"]) == (whose, [expected] * 2)
    with pytest.raises(InputError, match=r"neither side has a chat template.*give plain text"):
        run(none, prompt="a", chat=True)


def test_nothing_that_belongs_to_a_prompt_is_dropped_in_silence():
    assert "system" in run(prompts=[{"prompt": "a", "system": "b"}]).notices[0]
    last_only = tiny.tokenizer(template="{{ messages[-1].content }} <unk>")
    with pytest.raises(InputError, match="leaves out a system message"):
        run(last_only, prompt="a", system="b")
    assert "ends a turn with <unk>" in run(last_only, prompt="a", chat=True).notices[0]


def test_a_data_frame_gives_its_rows():
    class Frame(list):
        columns = ("prompt",)

        def to_dict(self, orient):
            return [{"prompt": "b"}]

    assert ids(prompts=Frame(["prompt"]))[0] == [0, 4]


def test_a_side_can_have_its_own_system_prompt():
    sides = tiny.side(A), tiny.side(A, system="b b")
    seen = [0, 6, 3, 5], [0, 7, 4, 4, 6, 3, 5]
    expected = truth.distance(*(truth.lm_sequences(A, prompt, 3, (1,)) for prompt in seen))
    settings = {"prompt": "a", "length": 3, "delta": truth.FALSE_ALARM}
    assert compare(*sides, estimator="exact", **settings).tv == pytest.approx(expected, abs=1e-6)
    assert truth.covers(compare(*sides, **settings), expected)


def test_a_template_that_prints_the_date_keeps_the_first_one_on_resume(tmp_path, monkeypatch):
    words = tiny.tokenizer(template="<s> {{ 'a' if strftime_now('%Y') == '2001' else 'b' }}")

    class LongAgo(datetime):
        @classmethod
        def now(cls):
            return datetime(2001, 12, 31)

    with monkeypatch.context() as patch:
        patch.setattr("arcompare.execution.folder.datetime", LongAgo)
        run(words, chat=True, output=tmp_path, max_sequences=5)
    assert run(words, chat=True, output=tmp_path).prompts[0]["ids"][0] == [0, 3]
    assert run(words, chat=True).prompts[0]["ids"][0] == [0, 4]


def test_one_model_under_two_policies():
    ours = [TemperatureLogitsWarper(0.7), TopKLogitsWarper(4)]
    theirs = [TemperatureLogitsWarper(1.5), TopKLogitsWarper(4), MinPLogitsWarper(0.5)]
    expected = truth.distance(*(truth.lm_sequences(A, [0], 3, (1,), w) for w in (ours, theirs)))
    sides = tiny.side(A), {"path": A, "temperature": 1.5, "min_p": 0.5}
    settings = {"length": 3, "temperature": 0.7, "top_k": 4, "delta": truth.FALSE_ALARM}
    assert compare(*sides, estimator="exact", **settings).tv == pytest.approx(expected, abs=1e-6)
    result = compare(*sides, **settings)
    assert truth.covers(result, expected)
    assert result.token_figures["kl_reference_candidate"]["mean"]["value"] == float("inf")


def test_greedy_against_sampled():
    best = next(iter(truth.lm_sequences(A, [0], 3, (1,), [TopKLogitsWarper(1)])))
    result = compare(A, {"path": A, "temperature": 0}, length=3, estimator="exact")
    assert result.tv == pytest.approx(1 - truth.lm_sequences(A, [0], 3, (1,))[best], abs=1e-6)


def test_a_checkpoints_generation_defaults_do_not_apply_but_its_stop_tokens_do(tmp_path):
    model = tiny.model("llama", 1)
    model.generation_config.update(do_sample=True, top_k=2, temperature=0.1, eos_token_id=[4, 5])
    result = compare(A, tiny.save(model, tmp_path), length=3, estimator="exact")
    assert result.stop == [1, 4, 5]
    assert result.tv == pytest.approx(truth.lm_distance(A, B, [[0]], 3, (1, 4, 5)), abs=1e-6)


@pytest.mark.parametrize(
    ("stop", "expected"), [("none", ()), ([], ()), (["b", 5], (4, 5)), (0, (0,))]
)
def test_the_stop_set_can_be_chosen(stop, expected):
    result = run(stop=stop, length=3, estimator="exact")
    assert result.tv == pytest.approx(truth.lm_distance(A, B, [[0]], 3, expected), abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stop": ["a b"]}, "not one token"),
        ({"stop": [99]}, "not one token"),
        ({"prompts": [[99]]}, "has no token 99"),
        ({"prompts": ["a", "a " * 70]}, "prompt 2 .* 73 tokens, past .* context of 64"),
        ({"prompts": []}, "empty"),
        ({"prompts": "some text"}, "no such file"),
        ({"prompts": [3.5]}, "prompt 1: a prompt must be"),
        ({"prompts": ["a"], "prompt": "b"}, "both set"),
        ({"length": 2.5}, "whole number"),
        ({"epsilom": 0.1}, "did you mean epsilon"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        run(**settings)


def test_only_the_prompts_that_are_drawn_are_tokenised(monkeypatch):
    words, calls = tiny.tokenizer(), []
    encode = type(words).encode
    monkeypatch.setattr(type(words), "encode", lambda *a, **k: calls.append(1) or encode(*a, **k))
    result = run(words, prompts=[f"a {i}" for i in range(100_000)], max_sequences=50)
    assert result.prompt_count == 100_000
    assert len(calls) < 500
