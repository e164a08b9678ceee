import os

import huggingface_hub.constants
import pytest

from tests.support import hub, smollm


def pytest_runtest_setup(item):
    """The tests of vLLM may reach the hub too, for the model that it serves."""
    if item.get_closest_marker("vllm"):
        huggingface_hub.constants.HF_HUB_OFFLINE = False
        os.environ["HF_HUB_OFFLINE"] = "0"


@pytest.fixture(scope="session")
def instruct():
    """The hub id of SmolLM2-135M-Instruct."""
    hub.require(smollm.INSTRUCT)
    return smollm.INSTRUCT
