import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from arcompare import InputError, Result, compare, record
from arcompare.prompts.windows import windows
from tests import tiny

QUICK = {"length": 1, "estimator": "exact"}
TEMPLATE = (
    "<s> {% for m in messages %}{{ 'user' if m.role == 'user' else 'c' }} {{ m.content }} </s> "
    "{% endfor %}{{ 'c' if add_generation_prompt }}"
)


def plainly(places):
    """From plain transformers; `places` has ids, each with the first position to score."""
    rows = [[], []]
    for seed in (0, 1):
        model = tiny.model("llama", seed)
        for ids, first in places:
            with torch.no_grad():
                logits = model(torch.tensor([ids])).logits[0, first - 1 : -1]
            rows[seed].append(logits.double().log_softmax(-1))
    log_p, log_q = map(torch.cat, rows)
    tokens = torch.tensor([token for ids, first in places for token in ids[first:]])[:, None]
    kl = (log_p.exp() * (log_p - log_q)).sum(1)
    agree = (log_p.argmax(1) == log_q.argmax(1)).double().mean()
    perplexities = [(-x.gather(1, tokens).mean()).exp() for x in (log_p, log_q)]
    median = np.quantile(kl, 0.5, method="inverted_cdf")
    return [float(x) for x in (len(kl), kl.mean(), median, kl.max(), agree, *perplexities)]


def figures(result):
    found, kl = result.text_figures, result.text_figures["kl_reference_candidate"]
    names = ("top1_agreement", "reference_perplexity", "candidate_perplexity")
    own = [kl["tokens"], kl["mean"]["value"], kl["median"], kl["max"]]
    return pytest.approx(own + [found[name]["value"] for name in names], rel=1e-4)


@given(st.integers(2, 60), st.integers(1, 59), st.integers(2, 20), st.booleans())
def test_windows_score_each_token_once_after_enough_context(count, first, size, has_start):
    ids, cut = (
        tuple(range(count)),
        list(windows(tuple(range(count)), first, size, 0 if has_start else None)),
    )
    assert [token for window in cut for token in window.scored] == list(ids[first:])
    for context, scored in cut:
        assert len(context) + len(scored) <= size
        assert len(context) >= min(scored[0], size // 2)
        assert context[has_start:] == ids[scored[0] - len(context) + has_start : scored[0]]
        assert context[0] == 0 or not has_start


@pytest.mark.parametrize("recorded", [False, True])
def test_running_text_is_cut_into_windows_and_scored_without_the_policy(
    folders, tmp_path, recorded
):
    (file := tmp_path / "held.txt").write_text("a b c\n\nb b a c\nuser a")
    expected = plainly([([0, 3, 4, 5, 4, 4], 1), ([0, 4, 4, 3, 5, 6], 3), ([0, 4, 3, 5, 6, 3], 5)])
    work = {"texts": file, "text_window": 6, "length": 1, "top_k": 2}
    if recorded:
        path = record(folders[0], tmp_path / "rec", sequences=4, **work)
        assert figures(compare(path, folders[1])) == expected
        with pytest.raises(InputError, match="texts is 'text of 2 tokens', but the recording"):
            compare(path, folders[1], texts=["a b"])
    reference = tmp_path / "rec" if recorded else folders[0]
    result = compare(reference, folders[1], **work, epsilon=0.3, output=tmp_path / "out")
    assert figures(result) == expected
    assert Result.load(tmp_path / "out") == result
    assert "held-out text" in str(result)


def test_in_chats_only_the_answers_are_scored(tmp_path):
    roles = ["user", "assistant"] * 2
    chat = [{"role": r, "content": x} for r, x in zip(roles, ["a", "b b", "b", "a"], strict=True)]
    (file := tmp_path / "held.jsonl").write_text(
        json.dumps({"messages": chat}) + '\n{"text": "a b"}'
    )
    reference = tiny.side(tiny.model("llama", 0), tiny.tokenizer(template=TEMPLATE))
    first = [0, 6, 3, 1, 5, 4, 4, 1]
    expected = plainly([(first, 5), ([*first, 6, 4, 1, 5, 3, 1], 12), ([0, 3, 4], 1)])
    assert figures(compare(reference, tiny.model("llama", 1), texts=file, **QUICK)) == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"texts": "gone.txt"}, "texts: no such file"),
        ({"texts": [""]}, "no token to score"),
        ({"texts": [[{"role": "user", "content": "a"}]]}, "no answer"),
        ({"texts": ["a " * 99], "text_window": 80}, "set text_window=64"),
        ({"texts": [{"body": "a"}]}, "text_field"),
    ],
)
def test_bad_texts_are_named(folders, settings, message):
    with pytest.raises(InputError, match=message):
        compare(*folders, **settings, **QUICK)


def test_an_evaluation_split_gives_its_answers_figures_and_its_config_repeats_them(
    folders, tmp_path
):
    rows = [{"question": "a b", "answer": "c c a"}, {"text": ""}]
    rows += [{"prompt": "b", "chosen": " a b", "rejected": " c"}]
    expected = plainly([([0, 3, 4, 5, 5, 3], 3), ([0, 4, 3, 4], 2)])
    result = compare(*folders, texts=rows, **QUICK)
    assert figures(result) == expected
    assert result.notices == ["texts: skipped 1 of 3 rows, whose text is empty"]
    assert figures(compare(*folders, texts=result.settings["texts"], **QUICK)) == expected
    recording = record(folders[0], tmp_path / "rec", texts=rows, sequences=4, length=1)
    assert figures(compare(recording, folders[1], texts=rows)) == expected
