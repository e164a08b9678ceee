import peft
import pytest
from transformers import AutoModelForCausalLM

from arcompare import compare
from tests import tiny, truth
from tests.checkpoints.common import EXACT, PROMPT, expect, train

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")

TABLES = ["embed_tokens", "lm_head"]
KINDS = {
    "saved tables": {"modules_to_save": TABLES},
    "tuned tables": {"target_modules": ["q_proj", *TABLES]},
    "trainable tokens": {"trainable_token_indices": [8, 9]},
    "plain": {},
}


def grown_adapter(root, kind, tied, **saving):
    base = tiny.model("llama", 0, tie_word_embeddings=tied)
    model = AutoModelForCausalLM.from_pretrained(tiny.save(base, root / "base"))
    words = tiny.tokenizer()
    words.add_tokens(["<x>", "<y>"])
    model.resize_token_embeddings(len(words))
    model.lm_head.out_features = len(words)  # left stale by transformers 5.0
    tuned = train(model, peft.LoraConfig(**{"r": 2, "target_modules": ["q_proj"]} | KINDS[kind]))
    tuned.save_pretrained(root / "adapter", **saving)
    words.save_pretrained(root / "adapter")
    return base, tuned


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_an_adapter_with_added_tokens_is_the_model_that_was_trained(tmp_path, kind, tied):
    base, tuned = grown_adapter(tmp_path, kind, tied)
    result = compare(tmp_path / "base", tmp_path / "adapter", **EXACT)
    assert result.tv == expect(base, tuned)


@pytest.mark.parametrize("kind", ["tuned tables", "trainable tokens", "plain"])
def test_rows_that_were_not_saved_are_filled_as_a_resize_fills_them(tmp_path, kind):
    base, tuned = grown_adapter(tmp_path, kind, tied=False, save_embedding_layers=False)
    result = compare(tmp_path / "base", tmp_path / "adapter", **EXACT)
    # In training, transformers added noise of about 1e-5 to those rows.
    assert result.tv == pytest.approx(truth.lm_distance(base, tuned, [PROMPT], 2), abs=1e-4)
    assert "adds 2 tokens" in result.notices[0]


def test_a_base_with_more_tokens_than_rows_is_not_resized_for_them(tmp_path):
    words = tiny.tokenizer([*tiny.WORDS, "<image>"])
    folder = tiny.save(tiny.model("llama", 0), tmp_path / "base", words)
    tuned = train(AutoModelForCausalLM.from_pretrained(folder), peft.LoraConfig(r=2))
    result = compare(folder, tiny.save(tuned, tmp_path / "adapter", words), **EXACT)
    assert (result.tv, result.notices) == (expect(tiny.model("llama", 0), tuned), [])
