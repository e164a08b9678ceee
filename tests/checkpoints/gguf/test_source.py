import json

import gguf
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from arcompare import compare
from arcompare.checkpoints.description import inspect_checkpoint
from arcompare.settings.schema import SideSettings
from arcompare.system.files import shipped
from tests import tiny, truth
from tests.checkpoints.gguf import writing


def write_gguf(folder, path):
    """The Llama in `folder` as a Q8_0 file; returns it with those rounded weights."""
    model = AutoModelForCausalLM.from_pretrained(folder)
    config, words = model.config, json.loads((folder / "tokenizer.json").read_text())["model"]
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_rope_dimension_count(config.head_dim)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_vocab_size(config.vocab_size)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(sorted(words["vocab"], key=words["vocab"].get))
    writer.add_token_types([3, 3] + [1] * (config.vocab_size - 2))
    writer.add_token_merges([" ".join(merge) for merge in words["merges"]])
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(1)
    names, q8 = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 8), gguf.GGMLQuantizationType.Q8_0
    for name, weight in model.named_parameters():
        data, kind = weight.detach().numpy(), None
        if weight.ndim == 2:
            data, kind = gguf.quantize(data, q8), q8
            weight.data = torch.tensor(gguf.dequantize(data, q8))
        if name.endswith(("q_proj.weight", "k_proj.weight")):  # GGUF interleaves rotary halves
            data = data.reshape(-1, 2, config.head_dim // 2, data.shape[1]).swapaxes(1, 2)
            data = data.reshape(len(weight), -1)
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), data, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return model


def test_a_quantised_gguf_file_is_compared_with_its_source(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (tmp_path / "here/student.gguf").write_text("a file of the same name must not be taken instead")
    monkeypatch.chdir(tmp_path / "here")
    folder = shipped("models") / "student"
    rounded = write_gguf(folder, tmp_path / "student.gguf")
    ids = AutoTokenizer.from_pretrained(folder).encode("My lord")
    expected = truth.lm_distance(AutoModelForCausalLM.from_pretrained(folder), rounded, [ids], 1)
    candidate = {"path": tmp_path / "student.gguf", "tokenizer": folder}
    result = compare(folder, candidate, prompt="My lord", length=1, estimator="exact")
    assert result.tv == pytest.approx(expected, abs=1e-5)
    assert expected > 1e-3


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({}, {}),
        ({"temp": 0.0, "top_k": 20}, {"do_sample": False}),
        ({"temp": 0.7, "top_k": 20}, {"do_sample": True, "temperature": 0.7, "top_k": 20}),
        (
            {"top_p": 0.95, "min_p": 0.05, "penalty_repeat": 1.1},
            {"do_sample": True, "top_p": 0.95, "min_p": 0.05, "repetition_penalty": 1.1},
        ),
    ],
)
def test_a_files_sampling_keys_are_its_generation_defaults(tmp_path, stated, expected):
    keys = {f"general.sampling.{key}": value for key, value in stated.items()}
    writing.copy(tiny.model("llama", 0), "llama", path := tmp_path / "model.gguf", keys)
    checkpoint = inspect_checkpoint(SideSettings(path=str(path)), "candidate", {})
    names = ("do_sample", "temperature", "top_k", "top_p", "min_p", "repetition_penalty")
    found = {x: value for x in names if (value := getattr(checkpoint.generation, x)) is not None}
    assert (found, checkpoint.notices) == (expected, ())
