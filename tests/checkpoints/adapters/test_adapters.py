import peft
import pytest
import torch
from transformers import AutoModelForCausalLM

from arcompare import InputError, compare
from arcompare.checkpoints.adapters.loading import with_adapters
from arcompare.checkpoints.finding.sources import Source
from arcompare.oracles.lm.copies import copy_sharing_weights
from tests import tiny, truth
from tests.checkpoints.common import ADAPTERS, EXACT, base_model, expect, lora, train


@pytest.mark.filterwarnings("ignore::UserWarning:peft")
@pytest.mark.parametrize("kind", ADAPTERS)
def test_an_adapter_is_measured_against_the_untouched_base(kind, tmp_path):
    folder = tiny.save(base_model(), tmp_path / "base")
    tuned = train(AutoModelForCausalLM.from_pretrained(folder), lora(kind))
    tuned.save_pretrained(tmp_path / "adapter")
    expected = expect(base_model(), tuned)
    assert expected.expected > 0.01
    assert (
        compare(folder, {"path": folder, "adapter": tmp_path / "adapter"}, **EXACT).tv == expected
    )
    assert compare(tmp_path / "adapter", folder, **EXACT).tv == expected
    assert compare(folder, tuned, **EXACT).tv == expected
    sampled = compare(folder, tmp_path / "adapter", length=2, prompt="a b", delta=truth.FALSE_ALARM)
    assert truth.covers(sampled, expected.expected)

    base = base_model()
    adapted = with_adapters(base, [Source(str(tmp_path / "adapter"))], "candidate")
    shared = {w.data_ptr() for w in base.parameters()} <= {
        w.data_ptr() for w in adapted.parameters()
    }
    assert shared == (kind in ("lora", "dora"))
    torch.testing.assert_close(base.state_dict(), base_model().state_dict())
    assert all(weight.requires_grad for weight in base.parameters())


def test_a_base_beside_its_own_peft_model_is_not_mistaken_for_it():
    base = base_model()
    tuned = train(base, lora())
    assert compare(tiny.side(base), tuned, **EXACT).tv == expect(base_model(), tuned)
    base = base_model()
    with pytest.raises(InputError, match="load the base again"):
        compare(tiny.side(base), train(base, lora("trained biases")), **EXACT)


@pytest.mark.filterwarnings("ignore::UserWarning:peft")
def test_two_peft_models_in_one_base_are_refused(tmp_path):
    train(base_model(), lora()).save_pretrained(tmp_path)
    base = base_model()
    first, second = (peft.PeftModel.from_pretrained(base, tmp_path) for _ in range(2))
    with pytest.raises(InputError, match="loaded into one base"):
        compare(first, second)


def test_a_prompt_tuning_adapter_runs_without_a_cache(folders, tmp_path):
    config = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    tuned = train(AutoModelForCausalLM.from_pretrained(folders[0]), config)
    tuned.save_pretrained(tmp_path)
    result = compare(folders[0], tmp_path, **EXACT)
    assert result.tv == expect(tiny.model("llama", 0), tuned)
    assert "without a cache" in result.notices[0]


@pytest.mark.filterwarnings("ignore::UserWarning:peft")
def test_an_adapter_may_bring_added_tokens(folders, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(folders[0])
    model.resize_token_embeddings(9, mean_resizing=False)
    tuned, words = train(model, lora()), tiny.tokenizer()
    words.add_tokens(["<tool>"])
    tuned.save_pretrained(tmp_path, save_embedding_layers=True)
    words.save_pretrained(tmp_path)
    assert compare(folders[0], tmp_path, **EXACT).tv == expect(tiny.model("llama", 0), tuned)


def test_an_adapter_for_a_deeper_base_is_an_error(folders, tmp_path):
    train(tiny.model("llama", 0, num_hidden_layers=3), lora()).save_pretrained(tmp_path)
    with pytest.raises(InputError, match="no place in its base"):
        compare(folders[0], {"path": folders[0], "adapter": tmp_path}, **EXACT)


def test_an_adapter_that_alters_a_shared_base_is_caught(tmp_path, monkeypatch):
    tiny.save(base_model(), tmp_path / "base")
    config = peft.LoraConfig(r=2, **ADAPTERS["trained biases"])
    train(base_model(), config).save_pretrained(tmp_path / "adapter")
    monkeypatch.setattr("arcompare.oracles.lm.probe.copy_with_weights", copy_sharing_weights)
    candidate = {"path": tmp_path / "base", "adapter": tmp_path / "adapter"}
    with pytest.raises(InputError, match="the reference changed while the other side was loaded"):
        compare(tmp_path / "base", candidate, **EXACT)
