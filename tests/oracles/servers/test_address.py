"""Every connection here goes to a fake server on loopback, which also stands in for a proxy."""

import os
import sys

import pytest

from arcompare import InputError
from arcompare.oracles.servers.client import proxy_for, server_root, transport_to
from tests.fake_server import FakeServer
from tests.oracles.servers.common import SERVED, run

REMOTE = "http://gpu.lab.invalid:8000"


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize("host", ["127.0.0.1:80o0", "127.0.0.1:99999", ":8000", "[::1", "a..b"])
def test_a_mistyped_url_is_refused(host):
    with pytest.raises(InputError, match="must look like http://host:port"):
        server_root(f"http://{host}")


def test_the_refusal_names_the_side():
    with pytest.raises(InputError, match=r"^candidate\.url: .*80o0"):
        run({"kind": "vllm", "url": "http://127.0.0.1:80o0"})


@pytest.mark.parametrize("route", ["/", "/v1/", "/v1/completions", "/v1/chat/completions"])
def test_a_pasted_route_is_dropped(route):
    assert server_root(f"{REMOTE}/team{route}") == f"{REMOTE}/team"


@pytest.mark.parametrize(("variable", "scheme"), [("HTTP_PROXY", "http"), ("ALL_PROXY", "socks5")])
def test_loopback_is_reached_without_the_proxy(server, monkeypatch, variable, scheme):
    with FakeServer(SERVED) as proxy:
        monkeypatch.setenv(variable, proxy.url.replace("http", scheme))
        assert run({"kind": "vllm", "url": server.url}, length=1).converged
    assert proxy.requests == 0 < server.requests
    for host in ("localhost", "[::1]", "0.0.0.0"):
        assert proxy_for(f"http://{host}:8000") is None


def test_another_host_is_reached_through_the_proxy_which_a_failure_names(server, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", server.url.replace("//", "//me:secret@"))
    assert run({"kind": "vllm", "url": REMOTE}, length=1).converged
    server.fault = lambda number: 502
    with pytest.raises(InputError, match="through the proxy in HTTP_PROXY") as caught:
        run({"kind": "vllm", "url": REMOTE})
    assert "secret" not in str(caught.value)


def test_no_proxy_takes_hosts_domains_ports_and_ranges(monkeypatch):
    def direct(url, entries):
        monkeypatch.setenv("NO_PROXY", entries)
        return proxy_for(url) is None

    monkeypatch.setenv("ALL_PROXY", "127.0.0.1:1")
    for entries in ("x, *", "lab.invalid", ".LAB.invalid", "gpu.lab.invalid:8000", REMOTE):
        assert direct(REMOTE, entries)
    for entries in ("", "ab.invalid", "gpu.lab.invalid:9", "192.0.2.0/24"):
        assert not direct(REMOTE, entries)
    assert direct("http://192.0.2.7", "192.0.2.0/24")


@pytest.mark.parametrize(
    ("scheme", "port", "cause"),
    [("socks5", "1", "httpx.socks."), ("socks4", "1", "not an http"), ("http", "x", "not a URL")],
)
def test_a_proxy_that_cannot_be_used_is_named_but_not_quoted(monkeypatch, scheme, port, cause):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv("ALL_PROXY", f"{scheme}://me:secret@127.0.0.1:{port}")
    with pytest.raises(InputError, match=f"ALL_PROXY .*{cause}.*NO_PROXY") as caught:
        transport_to(REMOTE, 1)
    assert "secret" not in str(caught.value)
