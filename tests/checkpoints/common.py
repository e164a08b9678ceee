import copy
import json

import peft
import pytest
import torch
from safetensors.torch import load_file, save_file

from tests import tiny, truth

EXACT = {"estimator": "exact", "length": 2, "prompt": "a b"}

PROMPT = [0, 3, 4]

ADAPTERS = {
    "lora": {},
    "dora": {"use_dora": True},
    "trained biases": {"bias": "all"},
    "pissa": {"init_lora_weights": "pissa"},
    "saved head": {"modules_to_save": ["lm_head"]},
}


def expect(a, b):
    return pytest.approx(truth.lm_distance(a, b, [PROMPT], 2), abs=1e-5)


def base_model():
    return tiny.model("llama", 0, attention_bias=True)


def train(model, config):
    tuned = peft.get_peft_model(model, config)
    with torch.no_grad():
        for weight in tuned.parameters():
            if weight.requires_grad:
                weight.add_(0.2 * torch.randn_like(weight))
    return tuned.eval()


def lora(kind="lora"):
    return peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"], **ADAPTERS[kind])


def rewrite_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def rename_weights(path, rename):
    save_file(
        {rename(key): weight for key, weight in load_file(path).items()}, path, {"format": "pt"}
    )


def save_w4a16(model, folder):
    """As llm-compressor saves it, with rows of one group. Gives a plain model, rounded alike."""
    from compressed_tensors.compressors import ModelCompressor
    from compressed_tensors.quantization import QuantizationConfig, apply_quantization_config

    packed, rounded = copy.deepcopy(model), copy.deepcopy(model)
    config = QuantizationConfig(config_groups={"W4A16": ["Linear"]}, ignore=["lm_head"])
    apply_quantization_config(packed, config)
    for name, layer in packed.named_modules():
        if hasattr(layer, "weight_scale"):
            layer.weight_scale.data = scale = layer.weight.data.abs().amax(1, keepdim=True) / 7
            rounded.get_submodule(name).weight.data = (layer.weight.data / scale).round() * scale
    compressor = ModelCompressor.from_pretrained_model(packed, quantization_format="pack-quantized")
    compressor.compress_model(packed)
    compressor.update_config(tiny.save(packed, folder))
    return rounded
