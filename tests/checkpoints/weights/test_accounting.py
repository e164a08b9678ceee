import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file

from arcompare import InputError, compare
from tests import tiny
from tests.checkpoints.common import EXACT, expect, rename_weights, rewrite_json


@pytest.fixture
def file(folders, tmp_path):
    return shutil.copytree(folders[1], tmp_path / "model") / "model.safetensors"


def under(prefix, seed):
    return {prefix + key: x for key, x in tiny.model("llama", seed).state_dict().items()}


@pytest.mark.parametrize(
    "rename",
    [
        lambda key: f"policy.{key}",
        lambda key: f"model.{key}",
        lambda key: f"base_model.model.{key}",
        lambda key: f"_forward_module.net._orig_mod.{key}",
        lambda key: key.replace("model.", "backbone."),
        lambda key: "student." + key.replace("layers.1.", "layers.1._orig_mod."),
    ],
)
def test_weights_under_any_prefix_are_found_by_their_names(folders, file, rename):
    rename_weights(file, rename)
    result = compare(folders[0], file.parent, **EXACT)
    assert result.tv == expect(tiny.model("llama", 0), tiny.model("llama", 1))
    assert result.notices == []


def test_a_file_with_two_models_is_refused(folders, file):
    save_file(under("student.", 0) | under("teacher.", 1), file)
    with pytest.raises(InputError, match=r"several models, under student\. and teacher\."):
        compare(folders[0], file.parent, **EXACT)


@pytest.mark.parametrize(
    "extra", [under("ema.", 0), {"model.layers.0.self_attn.q_norm.weight": torch.ones(8)}]
)
def test_weights_that_the_model_does_not_use_are_named(folders, file, extra):
    save_file(load_file(file) | extra, file)
    (notice,) = compare(folders[0], file.parent, **EXACT).notices
    assert f"does not use, such as {min(extra)}" in notice


def test_buffers_that_earlier_releases_saved_are_not_named(tmp_path):
    file = tiny.save(tiny.model("gpt2", 0), tmp_path) / "model.safetensors"
    old = {f"transformer.h.0.attn.{name}": torch.ones(1) for name in ("bias", "masked_bias")}
    save_file(load_file(file) | old, file)
    assert compare(tiny.model("gpt2", 1), tmp_path, **EXACT).notices == []


def test_a_weight_of_another_shape_is_named(folders, file):
    rewrite_json(file.parent / "config.json", vocab_size=9)
    with pytest.raises(InputError, match=r"such as lm_head.weight: \[8, 16\] for \[9, 16\]"):
        compare(folders[0], file.parent, **EXACT)
