"""A refusal by the hub skips a test, and nothing else does. The hub here is on loopback."""

import socket

import huggingface_hub
import pytest

from tests.checkpoints.hub import point_at, serving
from tests.support import hub

NAME = "team/model"


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/model.safetensors").write_bytes(b"weights")
    monkeypatch.setattr(hub, "MODELS", (NAME,))
    # Or `serving` would be the first to ask for that client, which would keep its address.
    monkeypatch.delattr("transformers.utils.hub.hf_api", raising=False)
    hub.refusal.cache_clear()
    with serving(tmp_path, monkeypatch) as server:
        yield server


def reason_to_skip(name):
    """Caught, since a skip that got out would hide the failure of these tests."""
    try:
        hub.require(name)
    except pytest.skip.Exception as skip:
        return skip.msg
    return None


def test_a_model_that_is_served_is_neither_skipped_nor_downloaded(server, tmp_path):
    assert reason_to_skip(NAME) is None
    assert server.sent == []
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize("status", [401, 403, 404, 429, 503])
def test_a_refusal_skips_with_the_model_and_the_status(server, status):
    server.failing["model.safetensors"] = status
    assert f"{NAME} cannot be downloaded: the hub answers {status}" in reason_to_skip(NAME)


def test_a_hub_out_of_reach_skips(server, tmp_path, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        point_at(f"http://127.0.0.1:{deaf.getsockname()[1]}", tmp_path / "cache", monkeypatch)
        assert "cannot be reached" in reason_to_skip(NAME)


def test_a_fault_of_the_tests_fails(server, monkeypatch):
    with pytest.raises(AssertionError, match="mistyped"):
        reason_to_skip("team/modle")
    server.failing["model.safetensors"] = 400
    with pytest.raises(AssertionError, match="400 Bad Request"):
        reason_to_skip(NAME)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(AssertionError, match="must be marked `real`"):
        reason_to_skip(NAME)
