import pytest

from arcompare.oracles.servers.client import Client
from arcompare.oracles.servers.served import DIALECTS
from tests.fake_server import FakeServer
from tests.oracles.servers.common import SERVED


@pytest.fixture
def server():
    with FakeServer(SERVED) as running:
        yield running


@pytest.fixture(params=DIALECTS)
def side(request, server):
    return {"kind": request.param, "url": server.url, "concurrency": 3}


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    slept = []
    monkeypatch.setattr(Client, "_sleep", lambda self, seconds: slept.append(seconds))
    return slept
