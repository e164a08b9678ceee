"""A distance of 0 is explained, and no other is."""

import copy

import peft
import pytest
import torch

from arcompare import compare, record
from tests import tiny

ASKED = {"prompts": ["a"], "length": 2, "epsilon": 0.2}
LORA = {"target_modules": ["q_proj"], "task_type": "CAUSAL_LM"}


def adapted(base, **more):
    return peft.get_peft_model(base, peft.LoraConfig(**LORA, **more))


def test_a_base_beside_its_own_merged_model_is_the_same_object():
    base = tiny.model("llama", 0)
    merged = adapted(base, init_lora_weights=False).merge_and_unload()
    result = compare(tiny.side(base), merged, max_tv=0.3, **ASKED)
    assert "the same object" in result.notices[0]
    assert "merge_and_unload" in result.notices[0]
    assert str(result).split("\n\n")[1].startswith("Both sides are the same object")
    page = result._repr_html_()
    assert page.index("Both sides are the same object") < page.index("total variation distance")


def test_equal_weights_are_found_however_they_came(folders, tmp_path):
    """Among them a fault that no list has: the base was saved where the fine-tune should be."""
    copied = tiny.save(tiny.model("llama", 0), tmp_path / "tuned")
    recording = record(folders[0], tmp_path / "recording", prompts=["a"], length=2, sequences=60)
    for other in (folders[0], copied, tiny.model("llama", 0), recording):
        assert "the same weights" in compare(other, folders[0], **ASKED).zero_because


def test_an_adapter_that_was_never_trained_is_pointed_at(folders):
    result = compare(folders[0], adapted(tiny.model("llama", 0)), **ASKED)
    assert "untrained or switched off" in result.notices[0]


@pytest.mark.parametrize("apart", [{"temperature": 0.999}, {"repetition_penalty": 1.001}])
def test_equal_weights_under_another_policy_are_not_at_zero(folders, apart):
    result = compare(folders[0], {"path": folders[0], **apart}, **ASKED)
    assert (result.low, result.zero_because) == (0, None)


def test_a_tiny_change_or_a_window_past_the_probe_is_not_at_zero():
    base = tiny.model("mistral", 0, sliding_window=40)
    nudged, narrower = copy.deepcopy(base), tiny.model("mistral", 0, sliding_window=30)
    with torch.no_grad():
        nudged.lm_head.weight[3] += 1e-4
    for other in (nudged, narrower):
        result = compare(tiny.side(base), other, **ASKED)
        assert (result.low, result.notices) == (0, [])
