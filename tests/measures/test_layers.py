"""The truth of a part is a plain copy of the reference with the candidate's weights put into it."""

import copy
import json
import signal
from pathlib import Path

import peft
import pytest
import torch
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from arcompare import InputError, Markov, compare_layers
from arcompare.estimators.ratio import one_sided
from tests import tiny, truth
from tests.checkpoints.common import save_w4a16
from tests.checkpoints.gguf import cases, writing

IDS = [[0, 3]]
ASKED = {"prompts": ["a"], "length": 2, "delta": 1e-6, "epsilon": 0.1}
FAULT = "model.layers.1.mlp.down_proj"


def shaken(model, sizes):
    other, generator = copy.deepcopy(model), torch.Generator().manual_seed(0)
    with torch.no_grad():
        for name, weight in other.named_parameters():
            size = next((x for start, x in sizes.items() if name.startswith(start)), 0)
            weight += size * torch.randn(weight.shape, generator=generator)
    return other


def with_parts(home, donor, names):
    mixed, starts = copy.deepcopy(home), tuple(f"{name}." for name in names)
    taken = {key: x for key, x in donor.state_dict().items() if key.startswith(starts)}
    mixed.load_state_dict(taken, strict=False)
    return mixed


def holds(figure, base, other):
    return figure["low"] - 1e-6 <= truth.lm_distance(base, other, IDS, 2) <= figure["high"] + 1e-6


@pytest.fixture(scope="module")
def base():
    return tiny.model("llama", 0)


@pytest.mark.parametrize(("by", "name"), [("module", FAULT), ("block", "model.layers.1")])
def test_a_fault_in_one_matrix_comes_first_and_the_others_cost_nothing(base, by, name):
    other = shaken(base, {FAULT: 0.5})
    result = compare_layers(tiny.side(base), other, by=by, **ASKED)
    worst, *rest = result.layers
    assert (worst["name"], worst["low"] > 0, worst["kl"] > 0) == (name, True, True)
    assert holds(worst, base, other)
    assert all((x["tv"], x["high"], x["sequences"]) == (0, 0, 0) for x in rest)
    assert {"model.embed_tokens", "lm_head", "model.norm"} <= {x["name"] for x in rest}
    assert sum(x["bytes"] for x in result.layers) == sum(x.nbytes for x in base.parameters())
    assert "need not add up" in " ".join(str(result).split())
    assert not result.notices


@pytest.mark.parametrize("family", ["gpt2", "mamba"])
def test_every_part_of_a_fine_tune_has_its_true_distance(family):
    base = tiny.model(family, 0, tie_word_embeddings=False)
    other = shaken(base, {"": 0.12})
    result = compare_layers(tiny.side(base), other, **ASKED | {"epsilon": 0.15})
    assert [x["kl"] for x in result.layers] == sorted(
        (x["kl"] for x in result.layers), reverse=True
    )
    assert all(holds(x, base, with_parts(base, other, [x["name"]])) for x in result.layers)


def test_an_adapter_is_cut_by_the_matrices_that_it_changes(base, folders, tmp_path):
    config = peft.LoraConfig(target_modules=["v_proj"], init_lora_weights=False, lora_alpha=32)
    adapted = peft.get_peft_model(copy.deepcopy(base), config)
    adapted.save_pretrained(tmp_path)
    merged = adapted.merge_and_unload()
    candidate = {"path": folders[0], "adapter": tmp_path}
    result = compare_layers(folders[0], candidate, by="module", **ASKED)
    changed = [x for x in result.layers if x["sequences"]]
    assert {x["name"] for x in changed} == {f"model.layers.{i}.self_attn.v_proj" for i in (0, 1)}
    assert all(holds(x, base, with_parts(base, merged, [x["name"]])) for x in changed)


def test_a_gguf_file_is_cut_into_the_parts_of_its_source(tmp_path):
    base = cases.source("llama", vocab_size=8)
    keys = "model.layers.0.self_attn.k_proj"  # a matrix whose rows the file holds in another order
    other = shaken(base, {keys: 0.5})
    file = writing.copy(other, "llama", tmp_path / "model.gguf")
    result = compare_layers(tiny.side(base), tiny.side(file), by="module", **ASKED)
    (changed,) = [x for x in result.layers if x["sequences"]]
    assert changed["name"] == keys
    assert holds(changed, base, other)


def test_keep_names_a_small_set_whose_model_passes(base, cli, tmp_path):
    other = shaken(base, {"model.layers.0.mlp.up_proj": 1.0, "model.layers.1.self_attn.v": 0.02})
    sides = [tiny.save(net, tmp_path / str(i)) for i, net in enumerate((base, other))]
    asked = "prompt=a", "length=2", "delta=1e-4", "epsilon=0.1", "max_tv=0.1", "output=out"
    code, out, _ = cli("layers", f"reference.path={sides[0]}", f"candidate.path={sides[1]}", *asked)
    keep = json.loads(Path("out/result.json").read_text())["keep"]
    assert (code, keep["names"]) == (3, ["model.layers.0"])
    assert keep["high"] <= 0.1
    assert holds(keep, base, with_parts(other, base, keep["names"]))
    assert keep["bytes"] == sum(x.nbytes for x in base.model.layers[0].parameters())
    assert 'llm_int8_skip_modules=["model.layers.0.self_attn.q_proj"' in out
    assert "as a heat map" in Path("out/report.html").read_text()
    assert "going on from" in cli("out/config.yaml", "output=out")[2]


def test_bitsandbytes_takes_the_list_and_gives_the_model_that_was_confirmed(tmp_path):
    wide = tiny.model("llama", 0, hidden_size=64, intermediate_size=64)
    folder = tiny.save(wide, tmp_path)

    def quantised(**more):
        config = BitsAndBytesConfig(load_in_4bit=True, **more)
        return AutoModelForCausalLM.from_pretrained(
            folder, quantization_config=config, device_map="cpu"
        )

    result = compare_layers(folder, quantised(), **ASKED | {"delta": 1e-3}, max_tv=0.15)
    keep = result.keep
    assert keep["names"]
    assert keep["bytes"] > 4 * keep["in_place_of_bytes"]
    made = quantised(llm_int8_skip_modules=keep["llm_int8_skip_modules"])
    plain = {name for name, x in made.named_modules() if type(x) is torch.nn.Linear}
    assert plain == set(keep["llm_int8_skip_modules"])
    assert holds(keep, wide, made)


@pytest.mark.parametrize("by", ["block", "module"])
def test_a_w4a16_checkpoint_is_cut_into_the_parts_of_its_source(tmp_path, by):
    wide = tiny.model("llama", 0, hidden_size=128, intermediate_size=128, num_hidden_layers=1)
    folder, rounded = tiny.save(wide, tmp_path / "base"), save_w4a16(wide, tmp_path / "w4a16")
    result = compare_layers(folder, tmp_path / "w4a16", by=by, **ASKED, max_tv=0.15)
    changed = [x for x in result.layers if x["sequences"]]
    assert len(changed) == {"block": 1, "module": 7}[by]
    assert all(holds(x, wide, with_parts(wide, rounded, [x["name"]])) for x in changed)
    keep = result.keep
    assert holds(keep, wide, with_parts(rounded, wide, keep["names"]))
    assert 6 < keep["bytes"] / keep["in_place_of_bytes"] < 8
    assert not result.notices


@pytest.mark.parametrize("by", ["block", "module"])
def test_llm_compressor_finds_the_kept_experts_under_its_own_names(by):
    from compressed_tensors.utils.match import is_match

    base = tiny.model("mixtral", 0)
    other = shaken(base, {"model.layers.1.mlp.experts": 1.0, "model.layers.0.self_attn.v": 0.005})
    result = compare_layers(tiny.side(base), other, by=by, **ASKED, max_tv=0.1)

    printed = json.loads(str(result).partition("llm-compressor: ignore=")[2].splitlines()[0])
    assert set(printed) <= set(result.keep["ignore"])

    def ignored(name):
        return is_match(name, torch.nn.Linear(1, 1), printed)

    for model in ("model", "model.language_model", "language_model.model"):
        assert ignored(f"{model}.layers.1.mlp.experts.3.up_proj")
        assert ignored(f"{model}.layers.1.self_attn.q_proj")  # which the candidate had not changed
        assert not ignored(f"{model}.layers.0.self_attn.v_proj")
        assert not ignored(f"{model}.layers.10.self_attn.q_proj")
    assert ignored("lm_head")
    assert not ignored("model.vision_tower.encoder.layers.1.self_attn.q_proj")


def test_both_models_are_handed_back_as_they_came_also_after_ctrl_c(base, monkeypatch):
    def interrupting(pair, samples, *more):
        signal.raise_signal(signal.SIGINT)

    other = shaken(base, {"": 0.1}).train()
    before = (
        [[(id(x), x.training, set(vars(x))) for x in net.modules()] for net in (base, other)],
        [copy.deepcopy(net.state_dict()) for net in (base, other)],
    )
    monkeypatch.setattr(one_sided, "compared", interrupting)
    result = compare_layers(tiny.side(base), other, **ASKED)
    assert (result.stopped, {x["high"] for x in result.layers}) == ("interrupted", {1})
    for net, layers, weights in zip((base, other), *before, strict=True):
        assert [(id(x), x.training, set(vars(x))) for x in net.modules()] == layers
        assert all(torch.equal(x, weights[key]) for key, x in net.state_dict().items())


def test_a_part_attends_as_its_new_model_does(base):
    other = shaken(base, {"model.layers.0": 0.2})
    other.set_attn_implementation("eager")
    result = compare_layers(tiny.side(base), other, **ASKED)
    assert holds(result.layers[0], base, other)
    assert not result.notices


def test_a_difference_that_is_in_no_part_is_named(base):
    other = tiny.model("llama", 0, rope_parameters={"rope_type": "default", "rope_theta": 3.0})
    result = compare_layers(tiny.side(base), other, **ASKED)
    assert "something that is in no part differs too" in result.notices[-1]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (
            lambda: tiny.model("llama", 1, intermediate_size=24),
            r"gate_proj.weight is \[32, 16\] in the ref",
        ),
        (
            lambda: tiny.model("llama", 1, num_hidden_layers=1),
            "only the reference has model.layers.1",
        ),
        (lambda: tiny.model("llama", 1).bfloat16(), "need one dtype"),
        (lambda: {"path": tiny.model("llama", 1), "temperature": 0.5}, "compares weights alone"),
        (lambda: Markov([1 / 8] * 8, [[1 / 8] * 8] * 8), "two local language models"),
    ],
)
def test_unlike_models_are_refused(base, other, message):
    with pytest.raises(InputError, match=message):
        compare_layers(tiny.side(base), other(), **ASKED)
