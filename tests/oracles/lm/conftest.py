import pytest
import torch

from arcompare.oracles import memory
from arcompare.oracles.lm import static_cache
from arcompare.oracles.lm.shared import kv_cache


@pytest.fixture(autouse=True)
def poisoned_buffers(monkeypatch):
    """Fresh memory is mostly zeros, which would hide a read of what was never written."""
    for user in (static_cache, kv_cache):
        monkeypatch.setattr(user, "empty", lambda *given: memory.empty(*given).fill_(torch.nan))
