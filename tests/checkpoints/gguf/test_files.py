"""The container: shards, the hub, packing and damage."""

import gguf
import huggingface_hub
import numpy as np
import pytest
import torch

from arcompare import InputError
from arcompare.checkpoints.finding.sources import Source, find_source
from arcompare.checkpoints.gguf import load_weights, read_configs
from arcompare.checkpoints.gguf.files import read_contents
from arcompare.checkpoints.weights.placement import Placement
from tests.checkpoints.gguf.cases import distance, load, source
from tests.checkpoints.gguf.writing import copy


@pytest.fixture(scope="module")
def model():
    return source("llama3")


@pytest.fixture
def shards(model, tmp_path):
    copy(model, "llama", tmp_path / "model.gguf", split_max_tensors=10, small_first_shard=True)
    return sorted(tmp_path.glob("model-*-of-00004.gguf"))


@pytest.mark.parametrize("named", [0, 2])
def test_any_shard_stands_for_all(model, shards, named):
    assert distance(model, load(shards[named])) < 1e-4


def test_shards_are_fetched_from_the_hub(model, shards, monkeypatch):
    files = {("owner/model", f"f32/{shard.name}", "v1"): shard for shard in shards}
    monkeypatch.setattr(
        huggingface_hub, "hf_hub_download", lambda repo, name, revision: files[repo, name, revision]
    )
    remote = Source("owner/model", "v1", f"f32/{shards[0].name}")
    config, _ = read_configs(remote, "candidate")
    assert (
        distance(model, load_weights(remote, config, "candidate", Placement("auto", "cpu"))[0])
        < 1e-4
    )


def test_a_lost_repeated_or_renamed_shard_is_refused(shards):
    shards[3].unlink()
    with pytest.raises(InputError, match=f"lacks the file {shards[3].name}"):
        load(shards[0])
    shards[3].write_bytes(shards[2].read_bytes())
    with pytest.raises(InputError, match="shard 4 that does not belong"):
        load(shards[0])
    with pytest.raises(InputError, match="is one of 4 shards"):
        load(shards[0].rename(shards[0].with_name("model.gguf")))


@pytest.mark.parametrize("kept", [10, 300, 1500, -100])
def test_a_file_cut_short_is_refused_though_it_was_read_before(model, tmp_path, kept):
    path = copy(model, "llama", tmp_path / "model.gguf")
    read_contents(find_source(str(path), "candidate.path"))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="cut short"):
        load(path)


def test_the_file_is_read_as_the_gguf_package_reads_it(tmp_path):
    writer = gguf.GGUFWriter(tmp_path / "model.gguf", "llama")
    writer.add_custom_alignment(256)
    for kind in ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"):
        getattr(writer, f"add_{kind}")(kind, 100 if kind.startswith("u") else -100)
    writer.add_float64("float64", 0.1)
    writer.add_array("words", ["é", "", "b"])
    values = np.random.default_rng(0).normal(size=(2, 3, 64)).astype("f4")
    for name in ("F32", "F16", "BF16", "Q8_0", "Q4_1", "Q5_0"):
        kind = gguf.GGMLQuantizationType[name]
        writer.add_tensor(name, gguf.quantize(values, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()

    ours = read_contents(find_source(str(tmp_path / "model.gguf"), "candidate.path"))
    theirs = gguf.GGUFReader(tmp_path / "model.gguf")
    fields = {key: x.contents() for key, x in theirs.fields.items() if not key.startswith("GGUF.")}
    assert ours.metadata == fields
    for tensor in theirs.tensors:
        expected = torch.tensor(gguf.dequantize(tensor.data, tensor.tensor_type))
        assert torch.equal(ours.tensors[tensor.name].read(), expected)


def test_a_dtype_rounds_each_weight_once(model, tmp_path):
    loaded = load(copy(model, "llama", tmp_path / "model.gguf"), "bfloat16").state_dict()
    assert all(
        torch.equal(loaded[k], weight.bfloat16()) for k, weight in model.state_dict().items()
    )
