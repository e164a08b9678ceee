"""Adapters on top of others, and adapters in every state that a loaded object can have them in."""

import peft
import pytest
import torch
from peft.helpers import rescale_adapter_scale
from transformers import AutoModelForCausalLM

from arcompare import InputError, compare
from arcompare.checkpoints.adapters.loading import with_adapters
from arcompare.checkpoints.finding.sources import Source
from tests import tiny
from tests.checkpoints.common import (
    EXACT,
    base_model,
    expect,
    lora,
    rename_weights,
    rewrite_json,
    train,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return tiny.save(base_model(), tmp_path_factory.mktemp("base"))


def in_turn(base, configs, root):
    """Each is trained on the model that the earlier ones were merged into."""
    model, folders = AutoModelForCausalLM.from_pretrained(base), []
    for number, config in enumerate(configs):
        tuned = train(model, config)
        tuned.save_pretrained(root / f"step-{number}")
        model, folders = tuned.merge_and_unload(), [*folders, root / f"step-{number}"]
    return model, folders


@pytest.mark.parametrize(
    "kinds",
    [
        ("lora", "lora", "lora"),
        ("lora", "dora"),
        ("dora", "lora", "lora"),
        ("saved head", "lora"),
        ("lora", "lora", "pissa"),
        ("trained biases", "saved head"),
    ],
)
def test_each_adapter_goes_on_top_of_the_earlier_ones(base, kinds, tmp_path):
    model, folders = in_turn(base, map(lora, kinds), tmp_path)
    result = compare(base, {"path": base, "adapter": folders}, **EXACT)
    assert (result.tv, result.notices) == (expect(base_model(), model), [])


def test_plain_loras_on_other_layers_share_one_base(base, tmp_path):
    configs = lora(), peft.LoraConfig(r=3, target_modules=["v_proj", "up_proj"], use_rslora=True)
    model, folders = in_turn(base, configs, tmp_path)
    own = base_model()
    stacked = with_adapters(own, [Source(str(x)) for x in folders], "candidate")
    assert expect(model, stacked.eval()) == 0
    assert {w.data_ptr() for w in own.parameters()} <= {w.data_ptr() for w in stacked.parameters()}


def test_a_stack_can_be_given_in_any_way(base, tmp_path):
    model, (first, second) = in_turn(base, [lora(), lora()], tmp_path)
    rewrite_json(second / "adapter_config.json", base_model_name_or_path=str(first))
    wrapped, injected = peft.PeftModel.from_pretrained(base_model(), first), base_model()
    injected.load_adapter(str(first))
    before = [expect(base_model(), x) for x in (wrapped, injected)]
    for candidate in (
        second,
        *({"path": x, "adapter": second} for x in (first, wrapped, injected)),
    ):
        assert compare(base, candidate, **EXACT).tv == expect(base_model(), model)
    assert [expect(base_model(), x).expected for x in (wrapped, injected)] == before


def test_stacks_that_have_no_meaning_are_refused(base, tmp_path):
    _, (second,) = in_turn(base, [lora()], tmp_path)
    prompt = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    train(base_model(), prompt).save_pretrained(tmp_path / "prompt")
    with pytest.raises(InputError, match="learns a prompt"):
        compare(base, {"path": base, "adapter": [tmp_path / "prompt", second]}, **EXACT)

    tied = tiny.model("llama", 0, tie_word_embeddings=True)
    tuned = train(tied, peft.LoraConfig(r=2, target_modules=["lm_head"]))
    with pytest.raises(InputError, match="gives another model once merged"):
        compare(base, {"path": tuned, "adapter": second}, **EXACT)

    rewrite_json(second / "adapter_config.json", base_model_name_or_path=str(second))
    with pytest.raises(InputError, match="names itself"):
        compare(base, second, **EXACT)


def test_a_base_that_was_left_with_an_adapter_in_it_says_so(base, tmp_path):
    fresh = peft.get_peft_model(base_model(), lora()).get_base_model()
    assert compare(fresh, tiny.side(tiny.model("llama", 1)), **EXACT).notices == []
    train(own := base_model(), lora()).save_pretrained(tmp_path)
    for candidate in (base, {"path": own, "adapter": tmp_path}):
        notices = compare(tiny.side(own), candidate, **EXACT).notices
        assert "the reference is measured with an adapter that PEFT has put" in notices[0]


def with_two_active(tuned):
    tuned.add_adapter("second", peft.LoraConfig(r=2, init_lora_weights=False))
    tuned.base_model.set_adapter(["default", "second"])


def with_another_active(tuned):
    tuned.add_adapter("second", peft.LoraConfig(r=2, init_lora_weights=False))
    tuned.set_adapter("second")


STATES = {
    "merged": lambda tuned: tuned.merge_adapter(),
    "two active": with_two_active,
    "another active": with_another_active,
    "scaled": lambda tuned: rescale_adapter_scale(tuned, 3.0),
    "switched off": lambda tuned: tuned.disable_adapter(),
}


@pytest.mark.parametrize("state", STATES)
def test_an_object_is_measured_in_the_state_that_its_adapters_are_in(base, state, tmp_path):
    _, (further,) = in_turn(base, [lora()], tmp_path)
    tuned = train(own := base_model(), lora())
    with STATES[state](tuned) or torch.no_grad():
        expected = expect(tiny.model("llama", 1), tuned.eval())
        assert compare(tiny.side(tiny.model("llama", 1)), tuned, **EXACT).tv == expected
        if state != "merged":
            assert compare(tiny.side(own), tuned, **EXACT).tv == expect(base_model(), tuned)
        on_top = compare(base, {"path": tuned, "adapter": further}, **EXACT).tv
        assert expect(tiny.model("llama", 1), tuned).expected == expected.expected
    plain = base_model() if state == "switched off" else None
    if state == "scaled":
        for layer in tuned.modules():
            getattr(layer, "set_scale", lambda *_: None)("default", 3.0)
    plain = plain or tuned.merge_and_unload()
    assert on_top == expect(base_model(), peft.PeftModel.from_pretrained(plain, further))


@pytest.mark.parametrize("prefix", ["", "base_model.model.policy.", "actor.base_model.model."])
def test_an_adapters_layers_are_found_under_any_prefix(base, prefix, tmp_path):
    tuned = train(
        base_model(), peft.LoraConfig(r=2, alpha_pattern={"layers.1.self_attn.v_proj": 1})
    )
    tuned.save_pretrained(tmp_path)
    file = tmp_path / "adapter_model.safetensors"
    rename_weights(file, lambda key: prefix + key.removeprefix("base_model.model."))
    result = compare(base, {"path": base, "adapter": tmp_path}, **EXACT)
    assert result.tv == expect(base_model(), tuned)
