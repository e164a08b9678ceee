"""A real llama.cpp server whose own defaults would change every draw, beside a plain one."""

import httpx
import numpy as np
import pytest

from arcompare import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.client import Client
from arcompare.oracles.servers.llamacpp import NEVER, LlamaCpp
from tests.real.serving import llama_server
from tests.support import smollm

pytestmark = pytest.mark.real

DEFAULTS = ["--reverse-prompt", "e", "--reverse-prompt", " ", "--grammar", "root ::= [0-9]+"]
DEFAULTS += ["--top-k", "2", "--typical", "0.5", "--mirostat", "2"]
DEFAULTS += ["--repeat-penalty", "2", "--xtc-probability", "1"]
PROMPT = (504,)  # "The"


def dialect(url, model=None):
    return LlamaCpp(Client(url, None, 1, 120, 0), model)


def start(folders, *flags):
    return llama_server(smollm.gguf(), folders.mktemp("llamacpp") / "log", *flags)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    with start(tmp_path_factory) as url:
        yield url


@pytest.fixture(scope="module")
def configured(tmp_path_factory):
    with start(tmp_path_factory, *DEFAULTS) as url:
        yield url


def test_empty_fields_leave_the_servers_grammar_in_force(configured):
    body = {"prompt": PROMPT, "n_predict": 2, "stop": [], "grammar": ""}
    reply = httpx.post(f"{configured}/completion", json=body, timeout=120).json()
    assert reply["content"].isdecimal()
    assert reply["generation_settings"]["stop"] == ["e", " "]


def test_the_servers_defaults_change_no_draw_and_no_score(plain, configured):
    servers = dialect(plain), dialect(configured)
    for seed, policy in enumerate((Policy(), Policy(0), Policy(1.5, 40, 0.9, 0.01))):
        first, second = (server.generate(PROMPT, 1, 8, (), policy, seed) for server in servers)
        assert first == second
    # The last token starts like the stop string that requests name.
    tokens = (*first[0], *servers[0].tokenize(NEVER[0]))
    scores = [server.score(PROMPT, tokens) for server in servers]
    assert np.isfinite(scores).all()
    np.testing.assert_allclose(*scores, atol=1e-4)


def test_a_sequence_that_fills_the_context_is_drawn_and_scored(plain):
    server = dialect(plain)
    prefix = PROMPT * (server.context - 2)
    (drawn,) = server.generate(prefix, 1, 2, (), Policy(0), 0)
    assert len(drawn) == 2
    assert np.isfinite(server.score(prefix, tuple(drawn))).all()


def test_the_name_of_another_model_is_refused(plain):
    assert dialect(plain, smollm.gguf().stem).identity == str(smollm.gguf())
    with pytest.raises(InputError, match=r"serves .*SmolLM2"):
        dialect(plain, "llama-3")
