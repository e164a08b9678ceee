import shutil

import pytest

from arcompare import InputError, compare
from arcompare.settings.checking import make_settings
from arcompare.sides.kinds import make_sides
from tests import tiny, truth
from tests.checkpoints.common import EXACT, PROMPT, expect


def test_a_side_without_a_tokenizer_borrows_one_only_if_it_fits(folders, tmp_path):
    tiny.model("llama", 1).save_pretrained(tmp_path)
    assert "no tokenizer" in compare(folders[0], tmp_path, **EXACT).notices[0]
    with pytest.raises(InputError, match="5000 outputs do not fit"):
        compare(folders[0], tiny.model("llama", 1, 5000), **EXACT)


@pytest.mark.parametrize("widths", [(8, 11), (12, 9)])
def test_padded_output_layers_keep_their_own_softmax(widths):
    a, b = (tiny.model("llama", seed, width) for seed, width in enumerate(widths))
    expected = expect(a, b)
    assert compare(tiny.side(a), tiny.side(b), **EXACT).tv == expected
    for estimator, delta in (("ratio", truth.FALSE_ALARM), ("distestimate", 0.01)):
        result = compare(tiny.side(a), b, **EXACT | {"estimator": estimator, "delta": delta})
        assert truth.covers(result, expected.expected)


def test_renumbered_tokens_are_matched_by_their_strings():
    a, b, order = tiny.model("llama", 0), tiny.model("llama", 1), [7, 2, 0, 5, 1, 3, 4, 6]
    shuffled = tiny.model("llama", 1, bos_token_id=2, eos_token_id=4)
    for layer in ("model.embed_tokens", "lm_head"):
        shuffled.get_submodule(layer).weight.data = b.get_submodule(layer).weight.data[order]
    words = tiny.tokenizer([tiny.WORDS[i] for i in order])
    assert compare(tiny.side(a), tiny.side(shuffled, words), **EXACT).tv == expect(a, b)
    assert compare(tiny.side(shuffled, words), tiny.side(a), **EXACT).tv == expect(a, b)


def test_two_different_added_tokens_with_one_id_stay_apart():
    model, words = tiny.model("llama", 0, 9), [tiny.tokenizer(), tiny.tokenizer()]
    words[0].add_tokens(["<one>"]), words[1].add_tokens(["<two>"])
    sides = [tiny.side(model, own) for own in words]
    expected = truth.lm_sequences(model, PROMPT, 1)[(8,)]
    assert compare(*sides, **EXACT | {"length": 1}).tv == pytest.approx(expected, abs=1e-6)
    with pytest.raises(InputError, match="the candidate has no token '<one>'"):
        compare(*sides, prompt="a <one>")


def test_tokenizers_that_split_differently_are_refused_with_an_example(folders):
    with pytest.raises(InputError, match=r"split text differently.*Hello world.*<unk>"):
        compare("bundled:base", folders[0])


@pytest.mark.parametrize(
    ("file", "content", "shared"),
    [
        ("model.safetensors.index.json", "{}", True),
        ("chat_template.jinja", "c", False),
        ("special_tokens_map.json", '{"eos_token": "c"}', False),
        ("config.json", '{"model_type": "gpt2"}', False),
    ],
)
def test_a_tokenizer_is_loaded_once_only_if_all_its_files_agree(
    folders, tmp_path, file, content, shared
):
    (shutil.copytree(folders[1], tmp_path / "copy") / file).write_text(content)
    settings = make_settings({"reference": folders[0], "candidate": tmp_path / "copy"})
    first, second = (side.checkpoint for side in make_sides(settings))
    assert (first.tokenizer is second.tokenizer) == shared
