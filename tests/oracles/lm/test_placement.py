"""The caller's precision settings, and weights that accelerate has offloaded."""

from contextlib import contextmanager

import pytest
import torch
from accelerate import dispatch_model

from arcompare import compare
from arcompare.oracles.lm.copies import in_float32
from arcompare.oracles.lm.model import CausalLM
from tests import tiny
from tests.oracles.lm.plain import PROMPTS

pytestmark = pytest.mark.filterwarnings("ignore:.*TF32")


def settings():
    backends = torch.backends
    switches = backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv
    shortcuts = [x.fp32_precision for x in switches if x.fp32_precision not in ("none", "ieee")]
    return shortcuts, torch.is_autocast_enabled("cpu"), torch.get_default_dtype()


@contextmanager
def switched(write, on, off):
    write(on)
    try:
        yield
    finally:
        write(off)


def newer(owner, value):
    return switched(lambda x: setattr(owner, "fp32_precision", x), value, "none")


SHORTCUTS = {
    "autocast": lambda: torch.autocast("cpu"),
    "every library": lambda: newer(torch.backends, "tf32"),
    "oneDNN": lambda: newer(torch.backends.mkldnn.matmul, "bf16"),
    "default dtype": lambda: switched(torch.set_default_dtype, torch.bfloat16, torch.float32),
    "matmul": lambda: switched(torch.set_float32_matmul_precision, "medium", "highest"),
}


@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_a_callers_shortcuts_are_off_while_measuring_and_handed_back(shortcut):
    model, seen = tiny.model("llama", 0), []
    expected, plain = CausalLM(model, "llama").next_log_probs(PROMPTS), settings()
    model.lm_head.register_forward_pre_hook(lambda *_: seen.append(settings()))
    with SHORTCUTS[shortcut]():
        before = settings()
        oracle = CausalLM(model, "llama")
        assert torch.equal(oracle.next_log_probs(PROMPTS), expected)
        assert settings() == before != plain
    assert (oracle.path, oracle.notices) == ("shared", [])
    assert all(inside == plain for inside in [*seen, settings()])


def test_autocast_does_not_reach_a_made_net():
    expected = compare(tiny.made(0), tiny.made(1), estimator="exact").tv
    with torch.autocast("cpu"):
        assert compare(tiny.made(0), tiny.made(1), estimator="exact").tv == expected


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("away", [("model.embed_tokens", "lm_head"), ("model.layers.1",)])
def test_offloaded_weights_work_and_have_a_rounding_floor(away, tied, tmp_path):
    whole, model = (tiny.model("llama", 0, tie_word_embeddings=tied).bfloat16() for _ in range(2))
    parts = ["embed_tokens", "layers.0", "layers.1", "norm", "rotary_emb"]
    places = dict.fromkeys([*(f"model.{x}" for x in parts), "lm_head"], "cpu")
    dispatch_model(model, places | dict.fromkeys(away, "disk"), offload_dir=tmp_path)
    result = compare(tiny.side(model), whole, length=2, epsilon=0.2)
    assert (result.tv, result.notices) == (0, ["the sides gave the same scores"])
    assert result.rounding_floor > 0

    wide = CausalLM(in_float32(model), "the wide")
    expected = whole.float()(torch.tensor([PROMPTS[1]])).logits[:, -1].log_softmax(-1)
    torch.testing.assert_close(wide.next_log_probs(PROMPTS[1:2]).float(), expected)
    assert all(weight.dtype == torch.bfloat16 for weight in model.parameters())
