"""The memory that is foreseen, against what loading takes; and what is done when it is short."""

import json
import shutil
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig

from arcompare import InputError, compare, record
from arcompare.checkpoints import model_cache
from arcompare.checkpoints.description import inspect_checkpoint
from arcompare.checkpoints.memory import fitting
from arcompare.checkpoints.memory.fitting import plan
from arcompare.checkpoints.memory.footprints import weigh
from arcompare.checkpoints.pretrained import load_pretrained, skeleton
from arcompare.checkpoints.weights import compact, placement
from arcompare.checkpoints.weights.placement import Placement
from arcompare.settings.schema import SideSettings
from arcompare.system.memory import FreeMemory
from tests import tiny
from tests.checkpoints.common import EXACT, expect, lora, rewrite_json, save_w4a16, train
from tests.checkpoints.gguf import cases, writing
from tests.checkpoints.test_vision_language import vision_language

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")

GB = 10**9
COUNT = sum(weight.numel() for weight in tiny.model("llama", 0).parameters())
LLAMA_8B = {"hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32}
LLAMA_8B |= {"num_attention_heads": 32, "num_key_value_heads": 8, "vocab_size": 128256}


@pytest.fixture
def free(monkeypatch):
    def set_to(nbytes, swap=0, gpus=()):
        monkeypatch.setattr(
            fitting, "host_memory", lambda: FreeMemory(int(nbytes), int(swap), True)
        )
        monkeypatch.setattr("torch.cuda.device_count", lambda: len(gpus))
        monkeypatch.setattr("torch.cuda.mem_get_info", lambda gpu: (gpus[gpu.index] * GB,) * 2)
        monkeypatch.setattr("torch.cuda.memory_reserved", lambda _: 0)
        monkeypatch.setattr("torch.cuda.memory_allocated", lambda _: 0)

    monkeypatch.setattr(model_cache, "return_freed_memory", lambda: None)  # which is slow
    return set_to


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Two Llamas of 8.03 billion weights in bfloat16, whose files hold nothing past the header."""
    config, folders = AutoConfig.for_model("llama", dtype="bfloat16", **LLAMA_8B), []
    shapes = {name: x.shape for name, x in skeleton(config).state_dict().items()}
    listed = {k: {"dtype": "BF16", "shape": x, "data_offsets": [0, 0]} for k, x in shapes.items()}
    header = json.dumps(listed).encode()
    for _ in range(2):
        config.save_pretrained(folder := tmp_path_factory.mktemp("large"))
        (folder / "model.safetensors").write_bytes(len(header).to_bytes(8, "little") + header)
        folders.append(str(folder))
    return folders


def refusal(*sides, **settings):
    with pytest.raises(InputError, match="check_memory=false") as caught:
        compare(*sides, **{"prompts": [[0]], "length": 2} | settings)
    return str(caught.value)


def pickled(folder, **options):
    torch.save(load_file(folder / "model.safetensors"), folder / "pytorch_model.bin", **options)
    (folder / "model.safetensors").unlink()


def saved_as(kind, folder):
    model = tiny.model("llama", 0, tie_word_embeddings=kind == "a tied copy").bfloat16()
    if kind == "GGUF":
        return writing.copy(cases.source("llama"), "llama", folder / "model.gguf")
    if kind == "a tower that is not loaded":
        model = vision_language("llama4", 0).bfloat16()
    model.save_pretrained(folder, max_shard_size="3KB" if kind == "shards" else "1GB")
    if "pickle" in kind:
        pickled(folder, _use_new_zipfile_serialization=kind == "a pickle")
    if kind == "a tied copy":
        (folder / "model.safetensors").unlink()
        torch.save(model.state_dict(), folder / "pytorch_model.bin")
    if kind == "FP8":
        pytest.importorskip("transformers.integrations.finegrained_fp8")
        stored = {key: x.clone() for key, x in model.state_dict().items()}
        for key in [key for key in stored if "_proj" in key]:
            stored[key] = stored[key].to(torch.float8_e4m3fn)
            stored[f"{key}_scale_inv"] = torch.ones([n // 8 for n in stored[key].shape])
        save_file(stored, folder / "model.safetensors", {"format": "pt"})
        scheme = {"quant_method": "fp8", "weight_block_size": [8, 8]}
        rewrite_json(folder / "config.json", quantization_config=scheme)
    if kind == "a config that misstates the dtype":
        rewrite_json(folder / "config.json", dtype="float32")
    return folder


@pytest.mark.parametrize(
    "kind",
    [
        *("one file", "shards", "a pickle", "an old pickle", "a tied copy", "GGUF", "FP8"),
        *("a tower that is not loaded", "a config that misstates the dtype"),
    ],
)
def test_what_is_foreseen_is_what_loading_holds(tmp_path, kind):
    side = SideSettings(path=str(saved_as(kind, tmp_path)))
    checkpoint = inspect_checkpoint(side, "reference", {})
    foreseen = weigh(checkpoint, side)
    for way in (Placement(dtype, "cpu") for dtype in ("float32", "auto")):
        model = load_pretrained(checkpoint.weights, checkpoint.config, side, "reference", way)
        held = sum(weight.nbytes for weight in model.parameters())
        assert foreseen.footprint(way).held == pytest.approx(held, abs=4)


@pytest.mark.parametrize("dtype", ["float32", "auto"])
def test_compressed_tensors_count_as_they_are_after_the_first_pass(tmp_path, dtype):
    save_w4a16(tiny.model("llama", 0, hidden_size=128, intermediate_size=128).bfloat16(), tmp_path)
    side, way = SideSettings(path=str(tmp_path)), Placement(dtype, "cpu")
    checkpoint = inspect_checkpoint(side, "reference", {})
    model = load_pretrained(checkpoint.weights, checkpoint.config, side, "reference", way)
    model(torch.tensor([[0]]))
    held = sum(weight.nbytes for weight in model.parameters())
    assert weigh(checkpoint, side).footprint(way).private == pytest.approx(held, rel=0.01)


def test_a_model_that_cannot_be_outlined_is_weighed_by_its_files(folders, monkeypatch):
    monkeypatch.setattr("arcompare.checkpoints.memory.footprints.skeleton", None)
    side = SideSettings(path=str(folders[0]))
    assert weigh(inspect_checkpoint(side, "reference", {}), side).count == COUNT


def test_a_large_pair_is_refused_from_its_headers_with_what_would_fit(large, free):
    free(24 * GB)
    message = refusal(*large)
    assert "need 33.1 GB, but this container has 24.0 GB free" in message  # 2 × 16.06 GB, and 3%
    assert "arcompare record" in message
    assert "candidate.adapter=LORA" in message
    assert "dtype" not in message  # they would stay in bfloat16 already
    in_bytes = ({"path": path, "tokenizer": "bundled:base"} for path in large)
    assert "record" not in refusal(*in_bytes, unit="bytes")
    free(12 * GB)
    assert "record" not in (message := refusal(*large))
    assert "candidate=vllm" in message


@pytest.mark.parametrize(
    ("gpus", "dtype", "advice"),
    [
        ((24, 24), "auto", "Try candidate.device=cuda:1;"),
        ((12, 12, 12), "auto", "Try reference.device_map=auto candidate.device_map=auto."),
        ((40,), "float32", "Try reference.dtype=bfloat16 candidate.dtype=bfloat16,"),
    ],
)
def test_a_full_gpu_is_refused_too(large, free, gpus, dtype, advice):
    free(GB, gpus=gpus)
    message = refusal(*({"path": path, "dtype": dtype} for path in large))
    assert f"cuda:0 has {gpus[0]}.0 GB free" in message
    assert advice in message


def test_the_advice_works_and_so_does_the_override(folders, free, tmp_path):
    free(6 * COUNT)
    message = refusal(*folders)
    assert "reference.dtype=bfloat16 candidate.dtype=bfloat16" in message
    assert "record" in message
    settings = {"prompt": "a", "length": 2}
    compare(*({"path": path, "dtype": "bfloat16"} for path in folders), **settings, epsilon=0.3)
    recording = record(folders[0], tmp_path, **settings, sequences=8)
    assert compare(recording, folders[1], epsilon=0.3).sequences
    expected = expect(tiny.model("llama", 0), tiny.model("llama", 1))
    assert compare(*folders, **EXACT, check_memory=False).tv == expected
    free(6 * COUNT, swap=3 * COUNT)
    assert compare(*folders, **EXACT).tv == expected


def test_half_weights_stay_as_stored_sooner_than_be_refused(free, tmp_path, monkeypatch):
    monkeypatch.setattr(compact, "SMALLEST", 0)
    models = [tiny.model("llama", seed).bfloat16() for seed in (0, 1)]
    paths = [tiny.save(model, tmp_path / str(i)) for i, model in enumerate(models)]
    free(5 * COUNT)
    assert compare(*paths, **EXACT).tv == expect(*(model.float() for model in models))


def test_a_base_counts_once_unless_its_adapter_needs_a_copy(folders, free, tmp_path):
    for kind in ("lora", "saved head"):
        train(tiny.model("llama", 0), lora(kind)).save_pretrained(tmp_path / kind)
    free(6 * COUNT)
    assert compare(folders[0], {"path": folders[0], "adapter": tmp_path / "lora"}, **EXACT).tv > 0
    assert compare(folders[0], {"path": folders[0], "temperature": 2}, **EXACT).tv > 0
    refusal(folders[0], {"path": folders[0], "adapter": tmp_path / "saved head"})


def test_models_that_are_loaded_already_need_nothing_more(free):
    free(0)
    models = tiny.model("llama", 0), tiny.model("llama", 1)
    assert compare(*map(tiny.side, models), **EXACT).tv == expect(*models)


def test_local_workers_each_hold_what_is_not_mapped(large, free, monkeypatch):
    monkeypatch.setattr(fitting, "_ray_is_running", lambda: False)
    free(110 * GB)
    converted = [{"path": path, "dtype": "float16"} for path in large]
    message = refusal(*converted, workers=4)
    assert "166.6 GB for 4 workers and the driver" in message  # 5 × 33.08 + 4 × 0.3
    assert "Try workers=2;" in message
    for sides, more in ((large, {}), (converted, {"ray_address": "127.0.0.1:1"})):
        with pytest.raises(InputError, match=r"reference\.path cannot be loaded"):
            compare(*sides, prompts=[[0]], workers=4, **more)


def test_a_sweep_goes_on_past_a_job_that_does_not_fit(cli, folders, free, tmp_path):
    wide = tiny.save(tiny.model("llama", 2, intermediate_size=256), tmp_path / "wide")
    other = shutil.copytree(folders[1], tmp_path / "other")
    free(9 * COUNT)
    sides = f"reference.path={folders[0]}", f"candidate.path={folders[1]},{wide},{other}"
    code, out, err = cli("-m", *sides, "length=2", "estimator=exact")
    assert (code, err.count("check_memory=false"), out.count("No result")) == (2, 1, 1)


def test_a_hub_id_is_refused_without_its_weights(large, free, tmp_path, monkeypatch):
    def header(repository, name, revision):
        asked.append((repository, name))
        listed = json.loads((snapshot / "header").read_bytes()[8:])
        return SimpleNamespace(tensors={k: SimpleNamespace(**x) for k, x in listed.items()})

    asked, repository = [], tmp_path / "models--team--net"
    snapshot = shutil.copytree(large[0], repository / "snapshots" / ("a" * 40))
    (snapshot / "model.safetensors").rename(snapshot / "header")
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.parse_safetensors_file_metadata", header)
    monkeypatch.setattr("arcompare.checkpoints.memory.footprints.is_offline_mode", lambda: False)
    monkeypatch.setattr(
        "arcompare.checkpoints.finding.sources.Source.has", lambda _, x: x == "model.safetensors"
    )
    free(24 * GB)
    assert "33.1 GB" in refusal(large[0], "team/net")
    assert asked == [("team/net", "model.safetensors")]


def test_a_spread_model_leaves_a_tenth_of_each_gpu_and_heeds_the_container(free, monkeypatch):
    free(0, gpus=(20, 40))
    monkeypatch.setattr(placement, "spare_on_host", lambda: 10 * GB)
    chosen = placement.placement_of(SideSettings(device_map="balanced"), "reference")
    room = {0: 18 * GB, 1: 36 * GB, "cpu": 9 * GB}
    assert chosen.options() == {"device_map": "balanced", "max_memory": room}


def test_a_model_that_accelerate_has_split_is_the_same_run(folders, monkeypatch, tmp_path):
    """With no GPU, the two places that it can choose from are memory and the disk."""

    def forced(side, name):
        return Placement("auto", "cpu", side.device_map)

    def noting(*given):
        places.append(set(getattr(model := load(*given), "hf_device_map", {}).values()))
        return model

    sides = folders[0], {"path": folders[1], "device_map": "auto"}
    whole = compare(*sides, **EXACT, output=tmp_path)
    places, load = [], model_cache.load_pretrained
    monkeypatch.setattr("arcompare.checkpoints.memory.fitting.placement_of", forced)
    monkeypatch.setattr(model_cache, "load_pretrained", noting)
    monkeypatch.setattr(placement, "spare_on_host", lambda: 4 * COUNT)
    split = compare(*sides, **EXACT, output=tmp_path)
    assert places[1] == {"cpu", "disk"}
    assert split.tv == whole.tv == expect(tiny.model("llama", 0), tiny.model("llama", 1))


@pytest.mark.parametrize("has_triton", [False, True])
def test_mxfp4_is_planned_as_its_quantizer_will_load_it(folders, tmp_path, monkeypatch, has_triton):
    quantizer = "transformers.quantizers.quantizer_mxfp4"
    monkeypatch.setattr(f"{quantizer}.is_triton_available", lambda *_: has_triton)
    monkeypatch.setattr(f"{quantizer}.is_kernels_available", lambda *_: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (9, 0))
    folder = shutil.copytree(folders[0], tmp_path / "packed")
    save_file({"blocks": torch.zeros(100, dtype=torch.uint8)}, folder / "model.safetensors")
    rewrite_json(folder / "config.json", quantization_config={"quant_method": "mxfp4"})
    side = SideSettings(path=str(folder), device="cpu")
    planned = plan(inspect_checkpoint(side, "reference", {}), side, "reference").nbytes
    assert planned == (100 if has_triton else 4 * tiny.model("llama", 0).num_parameters())
