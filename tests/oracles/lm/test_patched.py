"""Models with hooks and patches. The truth is each object's own call, by plain passes."""

import threading
import types

import peft
import pytest
import torch
from torch import nn
from transformers.models.llama import modeling_llama

from arcompare import InputError, compare
from arcompare.oracles.lm import onednn
from arcompare.oracles.lm.model import CausalLM
from tests import tiny, truth
from tests.checkpoints.common import EXACT, expect, lora, train
from tests.oracles.lm.plain import assert_scores_match, scores_by_prefix

LONG = "a b c " * 9  # past the 22 tokens of the probe
LONG_IDS = [0, *[3, 4, 5] * 9]
PUSH = torch.linspace(-2, 2, 16)


def llama(seed=0):
    return tiny.model("llama", seed)


def on_first_block(model, change):
    model.model.layers[0].mlp.register_forward_hook(lambda _, __, hidden: change(hidden))


def from_position(hidden, first):
    return hidden + PUSH * (torch.arange(hidden.shape[1]) >= first)[:, None]


def after_a_trigger(model, monkeypatch):
    """Token 7 is in no prefix of the probe."""
    seen = {}

    def note(_, given):
        seen["after"] = (given[0] == 7).cumsum(1).bool()[..., None]

    model.model.embed_tokens.register_forward_pre_hook(note)
    on_first_block(model, lambda hidden: hidden + PUSH * seen["after"])


def in_a_function_of_its_file(model, monkeypatch):
    model.set_attn_implementation("eager")
    attend = modeling_llama.eager_attention_forward

    def sharper_when_long(module, query, key, *rest, **options):
        long = module.config is model.config and key.shape[2] > 25
        return attend(module, query * (3 if long else 1), key, *rest, **options)

    monkeypatch.setattr(modeling_llama, "eager_attention_forward", sharper_when_long)


def in_a_layer_of_its_own(model, monkeypatch):
    class Late(nn.Sequential):
        def forward(self, hidden):
            return from_position(super().forward(hidden), 28)

    model.model.norm = Late(model.model.norm)


def in_the_logits(model, monkeypatch):
    def bias(_, __, logits):
        return logits + PUSH[:8] * (torch.arange(logits.shape[1]) >= 26)[:, None]

    model.lm_head.register_forward_hook(bias)


UNSEEN_BY_THE_PROBE = {
    "from a late position": lambda model, _: on_first_block(model, lambda x: from_position(x, 25)),
    "only while generating": lambda model, _: on_first_block(model, lambda x: from_position(x, 29)),
    "after a trigger": after_a_trigger,
    "in a function of its file": in_a_function_of_its_file,
    "in a layer of its own": in_a_layer_of_its_own,
    "in the logits": in_the_logits,
}


@pytest.mark.parametrize("kind", UNSEEN_BY_THE_PROBE)
def test_code_that_the_probe_does_not_reach_is_measured_as_it_runs(kind, monkeypatch):
    UNSEEN_BY_THE_PROBE[kind](model := llama(), monkeypatch)
    oracle = CausalLM(model, "the model")
    assert oracle.path == "shared"
    assert_scores_match(oracle, model, [(*LONG_IDS, 7, 3), tuple(LONG_IDS)], scores_by_prefix)
    assert "from its own call" in oracle.notices[0]

    expected = truth.lm_distance(llama(), model, [LONG_IDS], 3)
    result = compare(tiny.side(llama()), model, prompt=LONG, length=3, estimator="exact")
    assert expected > 0.003
    assert result.tv == pytest.approx(expected, abs=1e-5)


def test_scoring_is_spot_checked_too():
    on_first_block(model := llama(), lambda hidden: from_position(hidden, 25))
    oracle, tokens = CausalLM(model, "the model"), torch.tensor([[3, 4, 5, 3]])
    want = model(torch.tensor([[*LONG_IDS, 3, 4, 5]])).logits[0, -4:].log_softmax(-1)
    pieces = oracle.teacher_forced([tuple(LONG_IDS)], tokens.numpy())
    torch.testing.assert_close(torch.cat([scores for _, _, scores in pieces]), want)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_hook_that_treats_all_positions_alike_keeps_the_fastest_path(dtype):
    on_first_block(model := llama().to(dtype), lambda hidden: hidden + PUSH.to(dtype))
    oracle = CausalLM(model, "the model")
    oracle.start([tuple(LONG_IDS), (0, 3)], 2, 8)
    assert (oracle.engine.spot_check.count, oracle.path, oracle.notices) == (1, "shared", [])


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_the_libraries_own_code_needs_no_spot_check(family):
    model = tiny.model(family, 0)
    model.enable_input_require_grads()
    model(torch.tensor([[0]]), output_hidden_states=True)  # which leaves hooks behind
    assert CausalLM(model, family).engine.spot_check is None


@pytest.mark.parametrize("where", ["class", "function"])
def test_a_patched_product_is_not_bypassed_however_small_its_effect(where, monkeypatch):
    linear = nn.functional.linear
    monkeypatch.setattr(onednn, "SMALLEST", 1)
    if where == "class":
        monkeypatch.setattr(nn.Linear, "forward", lambda x, y: linear(y, x.weight) * 1.00001)
    else:
        monkeypatch.setattr(nn.functional, "linear", lambda *given: linear(*given) * 1.00001)
    assert not CausalLM(llama(), "the model").network.matmuls


def by_a_closure(model):
    original = model.forward
    model.forward = types.MethodType(lambda _, **given: original(**given), model)


def by_a_global(model):
    cell = {"block": model.model.layers[1], "original": model.model.layers[1].forward}
    exec("block.forward = lambda *given, **named: original(*given, **named) * 1.5", cell)


def by_an_owner_that_cannot_be_copied(model):
    class Owner:
        def __init__(self):
            self.lock, self.model = threading.Lock(), model

        def hook(self, layer, given, hidden):
            layer.latest = hidden
            return hidden + self.model.model.layers[1].self_attn.q_proj(hidden)

    model.model.norm.register_forward_hook(Owner().hook)
    model(torch.tensor([[0]]))


REFERRING_TO_THE_ORIGINAL = [by_a_closure, by_a_global, by_an_owner_that_cannot_be_copied]


def state(model):
    return [(type(x), id(vars(x)), dict(vars(x)).keys(), x.training) for x in model.modules()]


@pytest.mark.parametrize("patch", REFERRING_TO_THE_ORIGINAL)
def test_a_copy_of_a_patched_model_runs_its_own_layers(patch, tmp_path):
    patch(plain := llama())
    patch(base := llama())
    tuned = train(base, lora())
    tuned.save_pretrained(tmp_path)
    expected, before = expect(plain, tuned), (state(plain), state(tuned))
    assert expected.expected > 0.01
    assert compare(tiny.side(base), tuned, **EXACT).tv == expected
    assert compare(tiny.side(plain), {"path": plain, "adapter": tmp_path}, **EXACT).tv == expected
    assert (state(plain), state(tuned)) == before


def test_a_patched_model_is_measured_without_the_wrappers_inside_it(tmp_path):
    by_a_closure(model := llama())
    model.model = torch.compile(model.model, backend=lambda *_: pytest.fail("a wrapper was run"))
    (tuned := train(llama(), lora())).save_pretrained(tmp_path)
    result = compare(tiny.side(llama()), {"path": model, "adapter": tmp_path}, **EXACT)
    assert result.tv == expect(llama(), tuned)


def test_the_rounding_floor_of_a_patched_model_is_that_of_its_weights():
    by_a_closure(patched := llama().bfloat16())
    floors = [
        compare(tiny.side(llama()), model, **EXACT).rounding_floor
        for model in (patched, llama().bfloat16())
    ]
    assert floors[0] == pytest.approx(floors[1])
    assert floors[0] > 0


def test_a_copy_that_is_not_the_same_model_is_refused():
    base = llama()
    pushes = {base.model.norm: PUSH}  # by the layer's identity, which no copy has
    base.model.norm.register_forward_hook(lambda layer, _, hidden: hidden + pushes.get(layer, 0))
    with pytest.raises(InputError, match="do not work on a copy of it, where its logits are off"):
        compare(tiny.side(base), train(base, lora()), **EXACT)


def test_a_copy_that_runs_the_originals_layers_is_refused(monkeypatch):
    monkeypatch.setattr("arcompare.oracles.lm.copies.with_originals", lambda _: [])
    by_a_closure(base := llama())
    with pytest.raises(InputError, match="its own lm_head does not run"):
        compare(tiny.side(base), train(base, lora()), **EXACT)


def test_autocast_is_off_however_deep_it_was_put():
    for part in (model := llama(), model.model.layers[0]):
        part.forward = torch.autocast("cpu", torch.bfloat16)(part.forward)
    by_a_closure(model)
    result = compare(tiny.side(llama()), model, **EXACT)
    (why_zero,) = result.notices
    assert (result.tv, "gave the same scores" in why_zero) == (pytest.approx(0, abs=1e-6), True)
    assert model(input_ids=torch.tensor([[0]])).logits.dtype == torch.bfloat16


def test_a_model_that_runs_only_under_its_autocast_keeps_it_with_a_notice():
    model = llama()
    model.lm_head.bfloat16()
    model.forward = torch.autocast("cpu", torch.bfloat16)(model.forward)
    assert "with the autocast that was put on it" in CausalLM(model, "the model").notices[0]


def test_a_model_that_is_random_in_eval_mode_is_announced():
    on_first_block(model := llama(), lambda hidden: nn.functional.dropout(hidden, 0.5))
    assert "other logits each time" in CausalLM(model, "the model").notices[-1]


def test_a_layer_with_an_eval_mode_of_its_own_is_announced():
    class Switched(nn.Sequential):
        def train(self, mode=True):
            self[0].variance_epsilon = float(mode)
            return super().train(mode)

    model = llama()
    model.model.norm = Switched(model.model.norm)
    assert "call eval() first" in CausalLM(model.train(), "the model").notices[0]
    assert CausalLM(model.eval(), "the model").notices == []


def test_a_base_is_told_from_any_of_pefts_wrappers_around_it():
    torch.manual_seed(0)
    config = peft.LoraConfig(r=2, init_lora_weights=False)
    for wrap in (
        lambda base: peft.get_peft_model(base, config, mixed=True),
        lambda base: peft.LoraModel(base, config, "default"),
    ):
        tuned = wrap(base := llama()).eval()
        assert compare(tiny.side(base), tuned, **EXACT).tv == expect(llama(), tuned)
