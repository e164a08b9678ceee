"""The hub's models that the real tests use, and the skip where the hub will not serve one."""

from functools import cache

import pytest
from huggingface_hub import constants, get_session, hf_hub_url
from huggingface_hub.errors import HTTPError
from huggingface_hub.utils import build_hf_headers

MODELS = (
    "openai-community/gpt2",
    "distilbert/distilgpt2",
    "HuggingFaceTB/SmolLM2-135M",
    "HuggingFaceTB/SmolLM2-135M-Instruct",
    "google/flan-t5-small",
    "openai/whisper-base",
    "openai/whisper-tiny",
)
REFUSALS = {401, 403, 404, 407, 429, 451}  # any other 4xx says that the request was wrong
TIMEOUT = 60


def require(*names: str) -> None:
    """Skips the test, with the reason, if the hub will not serve one of these models.

    The hub is asked before the test and without arcompare, so whatever goes wrong later fails.
    """
    for name in names:
        assert name in MODELS, f"{name} is not in MODELS; a mistyped name would skip for ever"
        assert not constants.HF_HUB_OFFLINE, f"a test that downloads {name} must be marked `real`"
        if reason := refusal(name):
            pytest.skip(f"{name} cannot be downloaded: {reason}")


def named_in(text: str) -> list[str]:
    """The models of a page or a notebook."""
    return [name for name in MODELS if name in text]


@cache
def refusal(name: str) -> str | None:
    """Asks for one byte of the weights, which may come from another host. No cache is filled."""
    url = hf_hub_url(name, "model.safetensors")
    headers = build_hf_headers() | {"Range": "bytes=0-0"}
    try:
        with get_session().stream(
            "GET", url, headers=headers, follow_redirects=True, timeout=TIMEOUT
        ) as reply:
            status = f"{reply.status_code} {reply.reason_phrase}"
    except HTTPError as failure:
        return f"the hub cannot be reached ({failure!r})"
    if reply.status_code in REFUSALS or reply.is_server_error:
        return f"the hub answers {status}"
    assert reply.is_success, f"{url}: {status}"
    return None
