"""Every file of weights in a folder is used or named, and nothing else is."""

import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from arcompare import InputError, compare
from arcompare.checkpoints.description import inspect_checkpoint
from arcompare.settings.schema import SideSettings
from tests import tiny
from tests.checkpoints.common import EXACT, expect, lora, rewrite_json, train
from tests.training.common import train as train_with_a_trainer


@pytest.fixture
def folder(folders, tmp_path):
    return shutil.copytree(folders[0], tmp_path / "model")


def notices(folder):
    return inspect_checkpoint(SideSettings(path=str(folder)), "candidate", {}).notices


def weights(seed):
    return tiny.model("llama", seed).state_dict()


def one_value_apart():
    changed = weights(0)
    changed["model.embed_tokens.weight"][5, 3] += 0.01
    return changed


def renamed(state):
    return {f"w{number}.weight": x for number, x in enumerate(state.values())}


def old_pickle(state, file):
    torch.save(state, file, _use_new_zipfile_serialization=False)


OTHER_WEIGHTS = {
    "pytorch_model.bin": lambda file: torch.save(weights(1), file),
    "legacy.bin": lambda file: old_pickle(weights(1), file),
    "model.safetensors.new": lambda file: save_file(one_value_apart(), file),
    "consolidated.safetensors": lambda file: save_file(renamed(weights(1)), file),
    "value_head.safetensors": lambda file: save_file({"head.weight": torch.ones(1, 16)}, file),
    "last.ckpt": lambda file: torch.save({"epoch": 3, "state_dict": weights(1)}, file),
    "whole": lambda file: torch.save(tiny.model("llama", 1), file),
    "cut.safetensors": lambda file: file.write_bytes(b"\x10" + bytes(7) + b'{"a' + bytes(30)),
    "model-q4.gguf": lambda file: file.write_bytes(b"GGUF"),
}


@pytest.mark.parametrize("name", OTHER_WEIGHTS)
def test_other_weights_are_named_whatever_their_file_is_called(folder, name):
    OTHER_WEIGHTS[name](folder / name)
    (notice,) = notices(folder)
    assert "is read from model.safetensors;" in notice
    assert notice.endswith(f"not read: {name}")


def test_newer_shards_beside_an_older_file_are_named(folders, folder, tmp_path):
    tiny.model("llama", 1).save_pretrained(tmp_path / "newer", max_shard_size=4000)
    shutil.copytree(tmp_path / "newer", folder, dirs_exist_ok=True)
    result = compare(folders[1], folder, **EXACT)
    assert result.tv == expect(tiny.model("llama", 1), AutoModelForCausalLM.from_pretrained(folder))
    assert "from model.safetensors; it also holds" in result.notices[0]
    assert "model-00001-of-" in result.notices[0]


def test_the_same_weights_in_other_formats_are_not_named(folder):
    state = weights(0)
    old_pickle(state | {"model.rotary_emb.inv_freq": torch.ones(4)}, folder / "pytorch_model.bin")
    save_file({key: x.half() for key, x in state.items()}, folder / "model.fp16.safetensors")
    save_file(renamed(state), folder / "consolidated.safetensors")
    for name in ("tf_model.h5", "flax_model.msgpack", "64.tflite", "README.md"):
        (folder / name).write_bytes(bytes(100))
    shutil.make_archive(folder / "logs", "zip", folder, "README.md")
    assert notices(folder) == ()


def test_a_trainers_own_files_are_not_named(tmp_path):
    train_with_a_trainer(tmp_path, [], max_steps=1, save_strategy="steps", save_steps=1)
    assert (tmp_path / "checkpoint-1" / "optimizer.pt").is_file()
    assert notices(tmp_path / "checkpoint-1") == ()


def test_weights_beside_an_adapters_are_named(folders, tmp_path):
    train(AutoModelForCausalLM.from_pretrained(folders[0]), lora()).save_pretrained(tmp_path)
    torch.save(load_file(tmp_path / "adapter_model.safetensors"), tmp_path / "adapter_model.bin")
    assert notices(tmp_path) == ()
    torch.save({"model.norm.weight": torch.ones(16)}, tmp_path / "non_lora_trainables.bin")
    assert notices(tmp_path)[0].endswith("not read: non_lora_trainables.bin")


def test_the_file_that_a_config_names_is_the_one_read(folders, folder):
    save_file({f"module.{k}": x for k, x in weights(1).items()}, folder / "ema.safetensors")
    rewrite_json(folder / "config.json", transformers_weights="ema.safetensors")
    result = compare(folders[0], folder, **EXACT)
    assert result.tv == expect(tiny.model("llama", 0), tiny.model("llama", 1))
    assert "is read from ema.safetensors" in result.notices[0]


@pytest.mark.parametrize("name", ["best.pt", "model-00001-of-00002.safetensors", "tf_model.h5"])
def test_weights_in_a_file_that_is_not_read_are_refused_by_its_name(folders, folder, name):
    (folder / "model.safetensors").rename(folder / name)
    with pytest.raises(InputError, match=f"holds {name}, but weights are read only from"):
        compare(folders[0], folder, **EXACT)
