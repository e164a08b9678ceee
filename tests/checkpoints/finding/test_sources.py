import json
import os
import shutil
import socket

import pytest
import torch
from huggingface_hub import HfApi
from safetensors.torch import load_file

from arcompare import InputError, compare
from tests import tiny
from tests.checkpoints.common import EXACT, expect


def test_remote_code_runs_only_when_asked(folders, tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", tmp_path / "modules")
    folder, mark = shutil.copytree(folders[0], tmp_path / "custom"), tmp_path / "ran"
    (folder / "own.py").write_text(
        f"import pathlib, transformers\npathlib.Path({str(mark)!r}).touch()\n"
        "class Config(transformers.LlamaConfig):\n    model_type = 'own'\n"
        "class Model(transformers.LlamaForCausalLM):\n    config_class = Config\n"
    )
    auto = {"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"}
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(
        json.dumps(config | {"model_type": "own", "auto_map": auto})
    )
    with pytest.raises(InputError, match=r"candidate\.trust_remote_code=true"):
        compare(folders[0], folder, **EXACT)
    assert not mark.exists()
    assert compare(folders[0], {"path": folder, "trust_remote_code": True}, **EXACT).tv < 1e-6


def test_pickled_code_runs_only_when_asked(folders, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return eval, (f"__import__('os').makedirs({str(mark)!r}, exist_ok=True) or {{}}",)

    folder, mark = shutil.copytree(folders[0], tmp_path / "pickled"), tmp_path / "ran"
    weights = load_file(folder / "model.safetensors")
    os.remove(folder / "model.safetensors")
    torch.save(weights, folder / "pytorch_model.bin")
    assert compare(folders[0], folder, **EXACT).tv < 1e-6
    weights = tiny.model("llama", 0).state_dict()
    weights._metadata = MakesAFolder()
    torch.save(weights, folder / "pytorch_model.bin")
    with pytest.raises(InputError, match=r"candidate\.trust_pickle=true"):
        compare(folders[0], folder, **EXACT)
    assert not mark.exists()
    assert compare(folders[0], {"path": folder, "trust_pickle": True}, **EXACT).tv < 1e-6


def test_a_hub_id_loads_at_the_revision_asked(folders, tmp_path, monkeypatch):
    repository = tmp_path / "models--team--net"
    (repository / "refs").mkdir(parents=True)
    for folder, ref, commit in zip(folders, ("main", "1234e56"), ("a" * 40, "b" * 40), strict=True):
        shutil.copytree(folder, repository / "snapshots" / commit)
        (repository / "refs" / ref).write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    result = compare("team/net", {"path": "team/net", "revision": "1234e56"}, **EXACT)
    assert result.tv == expect(tiny.model("llama", 0), tiny.model("llama", 1))
    assert result.environment["candidate.path.commit"] == "b" * 40


def test_a_missing_folder_is_refused_without_retries_when_the_hub_is_down(folders, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        hub = HfApi(endpoint=f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setattr("huggingface_hub.model_info", hub.model_info)
        monkeypatch.setattr("huggingface_hub.hf_hub_download", None)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
        with pytest.raises(InputError, match=r"candidate.path: no such folder.* tunned .*refused"):
            compare(folders[0], "tunned")


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ({"device": "cuda:99"}, "not available"),
        ({"revision": "main"}, "applies to a hub id"),
        ({"adapter": "./nowhere"}, "no such file or folder"),
        ({"url": "http://127.0.0.1:1"}, "does not apply"),
    ],
)
def test_settings_that_cannot_apply_are_refused(folders, side, message):
    with pytest.raises(InputError, match=message):
        compare(folders[0], {"path": folders[1], **side})
