import copy
import json
import shutil

import peft
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer, BitsAndBytesConfig

from arcompare import InputError, compare
from arcompare.system.files import shipped
from tests import tiny, truth
from tests.checkpoints.common import ADAPTERS, EXACT, PROMPT, base_model, expect, lora, train


def drop_a_weight(path):
    weights = load_file(path)
    weights.pop(next(key for key in weights if "v_proj" in key))
    save_file(weights, path, {"format": "pt"})


def test_missing_weights_are_an_error(folders, tmp_path):
    drop_a_weight(shutil.copytree(folders[0], tmp_path / "torn") / "model.safetensors")
    with pytest.raises(InputError, match=r"candidate.path lacks 1 .*v_proj"):
        compare(folders[0], tmp_path / "torn", **EXACT)
    train(tiny.model("llama", 0), lora()).save_pretrained(tmp_path / "lora")
    drop_a_weight(tmp_path / "lora/adapter_model.safetensors")
    with pytest.raises(InputError, match=r"candidate.adapter lacks 1 .*v_proj"):
        compare(folders[0], {"path": folders[0], "adapter": tmp_path / "lora"}, **EXACT)


def test_a_config_with_too_few_layers_for_its_weights_is_an_error(folders, tmp_path):
    path = shutil.copytree(folders[0], tmp_path / "short") / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"num_hidden_layers": 1}))
    with pytest.raises(InputError, match="would be ignored"):
        compare(folders[0], path.parent, **EXACT)


def test_half_precision_reports_its_rounding_floor(folders):
    half = {"path": folders[0], "dtype": "bfloat16"}
    rounded = AutoModelForCausalLM.from_pretrained(folders[0], dtype="bfloat16")
    result = compare(folders[0], half, **EXACT)
    # Passes of different shapes round differently, so only the size of the distance can match.
    plain = truth.lm_distance(tiny.model("llama", 0), rounded, [PROMPT], 2)
    assert plain / 2 < result.tv < plain * 2
    arithmetic = truth.lm_distance(copy.deepcopy(rounded).float(), rounded, [PROMPT], 2)
    assert arithmetic / 3 < result.rounding_floor < arithmetic * 3
    assert result.environment["candidate.dtype"] == "bfloat16"
    assert "rounding alone" in str(result)
    assert compare(*folders, **EXACT).rounding_floor is None
    assert compare(half, half, length=8, top_k=2).tv == 0


@pytest.mark.parametrize("adapter", [None, "lora", "dora", "saved head"])
def test_a_checkpoint_that_loads_quantised_is_measured_as_loaded(tmp_path, adapter):
    folder = shipped("models") / "student"
    config = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    load = AutoModelForCausalLM.from_pretrained
    rounded = load(folder, quantization_config=config, device_map="cpu")
    tiny.save(rounded, tmp_path / "nf4", tokenizer := AutoTokenizer.from_pretrained(folder))
    other, path = load(folder), folder
    if adapter:
        torch.manual_seed(0)
        lora = peft.LoraConfig(r=2, init_lora_weights=False, **ADAPTERS[adapter])
        other = peft.get_peft_model(load(tmp_path / "nf4"), lora).eval()
        other.save_pretrained(path := tmp_path / "adapter")
    expected = truth.lm_distance(rounded, other, [tokenizer.encode("My lord")], 1)
    settings = {"prompt": "My lord", "length": 1, "estimator": "exact", "output": tmp_path / "out"}
    assert compare(tmp_path / "nf4", path, **settings).tv == pytest.approx(expected, abs=1e-4)
    assert expected > 0.01


def test_identifying_a_model_runs_none_of_its_saving_hooks(tmp_path):
    a, b = tiny.model("llama", 0), tiny.model("llama", 1)
    expected = expect(a, b)
    b.register_state_dict_pre_hook(lambda net, *_: net.lm_head.weight.data.neg_())
    result = compare(tiny.side(a), tiny.side(b), **EXACT, output=tmp_path)
    assert result.tv == expected


def test_mismatched_parts_are_refused_with_their_cause(folders, tmp_path):
    wider = tiny.model("llama", 0, hidden_size=32)
    train(wider, peft.LoraConfig(r=2)).save_pretrained(tmp_path)
    for reference, candidate, cause in (
        (folders[0], {"path": folders[0], "adapter": tmp_path}, "size mismatch"),
        (folders[0], tiny.side(base_model().model), "LlamaModel gives no logits"),
        ("bundled:student", tiny.chains(truth.THREE)[0], "3 outputs do not fit"),
    ):
        with pytest.raises(InputError, match=cause):
            compare(reference, candidate, length=1)


def test_a_four_bit_model_in_training_keeps_its_weights(tmp_path):
    folder = tiny.save(tiny.model("llama", 0, hidden_size=64, intermediate_size=64), tmp_path)
    four_bits = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    net = AutoModelForCausalLM.from_pretrained(
        folder, quantization_config=four_bits, device_map="cpu"
    ).train()
    layer = net.model.layers[0].mlp.down_proj
    layer.support_avx512bf16_for_cpu, before = True, layer.weight.data.clone()
    compare(folder, net, prompt="a", length=2, estimator="exact")
    assert torch.equal(layer.weight.data, before)
