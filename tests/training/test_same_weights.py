"""Training with the callback gives the weights of training without it, bit for bit."""

import copy
import gc
import random
import signal
import weakref
from functools import partial

import numpy as np
import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, BitsAndBytesConfig
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from arcompare.checkpoints import model_cache
from arcompare.oracles.lm import onednn
from tests import tiny
from tests.training.common import (
    AtStep,
    assert_same_weights,
    drift,
    model,
    steps,
    train,
)

pytestmark = pytest.mark.usefixtures("no_files")


def lora(base=None):
    base = base or model("llama")
    torch.manual_seed(1)
    config = LoraConfig(r=2, lora_dropout=0.2, target_modules=["q_proj", "v_proj"])
    return get_peft_model(base, config)


def dynamic_rope():
    """Training runs past its context, and a shorter pass would reset its frequencies."""
    rope = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 100.0}
    net = model("llama", max_position_embeddings=7, rope_parameters=rope)
    net(torch.ones(1, 30, dtype=torch.long))
    return net


def with_noise_in_every_pass():
    """Each pass draws from every generator and counts itself, whatever the mode."""

    def noisy(layer, _, output):
        layer.passes += 1
        noise = torch.rand(()) + random.random() + np.random.random() + layer.passes
        return output + 1e-3 * noise * layer.training

    net = model()
    net.transformer.wte.register_buffer("passes", torch.zeros(()))
    net.transformer.wte.register_forward_hook(noisy)
    return net


CHECKPOINTING = {"gradient_checkpointing": True}
SET_UPS = {
    "full": (model, {"gradient_accumulation_steps": 2, "neftune_noise_alpha": 5.0}),
    "lora": (lora, {}),
    "checkpointing": (partial(model, "llama"), CHECKPOINTING),
    "mixed precision": (model, {"bf16": True}),
    "all three": (lora, CHECKPOINTING | {"bf16": True}),
    "half weights": (lambda: model("llama").bfloat16(), {}),
    "dynamic rope": (dynamic_rope, {}),
    "noise in every pass": (with_noise_in_every_pass, {}),
}


@pytest.mark.parametrize("name", SET_UPS)
def test_the_weights_and_the_losses_are_the_same(name, tmp_path):
    make, arguments = SET_UPS[name]
    plain = train(tmp_path / "plain", [], make(), **arguments)
    watched = train(tmp_path / "watched", [callback := drift()], make(), **arguments)
    assert_same_weights(plain.model, watched.model)
    first, second = (
        [(entry["step"], entry["loss"]) for entry in x.state.log_history if "loss" in entry]
        for x in (plain, watched)
    )
    assert first == second
    assert steps(callback) == [2, 4, 6]
    assert callback.history[-1]["tv"] > 0.01
    assert ("rounding alone" in callback.table()) == (name == "half weights")


def test_qlora_trains_the_same(tmp_path):
    folder = tiny.save(model("llama", hidden_size=64, intermediate_size=64), tmp_path / "base")
    four_bits = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    load = partial(AutoModelForCausalLM.from_pretrained, folder, quantization_config=four_bits)
    callback = drift()
    plain, watched = (
        train(tmp_path, callbacks, lora(load(device_map="cpu")), max_steps=3).model
        for callbacks in ([], [callback])
    )
    assert_same_weights(plain, watched)
    assert steps(callback) == [2, 3]


def test_looks_at_evaluations_change_nothing(tmp_path):
    arguments = {"eval_strategy": "steps", "eval_steps": 4, "eval_on_start": True}
    plain = train(tmp_path, [], **arguments)
    watched = train(tmp_path, [callback := drift(every=None)], **arguments)
    assert_same_weights(plain.model, watched.model)
    assert steps(callback) == [0, 4, 6]


def test_a_look_leaves_every_attribute_gradient_and_handler_as_it_was(tmp_path):
    seen = []

    def state_of(net):
        layers = [{**vars(layer)} for layer in net.modules()]
        grads = [(x.requires_grad, x.grad, x.grad.tolist(), x._version) for x in net.parameters()]
        handlers = [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)]
        return layers, grads, copy.deepcopy(vars(net.config)), handlers

    def before(_, net):
        net.model.layers[0].eval()
        for weight in net.parameters():
            weight.grad = torch.ones_like(weight)
        seen.append(state_of(net))

    after = AtStep(2, lambda _, net: seen.append(state_of(net)))
    callbacks = [AtStep(2, before), callback := drift(), after]
    train(tmp_path, callbacks, model("llama"), max_steps=2, bf16=True, **CHECKPOINTING)
    assert steps(callback) == [2]
    assert seen[0] == seen[1]


def test_mixed_precision_measures_the_float32_weights(tmp_path):
    """With no learning the distance is 0. Under autocast, rounding would show as drift."""
    callback = drift(tiny.save(model(), tmp_path / "start"))
    train(tmp_path, [callback], max_steps=2, bf16=True, learning_rate=0.0)
    assert callback.history[0]["tv"] < 1e-5


def test_a_model_that_attends_only_under_autocast_is_measured(tmp_path, monkeypatch):
    """No flash attention runs on a CPU, so a stand-in refuses float32 as it does."""

    def half_only(*arguments, **options):
        assert torch.is_autocast_enabled("cpu")
        return ALL_ATTENTION_FUNCTIONS["sdpa"](*arguments, **options)

    monkeypatch.setitem(ALL_ATTENTION_FUNCTIONS._global_mapping, "flash_attention_2", half_only)
    net = model("llama")
    net.config._attn_implementation_internal = "flash_attention_2"
    train(tmp_path, [callback := drift()], net, max_steps=3, bf16=True)
    assert steps(callback) == [2, 3]
    assert net.config._attn_implementation == "flash_attention_2"


@pytest.mark.real
def test_no_weights_are_packed_into_a_second_copy(tmp_path, monkeypatch):
    packed = []
    monkeypatch.setattr(onednn, "SMALLEST", 1)
    monkeypatch.setattr(onednn, "pack", lambda weight: packed.append(weight) or weight)
    train(tmp_path, [callback := drift(length=12, batch_size=4)], model("llama"), max_steps=2)
    assert steps(callback) == [2]
    assert not packed


@pytest.fixture
def no_collector():
    """Freeing memory must not be left to chance."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("no_collector")
def test_no_oracle_and_so_no_cache_outlives_a_look(tmp_path, monkeypatch):
    oracles, left = [], []

    def noted(*arguments, real=model_cache.CausalLM):
        oracles.append(weakref.ref(oracle := real(*arguments)))
        return oracle

    monkeypatch.setattr(model_cache, "CausalLM", noted)
    check = AtStep(2, lambda *_: left.extend(oracle() for oracle in oracles))
    train(tmp_path, [drift(), check], max_steps=2)
    assert left == [None] * 3  # of the recording, the first check and the look


@pytest.mark.usefixtures("no_collector")
@pytest.mark.parametrize("loaded", [False, True])
def test_another_model_is_gone_before_the_first_step(loaded, folders, tmp_path, monkeypatch):
    alive, at_first_step = [], []

    def load(*arguments, real=model_cache.load_pretrained):
        alive.append(weakref.ref(net := real(*arguments)))
        return net

    def given():
        alive.append(weakref.ref(net := AutoModelForCausalLM.from_pretrained(folders[1])))
        return net

    monkeypatch.setattr(model_cache, "load_pretrained", load)
    check = AtStep(1, lambda *_: at_first_step.extend(net() for net in alive))
    train(tmp_path, [drift(given() if loaded else folders[1]), check], max_steps=1)
    assert at_first_step == [None]
