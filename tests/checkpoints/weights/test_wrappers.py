import json
import socket
from functools import partial

import peft
import pytest
import torch
from safetensors.torch import load_file
from torch import distributed, nn

from arcompare import compare
from tests import tiny, truth
from tests.checkpoints.common import EXACT, expect, lora, rename_weights, train

compiled = partial(torch.compile, backend=lambda *_: pytest.fail("a wrapper was run"))


def compiled_inside(model):
    model.model.layers[1] = compiled(model.model.layers[1])
    model.model = compiled(model.model)
    return model


def compiled_forward(model):
    model.forward = compiled(model.forward)
    return model


WRAPPERS = {
    "compiled": compiled,
    "parallel": nn.DataParallel,
    "nested": lambda model: compiled(nn.DataParallel(compiled(model))),
    "compiled inside": compiled_inside,
    "compiled forward": compiled_forward,
}
RENAMINGS = {
    "compiled": lambda key: f"_orig_mod.{key}",
    "nested": lambda key: f"module._orig_mod.{key}",
    "compiled layers": lambda key: key.replace("layers.1.", "layers.1._orig_mod."),
}


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_wrapped_model_is_measured_bare_and_handed_back_wrapped(folders, kind):
    wrapped = WRAPPERS[kind](tiny.model("llama", 1))
    layers = dict(wrapped.named_modules())
    result = compare(folders[0], wrapped, **EXACT)
    assert result.tv == expect(tiny.model("llama", 0), tiny.model("llama", 1))
    assert dict(wrapped.named_modules()) == layers


def test_a_distributed_model_is_measured_bare(folders, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    distributed.init_process_group("gloo", f"file://{tmp_path}/group", rank=0, world_size=1)
    try:
        wrapped = nn.parallel.DistributedDataParallel(tiny.model("llama", 1))
        result = compare(folders[0], compiled(wrapped), **EXACT)
    finally:
        distributed.destroy_process_group()
    assert result.tv == expect(tiny.model("llama", 0), tiny.model("llama", 1))


def test_wrapped_nets_are_measured_bare():
    a, b = tiny.made(0), tiny.made(1)
    result = compare(compiled(a), nn.DataParallel(b), estimator="exact")
    expected = truth.distance(truth.net_sequences(a), truth.net_sequences(b))
    assert result.tv == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["compiled", "compiled inside"])
def test_a_wrapped_base_is_told_from_its_own_peft_model(kind):
    tuned = train(base := tiny.model("llama", 0), lora())
    expected = expect(tiny.model("llama", 0), tuned)
    tuned.base_model.model = base = WRAPPERS[kind](base)
    assert compare(tiny.side(base), nn.DataParallel(tuned), **EXACT).tv == expected


def test_an_adapter_takes_effect_on_a_model_whose_forward_is_compiled(folders, tmp_path):
    tuned = train(tiny.model("llama", 0), lora())
    tuned.save_pretrained(tmp_path)
    candidate = {"path": compiled_forward(tiny.model("llama", 0)), "adapter": tmp_path}
    assert compare(folders[0], candidate, **EXACT).tv == expect(tiny.model("llama", 0), tuned)


@pytest.mark.parametrize(
    ("kind", "form"),
    [("compiled", "safetensors"), ("compiled layers", "safetensors"), ("nested", "pickled shards")],
)
def test_weights_saved_from_a_wrapper_are_loaded(folders, tmp_path, kind, form):
    model = tiny.model("llama", 1, tie_word_embeddings=True)
    file = tiny.save(model, tmp_path) / "model.safetensors"
    rename_weights(file, RENAMINGS[kind])
    if form == "pickled shards":
        weights = load_file(file)
        shards = {key: f"part-{i % 2}.bin" for i, key in enumerate(weights)}
        for shard in set(shards.values()):
            torch.save({k: w for k, w in weights.items() if shards[k] == shard}, tmp_path / shard)
        index = {"metadata": {}, "weight_map": shards}
        (tmp_path / "pytorch_model.bin.index.json").write_text(json.dumps(index))
        file.rename(tmp_path / "unused")
    assert compare(folders[0], tmp_path, **EXACT).tv == expect(tiny.model("llama", 0), model)


@pytest.mark.parametrize(
    "rename",
    [*RENAMINGS.values(), lambda key: key.replace("base_model.model.", "base_model.model.module.")],
)
def test_an_adapter_saved_from_a_wrapper_is_loaded(folders, tmp_path, rename):
    config = peft.LoraConfig(r=2, modules_to_save=["lm_head"], alpha_pattern={"v_proj": 1})
    tuned = train(tiny.model("llama", 0), config)
    tuned.save_pretrained(tmp_path)
    rename_weights(tmp_path / "adapter_model.safetensors", rename)
    result = compare(folders[0], {"path": folders[0], "adapter": tmp_path}, **EXACT)
    assert result.tv == expect(tiny.model("llama", 0), tuned)
