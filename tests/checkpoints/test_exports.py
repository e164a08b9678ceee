"""Folders that can be read in two ways, that lost a part, or that another library wrote."""

import io
import json
import shutil

import peft
import pytest
import sentencepiece
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaForSequenceClassification

from arcompare import InputError, compare
from tests import tiny, truth
from tests.checkpoints.common import EXACT, expect, lora, rewrite_json, train


@pytest.fixture
def export(folders, tmp_path):
    return shutil.copytree(folders[1], tmp_path / "export")


def test_dequantised_fp8_weights_are_noticed_every_time(folders, export):
    if torch.cuda.is_available():
        pytest.skip("a GPU may run FP8 as it is")
    pytest.importorskip("transformers.integrations.finegrained_fp8")  # in 5.0, it needs Triton
    model, weights = tiny.model("llama", 1), load_file(export / "model.safetensors")
    for key in [key for key in weights if "_proj" in key]:
        weights[key] = (weights[key] * 4).to(torch.float8_e4m3fn)
        weights[f"{key}_scale_inv"] = torch.full([n // 8 for n in weights[key].shape], 0.25)
        model.get_parameter(key).data = weights[key].float() / 4
    save_file(weights, export / "model.safetensors", {"format": "pt"})
    scheme = {"quant_method": "fp8", "activation_scheme": "dynamic", "weight_block_size": [8, 8]}
    rewrite_json(export / "config.json", quantization_config=scheme)
    for _ in range(2):  # transformers warns once in a process
        result = compare(folders[0], export, **EXACT)
        assert result.tv == expect(tiny.model("llama", 0), model)
        assert "FP8" in result.notices[0]
        assert "activations" in result.notices[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"quantization_config": {"quant_method": "unheard of"}}, "skip the quantization"),
        ({"rope_parameters": {"rope_type": "default", "rope_theta": 1e4, "x": 2}}, "Unrecognized"),
    ],
)
def test_a_setting_that_transformers_drops_is_noticed_once(folders, export, change, words):
    rewrite_json(export / "config.json", **change)
    (notice,) = compare(folders[0], export, **EXACT).notices
    assert words in notice


def test_a_setting_that_peft_drops_is_noticed(folders, tmp_path):
    train(AutoModelForCausalLM.from_pretrained(folders[0]), lora()).save_pretrained(tmp_path)
    assert compare(folders[0], tmp_path, **EXACT).notices == []
    rewrite_json(tmp_path / "adapter_config.json", use_future_scaling=True)
    assert "use_future_scaling" in compare(folders[0], tmp_path, **EXACT).notices[0]


def test_a_folder_with_weights_and_an_adapter_says_how_it_was_read(folders, export):
    on_named = train(AutoModelForCausalLM.from_pretrained(folders[0]), lora())
    on_named.save_pretrained(export)
    on_own = peft.PeftModel.from_pretrained(tiny.model("llama", 1), export)

    def check(candidate, model, reading):
        result = compare(folders[0], candidate, **EXACT)
        assert result.tv == expect(tiny.model("llama", 0), model)
        assert "both full weights and an adapter" in result.notices[0]
        assert reading in result.notices[0]

    check(export, on_named, "the base that it names")
    check({"path": export, "adapter": export}, on_own, "applied to those weights")
    rewrite_json(export / "adapter_config.json", base_model_name_or_path="/gone")
    check(export, on_own, "applied to those weights")


def test_a_reward_model_is_named(folders, tmp_path):
    def reward_model(tied):
        return LlamaForSequenceClassification(
            tiny.model("llama", 0, tie_word_embeddings=tied, num_labels=1).config
        )

    tied = tiny.save(reward_model(tied=True), tmp_path / "tied")
    assert "reward model or classifier" in compare(folders[0], tied, **EXACT).notices[0]
    config = peft.LoraConfig(r=2, task_type="SEQ_CLS")
    peft.get_peft_model(reward_model(tied=False), config).save_pretrained(tmp_path / "adapter")
    for candidate in (
        tiny.save(reward_model(tied=False), tmp_path / "untied"),
        reward_model(tied=True),
        {"path": folders[0], "adapter": tmp_path / "adapter"},
    ):
        with pytest.raises(InputError, match="reward model or classifier"):
            compare(folders[0], candidate, **EXACT)


def test_an_export_that_lost_a_stop_id_is_noticed(folders, export):
    rewrite_json(export / "generation_config.json", eos_token_id=[1, 5])
    why_zero, notice = compare(export, folders[1], **EXACT).notices
    assert "0 by construction" in why_zero
    assert "stop ids differ: the reference has [1, 5] and the candidate [1]" in notice
    assert compare(export, export, **EXACT).notices == [why_zero]
    assert compare(export, folders[1], **EXACT, stop=[1]).notices == [why_zero]


def test_a_folder_with_only_a_sentencepiece_model_is_loaded(tmp_path):
    proto = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(["a bad cab", "dab a cad"]),
        model_writer=proto,
        model_type="bpe",
        vocab_size=12,
        minloglevel=2,
    )
    base = tiny.model("llama", 0, 12)
    base.save_pretrained(tmp_path / "base")
    tuned = train(AutoModelForCausalLM.from_pretrained(tmp_path / "base"), lora())
    tuned.save_pretrained(tmp_path / "adapter")
    for folder in ("base", "adapter"):
        (tmp_path / folder / "tokenizer.model").write_bytes(proto.getvalue())
    ids = AutoTokenizer.from_pretrained(tmp_path / "base").encode("a bad")
    result = compare(tmp_path / "base", tmp_path / "adapter", **EXACT | {"prompt": "a bad"})
    assert result.tv == pytest.approx(truth.lm_distance(base, tuned, [ids], 2, (1, 2)), abs=1e-5)


def test_mlx_is_named(folders, export, tmp_path):
    weights = load_file(file := export / "model.safetensors")
    save_file(weights, file, {"format": "mlx"})
    result = compare(folders[0], export, **EXACT)
    assert result.tv == expect(tiny.model("llama", 0), tiny.model("llama", 1))
    assert "MLX" in result.notices[0]

    save_file(weights | {"lm_head.scales": torch.ones(8, 1)}, file, {"format": "mlx"})
    scheme = {"group_size": 64, "bits": 4}
    rewrite_json(export / "config.json", quantization=scheme, quantization_config=scheme)
    (tmp_path / "adapter_config.json").write_text(json.dumps({"lora_parameters": {"rank": 8}}))
    for candidate in (export, tmp_path, {"path": folders[0], "adapter": tmp_path}):
        with pytest.raises(InputError, match="MLX"):
            compare(folders[0], candidate, **EXACT)
