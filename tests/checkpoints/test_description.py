import shutil
from copy import copy

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM

from arcompare import InputError
from arcompare.checkpoints.description import inspect_checkpoint
from arcompare.checkpoints.memory.fitting import plan
from arcompare.settings.schema import SideSettings
from tests import tiny
from tests.checkpoints.common import lora, rewrite_json, train


def described(**side):
    return inspect_checkpoint(SideSettings(**side), "reference", {})


@pytest.mark.parametrize("file", ["generation_config.json", "config.json"])
def test_the_generation_config_is_the_one_that_transformers_loads(folders, tmp_path, file):
    folder = shutil.copytree(folders[0], tmp_path / "model")
    if file == "config.json":
        (folder / "generation_config.json").unlink()
    rewrite_json(folder / file, repetition_penalty=1.3, do_sample=True, top_k=3)
    model = AutoModelForCausalLM.from_pretrained(folder)
    generation = described(path=str(folder)).generation
    assert generation.to_dict() == model.generation_config.to_dict()
    assert generation.repetition_penalty == 1.3
    assert described(path=model).generation is model.generation_config
    assert described().generation is None


def test_the_files_to_be_read_are_named(tmp_path):
    model = tiny.model("llama", 0)
    model.save_pretrained(tmp_path / "base", max_shard_size=4000)
    assert described(path=model).files == ()
    train(model, lora()).save_pretrained(tmp_path / "lora")
    shards = sorted(file.name for file in tmp_path.glob("base/*.safetensors"))
    files = described(path=str(tmp_path / "base"), adapter=str(tmp_path / "lora")).files
    assert len(shards) > 1
    assert files == (*shards, "lora/adapter_model.safetensors")


@pytest.mark.parametrize(("dtype", "runs_in"), [("auto", "float32"), ("bfloat16", "bfloat16")])
def test_the_plan_is_what_loading_comes_to(folders, dtype, runs_in):
    model = AutoModelForCausalLM.from_pretrained(folders[0], dtype=getattr(torch, runs_in))
    want = runs_in, "cpu", sum(weight.nbytes for weight in model.parameters())
    for side in ({"path": str(folders[0]), "dtype": dtype, "device": "cpu"}, {"path": model}):
        assert plan(described(**side), SideSettings(**side), "reference") == want


def test_a_loaded_encoder_decoder_is_known_as_one_and_its_decoder_alone_is_not():
    sizes = {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    config = AutoConfig.for_model("bart", vocab_size=8, d_model=16, **sizes)
    whole, mislabelled, tuned = (AutoModelForSeq2SeqLM.from_config(copy(config)) for _ in range(3))
    mislabelled.config.is_encoder_decoder = False
    assert described(path=whole).has_encoder
    assert described(path=train(tuned, lora())).has_encoder
    with pytest.raises(InputError, match="does not say that it is an encoder-decoder model"):
        described(path=mislabelled)
    assert described(path=AutoModelForCausalLM.from_config(config)).context == 1024
