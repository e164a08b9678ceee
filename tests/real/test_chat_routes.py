"""The chat routes of real llama.cpp and real vLLM, as they are and with a truncation hidden."""

from unittest import mock

import pytest

from arcompare import InputError, compare
from arcompare.estimators.ratio import score_bets
from arcompare.oracles.servers.chat import api
from tests.real.serving import llama_server
from tests.real.test_vllm import vllm
from tests.support import smollm

ASKED = {"prompt": "Write a line about the sea.", "chat": True, "length": 12, "epsilon": 0.05}


@pytest.fixture(autouse=True)
def a_shorter_test_of_the_scores(monkeypatch):
    monkeypatch.setattr(score_bets, "ENOUGH", 300)


def measure(model, url, **settings):
    endpoint = {"kind": "openai", "url": url, "concurrency": 4}
    result = compare(model, endpoint, **ASKED | settings)
    print(result.tv, result.low, result.high, result.sequences, result.stopped, result.notices)
    return result


def require_alarm(model, url, **hidden):
    """As if a proxy had put these fields into each request."""
    fields = api._sampler_fields
    with (
        mock.patch.object(api, "_sampler_fields", lambda *given: fields(*given) | hidden),
        pytest.raises(InputError, match="hidden top-k, top-p or min-p") as alarm,
    ):
        measure(model, url)
    print(alarm.value)


@pytest.mark.real
def test_llama_cpp(tmp_path):
    with llama_server(smollm.gguf(), tmp_path / "log") as url:
        result = measure(smollm.base(), url)
        require_alarm(smollm.base(), url, top_k=40, top_p=0.95, min_p=0.05)  # its own defaults
    assert result.converged
    assert 0 < result.low < result.high < 0.4  # it rounds activations to 8 bits


@pytest.mark.vllm
def test_vllm(tmp_path, instruct):
    with vllm(instruct, tmp_path / "log", 256) as url:
        result = measure(instruct, url)
        require_alarm(instruct, url, top_p=0.95)
        with pytest.raises(InputError, match="scores taken before the temperature"):
            measure(instruct, url, temperature=0.7)
    assert (result.converged, result.low, result.notices) == (True, 0, [])
    assert result.tv < 1e-3
