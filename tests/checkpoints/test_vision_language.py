import peft
import pytest
from transformers import AutoConfig, AutoModelForImageTextToText

from arcompare import compare
from tests import tiny
from tests.checkpoints.common import EXACT, expect, rename_weights, rewrite_json, train
from tests.tiny_inputs import VISION

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")

TEXT = tiny.LLAMA | {"vocab_size": 8, "bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 1}
QWEN_VISION = {"depth": 1, "hidden_size": 16, "num_heads": 2}
MROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1]}
FAMILIES = {  # what each adds to the text config, and its vision config
    "llava": ({"model_type": "llama"}, VISION | {"model_type": "clip_vision_model"}),
    "gemma3": ({"head_dim": 8}, VISION),
    "qwen2_vl": ({"rope_parameters": MROPE}, QWEN_VISION | {"embed_dim": 16}),
    # transformers loads only the text half of this one as a causal LM.
    "llama4": (
        {"head_dim": 8, "intermediate_size_mlp": 16, "num_local_experts": 2},
        VISION | {"vision_output_dim": 16, "projector_input_dim": 16, "projector_output_dim": 16},
    ),
}


def vision_language(family, seed):
    text, vision = FAMILIES[family]
    config = AutoConfig.for_model(family, text_config=TEXT | text, vision_config=dict(vision))
    config.pad_token_id = 1  # Llama 4 needs it in transformers 5.0
    return tiny.with_large_weights(AutoModelForImageTextToText, config, seed)


def in_old_layout(name):
    name = name.replace("model.language_model.", "language_model.model.")
    name = name.replace("model.vision_tower.", "vision_tower.vision_model.")
    name = name.replace("vision_model.vision_model.", "vision_model.")
    return name.replace("model.lm_head", "model.language_model.lm_head")


@pytest.mark.parametrize("family", ["llava", "qwen2_vl"])
def test_a_vision_language_model_is_measured_on_text(family, tmp_path):
    a, b = vision_language(family, 0), vision_language(family, 1)
    assert compare(tiny.save(a, tmp_path), b, **EXACT).tv == expect(a, b)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_adapter_trained_on_the_whole_model_is_measured_on_text(family, tmp_path):
    base = vision_language(family, 0)
    folder = tiny.save(base, tmp_path / "base")
    config = peft.LoraConfig(
        r=2, lora_alpha=32, target_modules=r".*(language_model|vis).*\.(q_proj|qkv)"
    )
    tuned = train(vision_language(family, 0), config)
    tuned.save_pretrained(tmp_path / "adapter")
    expected = expect(base, tuned)
    assert expected.expected > 0.01
    assert (
        compare(folder, {"path": folder, "adapter": tmp_path / "adapter"}, **EXACT).tv == expected
    )
    assert compare(tiny.side(tuned.get_base_model()), tuned, **EXACT).tv == expected


@pytest.mark.parametrize("family", ["llava", "gemma3"])
def test_an_adapter_in_the_layout_of_transformers_4_is_loaded(family, tmp_path):
    base = vision_language(family, 0)
    config = peft.LoraConfig(
        r=2,
        target_modules=["q_proj"],
        modules_to_save=["lm_head"],
        alpha_pattern={"model.language_model.layers.1.self_attn.q_proj": 1},
    )
    tuned = train(vision_language(family, 0), config)
    tuned.save_pretrained(tmp_path)
    rename_weights(tmp_path / "adapter_model.safetensors", in_old_layout)
    rewrite_json(
        tmp_path / "adapter_config.json",
        target_modules=r"(language_model\.model|vision_tower)\..*q_proj",
        modules_to_save=["language_model.lm_head"],
        alpha_pattern={"language_model.model.layers.1.self_attn.q_proj": 1},
    )
    candidate = {"path": base, "adapter": tmp_path}
    assert compare(tiny.side(base), candidate, **EXACT).tv == expect(base, tuned)


def test_an_adapter_of_the_text_half_leaves_the_vision_tower_alone(tmp_path):
    base, text = vision_language("llava", 0), tiny.model("llama", 0)
    text.model.load_state_dict(base.model.language_model.state_dict())
    text.lm_head.load_state_dict(base.lm_head.state_dict())
    tuned = train(text, peft.LoraConfig(r=2, target_modules=["q_proj"]))
    tuned.save_pretrained(tmp_path)
    candidate = {"path": base, "adapter": tmp_path}
    assert compare(tiny.side(base), candidate, **EXACT).tv == expect(base, tuned)
