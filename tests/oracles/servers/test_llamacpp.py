import pytest

from arcompare import InputError
from arcompare.errors import RunError
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.client import Client
from arcompare.oracles.servers.llamacpp import LlamaCpp
from tests.oracles.servers.common import SERVED, run


@pytest.fixture
def side(server):
    return {"kind": "llamacpp", "url": server.url}


def dialect(server, model=None):
    return LlamaCpp(Client(server.url, None, 1, 10, 3), model)


def test_a_router_is_asked_for_the_named_model(side, server):
    server.router = ["first", "org/second:Q4 & more"]
    with pytest.raises(InputError, match="serves first, org/second"):
        run(side)
    assert dialect(server, server.router[1]).width == 8
    assert run(side | {"model": server.router[1]}, SERVED).tv < 1e-5
    assert server.loaded == {server.router[1]}


def test_a_router_of_one_model_needs_no_name(server):
    server.router = ["only"]
    assert dialect(server).identity == "/models/only.gguf"


def test_a_single_server_goes_by_its_own_names_only(server):
    for name in ("tiny", "small", "/models/tiny-f32.gguf", "tiny-f32.gguf", "tiny-f32"):
        assert dialect(server, name).model == "tiny"
    with pytest.raises(InputError, match="serves tiny"):
        dialect(server, "huge")


def test_the_servers_own_stop_word_and_grammar_play_no_part(side, server):
    server.stop_word, server.grammar = "a", [3, 4]
    result = run(side, SERVED, length=3)
    assert (result.estimator, result.converged, result.notices) == ("ratio", True, [])
    assert result.tv < 1e-5
    drawn = dialect(server).generate((0,), 32, 8, (), Policy(), seed=0)
    assert any(3 in tokens[:-1] for tokens in drawn)


def test_a_banned_token_is_named_and_not_retried(server, waits):
    server.suppressed = [4]
    with pytest.raises(RunError, match=r"bans token 4.*access=samples"):
        dialect(server).score((0,), (4,))
    assert not waits


def test_a_token_that_the_server_cannot_spell_is_scored_among_the_alternatives(server, waits):
    llama, first = dialect(server), server.requests + 1
    server.fault = lambda number: "unparsed" if number == first else None
    assert llama.score((0,), (4,)) == pytest.approx([server.log_probs([0])[4]])
    assert not waits


def test_a_draw_that_the_server_cannot_spell_ends_the_run_and_is_not_asked_again(server, waits):
    server.fault = lambda number: "unparsed"
    with pytest.raises(RunError, match=r"broken character, so upgrade"):
        dialect(server).generate((0,), 1, 2, (), Policy(), 0)
    assert not waits
