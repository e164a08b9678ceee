"""Weights that stay as stored, against plain transformers' float32 load of the same files."""

import copy

import peft
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch.nn import functional
from transformers import AutoModelForCausalLM

from arcompare import compare
from arcompare.checkpoints.memory import fitting
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.checkpoints.weights import compact
from arcompare.checkpoints.weights.compact import Compact
from arcompare.oracles.lm.model import CausalLM
from arcompare.runs.comparison import run
from arcompare.settings.checking import make_settings
from tests import tiny
from tests.checkpoints.common import ADAPTERS, EXACT, base_model, expect, lora, train
from tests.checkpoints.gguf import cases, writing

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")


@pytest.fixture
def all_compact(monkeypatch):
    monkeypatch.setattr(fitting, "LARGE", 0)
    monkeypatch.setattr(compact, "SMALLEST", 0)


def plain(folder):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)


def measured(reference, candidate, **settings):
    """The result, and the candidate as it was loaded."""
    cache, values = (
        ModelCache(),
        {"reference": reference, "candidate": candidate, "progress": False},
    )
    result = run(make_settings(values | settings), cache=cache)
    return result, list(cache.oracles.values())[-1]


def still_half(model):
    return [
        x for x in model.parameters() if isinstance(x, Compact) and x.stored().dtype.itemsize == 2
    ]


@pytest.mark.parametrize(
    ("family", "half"),
    [
        *((family, torch.bfloat16) for family in ("gpt2", "mixtral", "mamba", "lfm2")),
        ("llama", torch.float16),
        ("gemma2", torch.bfloat16),
    ],
)
def test_the_distribution_is_that_of_a_float32_load(all_compact, folders, tmp_path, family, half):
    # Gemma scales its embeddings by the root of this width, which half precision would round.
    tiny.save(tiny.model(family, 2, hidden_size=24).to(half), tmp_path)
    result, oracle = measured(str(folders[0]), str(tmp_path), **EXACT)
    model, expected = oracle.network.model, plain(tmp_path)
    assert result.tv == expect(tiny.model("llama", 0), expected)
    assert len(still_half(model)) == sum(x.ndim > 1 for x in expected.parameters())
    assert (result.environment["candidate.dtype"], result.rounding_floor) == ("float32", None)
    # In some releases of transformers, Mamba and LFM2 say that they run uncached either way.
    as_plain = CausalLM(expected, "the candidate").notices
    of_float16 = [notice for notice in result.notices if "stored in float16" in notice]
    assert len(of_float16) == (half is torch.float16)
    assert result.notices == of_float16 + [x for x in as_plain if "more slowly" in x]


def test_float32_tensors_among_half_ones_are_not_rounded(all_compact, folders, tmp_path):
    exact = tiny.model("llama", 1).state_dict()
    tiny.save(tiny.model("llama", 1).bfloat16(), tmp_path)
    weights = load_file(tmp_path / "model.safetensors") | {
        "lm_head.weight": exact["lm_head.weight"]
    }
    (tmp_path / "model.safetensors").unlink()
    save_file(weights, tmp_path / "model.safetensors", {"format": "pt"})
    model = measured(str(folders[0]), str(tmp_path), **EXACT)[1].network.model
    assert still_half(model)
    assert torch.equal(model.lm_head.weight, exact["lm_head.weight"])


def test_a_run_goes_on_whichever_way_its_weights_are_held(folders, tmp_path, request):
    sides = str(folders[0]), str(tiny.save(tiny.model("llama", 1).bfloat16(), tmp_path / "half"))
    settings = {"length": 4, "epsilon": 0.1, "prompt": "a"}
    whole, widened = measured(*sides, **settings)
    compare(*sides, **settings, output=tmp_path / "run", max_sequences=20)
    request.getfixturevalue("all_compact")
    resumed, kept = measured(*sides, **settings, output=str(tmp_path / "run"))
    assert (bool(still_half(widened.network.model)), bool(still_half(kept.network.model))) == (0, 1)
    assert kept.fingerprint() == widened.fingerprint()
    assert (resumed.tv, resumed.sequences) == (pytest.approx(whole.tv, abs=1e-5), whole.sequences)
    assert resumed.environment == whole.environment


@pytest.mark.parametrize("kind", [*ADAPTERS, "added tokens"])
def test_an_adapter_is_not_rounded_and_leaves_the_base_alone(all_compact, tmp_path, kind):
    base, adapter = str(tiny.save(base_model().bfloat16(), tmp_path / "base")), tmp_path / "lora"

    def start():
        model = plain(base)
        if kind == "added tokens":
            model.resize_token_embeddings(10)
        return model

    train(start(), lora(kind if kind in ADAPTERS else "lora")).save_pretrained(adapter)
    result, oracle = measured(base, {"path": base, "adapter": str(adapter)}, **EXACT)
    assert result.tv == expect(plain(base), peft.PeftModel.from_pretrained(start(), adapter))
    assert still_half(oracle.network.model)


def test_a_half_precision_gguf_file_stays_so(all_compact, tmp_path):
    model = cases.source("llama").half().float()
    halves = {k: x.half() for k, x in writing._tensors(model, "llama").items() if x.ndim > 1}
    file = writing.copy(model, "llama", tmp_path / "model.gguf", tensors=halves)
    result, oracle = measured(model, str(file), estimator="exact", length=1, prompts=[[0, 3, 4]])
    assert result.tv < 1e-5
    assert len(still_half(oracle.network.model)) == len(halves)


def test_a_product_in_blocks_is_the_whole_product(monkeypatch):
    monkeypatch.setattr(compact, "BLOCK", 1)
    weight, bias, x = torch.randn(150, 8).bfloat16(), torch.randn(150), torch.randn(3, 5, 8)[:, ::2]
    with torch.no_grad():
        got = functional.linear(x, Compact.of(weight), bias=bias)
    torch.testing.assert_close(got, x @ weight.float().T + bias)


def test_a_write_reaches_every_view_but_no_copy_and_not_the_stored_values():
    stored = torch.arange(12.0).bfloat16()[6:].view(2, 3)
    weight, expected = Compact.of(stored), stored.float()
    twin, column = copy.deepcopy(weight), weight.T[1]
    for tensor in (weight, expected):
        tensor.data[1].div_(3)
    assert torch.equal(weight, expected)
    assert torch.equal(column, expected[:, 1])
    assert torch.equal(twin, stored.float())
    assert stored.flatten().tolist() == [6, 7, 8, 9, 10, 11]
