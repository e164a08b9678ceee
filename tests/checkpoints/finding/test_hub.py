import json
import shutil

import pytest
import torch
from transformers import AutoModelForCausalLM

from arcompare import InputError, compare
from arcompare.checkpoints.description import inspect_checkpoint
from arcompare.checkpoints.memory.fitting import plan
from arcompare.settings.schema import SideSettings
from tests import tiny
from tests.checkpoints.common import EXACT, expect, lora, train
from tests.checkpoints.hub import COMMIT, serving


@pytest.fixture
def hub(folders, tmp_path, monkeypatch):
    shutil.copytree(folders[1], tmp_path / "net")
    with serving(tmp_path, monkeypatch) as hub:
        yield hub


def described(**side):
    return inspect_checkpoint(SideSettings(**side), "candidate", {})


@pytest.mark.parametrize(
    ("file", "status"),
    [
        ("config.json", 403),
        ("config.json", 500),
        ("generation_config.json", 503),
        ("adapter_config.json", 502),
        ("tokenizer_config.json", 403),
        ("chat_template.jinja", 503),
        ("model.safetensors", 403),
    ],
)
def test_a_failure_of_the_hub_is_not_taken_for_a_missing_file(folders, hub, file, status):
    hub.failing[file] = status
    with pytest.raises(InputError, match=f"the hub answered {status} .*{file}"):
        compare(folders[0], "team/net", **EXACT)


def test_a_mirror_may_say_404_and_no_more(folders, hub):
    hub.missing.clear()
    result = compare(folders[0], "team/net", **EXACT)
    assert result.tv == expect(tiny.model("llama", 0), tiny.model("llama", 1))


def test_what_has_been_downloaded_serves_while_the_hub_fails(hub):
    before = described(path="team/net")
    hub.failing |= dict.fromkeys(["config.json", "adapter_config.json"], 503)
    assert described(path="team/net").config == before.config


def test_a_repository_is_described_without_downloading_its_weights(hub):
    checkpoint = described(path="team/net")
    nbytes = sum(weight.nbytes for weight in tiny.model("llama", 1).parameters())
    assert checkpoint.files == ("model.safetensors",)
    assert plan(checkpoint, SideSettings(device="cpu"), "candidate").nbytes == nbytes
    assert checkpoint.commits == {"path": COMMIT}
    assert "model.safetensors" not in hub.sent


def test_only_a_rival_set_of_weights_on_the_hub_is_named(hub, tmp_path):
    torch.save(tiny.model("llama", 1).state_dict(), tmp_path / "net/pytorch_model.bin")
    shutil.copy(tmp_path / "net/model.safetensors", tmp_path / "net/consolidated.safetensors")
    for name in ("tf_model.h5", "rust_model.ot", "training_args.bin"):
        (tmp_path / "net" / name).write_bytes(bytes(100))
    assert described(path="team/net").notices == ()
    shutil.copy(tmp_path / "net/model.safetensors", tmp_path / "net/model-1-of-1.safetensors")
    assert described(path="team/net").notices[0].endswith("not read: model-1-of-1.safetensors")


@pytest.mark.parametrize("on_hub", [True, False])
def test_a_subfolder_may_hold_a_model_or_an_adapter(folders, hub, tmp_path, on_hub):
    path, base = "team/net" if on_hub else tmp_path / "net", tiny.model("llama", 0)
    (later := tiny.model("llama", 2)).save_pretrained(tmp_path / "net/runs/2")
    tuned = train(AutoModelForCausalLM.from_pretrained(folders[0]), lora())
    tuned.save_pretrained(tmp_path / "net/lora")
    for subfolder, model in (("runs/2", later), ("lora", tuned)):
        result = compare({"path": path, "subfolder": subfolder}, base, **EXACT)
        assert (result.tv, result.notices) == (expect(base, model), [])
    with pytest.raises(InputError, match="nowhere"):
        compare({"path": path, "subfolder": "nowhere"}, base, **EXACT)


@pytest.mark.parametrize("file", ["chat_template.json", "processor_config.json"])
@pytest.mark.parametrize("on_hub", [True, False])
def test_a_template_that_only_a_processor_reads_is_found(hub, tmp_path, file, on_hub):
    (tmp_path / "net/chat_template.jinja").unlink()
    (tmp_path / "net" / file).write_text(json.dumps({"chat_template": tiny.TEMPLATE}))
    path = "team/net" if on_hub else str(tmp_path / "net")
    assert described(path=path).tokenizer.chat_template == tiny.TEMPLATE
