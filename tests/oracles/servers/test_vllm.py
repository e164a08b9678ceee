import numpy as np
import pytest
from transformers import MinPLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from arcompare import InputError
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.client import Client
from arcompare.oracles.servers.served import checked_oracle
from arcompare.oracles.servers.vllm import Vllm
from arcompare.system.notices import collecting
from tests import truth
from tests.oracles.servers.common import SERVED, run

PROMPT = (0, 3)


@pytest.fixture
def side(server):
    return {"kind": "vllm", "url": server.url}


def checked(server, policy):
    dialect = Vllm(Client(server.url, None, 2, 10, 0), None)
    with collecting() as notices:
        return checked_oracle(dialect, policy, 8, 8, PROMPT), " ".join(notices)


@pytest.mark.parametrize(
    ("cut", "warper", "differs"),
    [({"top_p": 0.7}, TopPLogitsWarper(0.7), True), ({"top_k": 3}, TopKLogitsWarper(3), False)],
)
def test_min_p_gets_a_notice_just_where_its_order_matters(server, cut, warper, differs):
    oracle, notices = checked(server, Policy(min_p=0.4, **cut))
    kept = truth.lm_sequences(SERVED, PROMPT, 1, (), [warper, MinPLogitsWarper(0.4)])
    drawn = {(token,) for token in oracle.draw(PROMPT, 512, np.random.default_rng(0))}
    assert (drawn != kept.keys()) == differs
    assert ("min_p before top_p" in notices) == differs


def test_a_temperature_that_the_server_raises_gets_a_notice(server):
    assert "raises temperature=0.001 to 0.01" in checked(server, Policy(0.001))[1]
    assert "raises" not in checked(server, Policy(0))[1]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [({"temperature": 3}, "temperature=3.*must be in"), ({"min_p": 0.1}, "min_p=0.1.*speculative")],
)
def test_a_policy_that_the_server_refuses_is_refused_before_the_run(side, server, setting, cause):
    server.speculative = True
    with pytest.raises(InputError, match=cause):
        run(side, **setting)


@pytest.mark.parametrize("length", [1, 3])
def test_a_sequence_that_fills_the_context_is_scored(side, server, length):
    server.context = len(PROMPT) + length
    result = run(side, SERVED, length=length, stop="none")
    assert (result.estimator, result.converged) == ("ratio", True)
    assert result.tv < 1e-5


def test_a_release_that_cannot_score_its_last_position_has_a_shorter_context(side, server):
    server.names_tokens = False
    with pytest.raises(InputError, match="context of 31"):
        run(side, length=30)


def test_an_adapter_has_the_context_of_its_base(side, server):
    server.adapter = "tuned"
    with pytest.raises(InputError, match="context of 32"):
        run(side | {"model": "tuned"}, length=40)
    with pytest.raises(InputError, match="serves tiny, tuned"):
        run(side)


def test_an_adapter_is_not_scored_by_echo_unless_the_run_says_so(side, server):
    server.adapter = "tuned"
    result = run(side | {"model": "tuned"}, SERVED)
    assert (result.estimator, result.notices) == ("ratio", [])
    assert result.tv < 1e-5
    server.names_tokens = False
    assert "lm_head" in Vllm(Client(server.url, None, 1, 10, 0), "tuned").departures(Policy())[0]


def test_draws_go_on_past_the_servers_limit_on_new_tokens(server):
    server.max_new_tokens = 2
    drawn = checked(server, Policy(0))[0].sample([PROMPT], 5, (), [np.random.default_rng(0)])
    (greedy,) = truth.lm_sequences(SERVED, PROMPT, 5, (), [TopKLogitsWarper(1)])
    assert tuple(drawn[0]) == greedy


def test_a_watermark_is_declined_and_one_that_is_forced_is_refused(server):
    server.watermark = "on"
    assert not checked(server, Policy())[1]
    server.watermark = "forced"
    with pytest.raises(InputError, match=r"later tokens .* forced watermark"):
        checked(server, Policy())
