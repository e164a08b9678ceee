from pathlib import Path

import pytest
from transformers import TemperatureLogitsWarper

from arcompare import InputError, Result, check_oracle, compare
from arcompare.errors import RunError
from arcompare.oracles.policy import Policy
from arcompare.oracles.servers.client import Client
from arcompare.oracles.servers.served import DIALECTS, ServedScorer
from tests import tiny, truth
from tests.oracles.servers.common import LOCAL, SERVED, SURE, run


def test_a_server_keeps_the_contract(side):
    dialect = DIALECTS[side["kind"]](Client(side["url"], None, 2, 10, 0), None)
    check_oracle(ServedScorer(dialect, Policy(), 8, 8), prefix=(0,), steps=2, draws=400)


@pytest.mark.parametrize("stop", ["auto", "none"])
@pytest.mark.real
def test_a_server_that_scores_is_measured_by_ratio(side, server, stop):
    result = run(side, stop=stop, length=3, epsilon=0.1, **SURE)
    assert result.estimator == "ratio"
    assert truth.covers(result, truth.lm_distance(LOCAL, SERVED, [[0, 3]], 3, result.stop))
    assert 1 < server.most_active <= 3
    assert run(side, SERVED, stop=stop).tv < 1e-5


def test_a_server_can_be_the_reference_or_both_sides(side, folders):
    assert compare(side, tiny.side(SERVED), length=2, epsilon=0.2).tv < 1e-5
    assert compare(side | {"tokenizer": folders[0]}, side, length=2, epsilon=0.2).tv == 0
    with pytest.raises(InputError, match="needs a tokenizer"):
        compare(side, side)


@pytest.mark.real
def test_a_policy_that_scores_do_not_describe_is_sampled(side, server):
    result = run(side | {"temperature": 2}, epsilon=0.3, **SURE)
    hot = truth.lm_sequences(SERVED, [0, 3], 2, (1,), [TemperatureLogitsWarper(2.0)])
    assert result.estimator == "sandwich"
    assert "only sampled" in result.notices[0]
    assert truth.covers(result, truth.distance(truth.lm_sequences(LOCAL, [0, 3], 2, (1,)), hot))
    assert 0 <= result.queries - server.drawn <= 2 * result.sequences


def test_scores_that_do_not_match_the_draws_are_not_used(side, server):
    server.hidden_top_k = 2
    result = run(side, SERVED, epsilon=0.3)
    assert result.estimator == "sandwich"
    assert "do not match" in result.notices[0]


def test_a_server_that_ignores_seeds_or_has_another_tokenizer_is_refused(side, server):
    server.fixed_seed = 1
    with pytest.raises(InputError, match="all alike"):
        run(side)
    with pytest.raises(InputError, match="context of 32"):
        run(side, length=40)
    server.words = tiny.tokenizer(tiny.WORDS[::-1])
    with pytest.raises(InputError, match="another tokenizer"):
        run(side)


@pytest.mark.parametrize("fault", [429, 503, "dropped", "cut off", "not json", "short"])
def test_passing_faults_are_retried_and_change_nothing(side, server, waits, fault):
    side |= {"concurrency": 1}
    clean = run(side)
    server.fault = lambda number: fault if number % 3 == 0 else None
    result = run(side)
    assert (result.tv, result.low, result.sequences) == (clean.tv, clean.low, clean.sequences)
    assert min(waits) >= (7 if fault == 429 else 0.5)


@pytest.mark.parametrize("fault", [503, "quota", 400])
@pytest.mark.real
def test_a_lasting_fault_ends_the_run_with_the_interval_so_far(cli, folders, server, waits, fault):
    command = [f"reference.path={folders[0]}", "candidate=vllm", f"candidate.url={server.url}/v1"]
    command += ["length=2", "epsilon=0.05", "delta=1e-6", "candidate.concurrency=1"]
    server.fault = lambda number: fault if number > 90 else None
    code, _, err = cli(*command, "output=out")
    result = Result.load("out")
    assert (code, result.converged, result.stopped) == (1, False, "failed")
    assert "failed with HTTP" in err
    assert result.sequences > 0
    assert truth.covers(result, truth.lm_distance(LOCAL, SERVED, [[0]], 2))
    assert waits == sorted(waits)
    assert bool(waits) == (fault == 503)
    server.fault = lambda number: None
    assert cli(*command, "output=out")[0] == 0


def test_a_server_that_refuses_to_score_is_sampled(side, server, monkeypatch):
    def refuse(self, prefix, tokens):
        raise RunError("HTTP 400")

    monkeypatch.setattr(DIALECTS[side["kind"]], "score", refuse)
    result = run(side, epsilon=0.3)
    assert (result.estimator, result.converged) == ("sandwich", True)


def test_new_weights_behind_a_server_do_not_inherit_a_run(side, server, tmp_path):
    run(side, output=tmp_path)
    server.model = LOCAL
    with pytest.raises(InputError, match="other candidate scores"):
        run(side, output=tmp_path)


def test_the_key_reaches_the_server_and_no_file_or_message(cli, folders, server, monkeypatch):
    command = [f"reference.path={folders[0]}", "candidate=llamacpp", f"candidate.url={server.url}"]
    command += ["length=1", "epsilon=0.3", "candidate.api_key_env=KEY"]
    server.key, seen = "secret-right", ""
    for key, expected in (("secret-right", 0), ("secret-wrong", 2)):
        monkeypatch.setenv("KEY", key)
        code, out, err = cli(*command)
        assert code == expected
        seen += out + err
    assert "HTTP 401" in seen
    seen += cli(*command, "candidate.api_key_env=secret-by-mistake")[2]
    seen += "".join(f.read_text("latin-1") for f in Path().rglob("*") if f.is_file())
    assert "secret" not in seen


def test_a_missing_key_is_told_from_a_wrong_one(side, server, monkeypatch):
    server.key = "right"
    with pytest.raises(InputError, match=r"HTTP 401.*no key was sent, so set api_key_env"):
        run(side)
    monkeypatch.setenv("KEY", "wrong")
    with pytest.raises(InputError, match="HTTP 401") as error:
        run(side | {"api_key_env": "KEY"})
    assert "no key was sent" not in str(error.value)


def test_a_model_that_is_not_served_gets_the_setting_to_change(side):
    with pytest.raises(InputError, match=r"serves .+; name one, as in candidate\.model="):
        run(side | {"model": "another"})


def test_the_other_kind_of_server_is_named(side, server):
    (server.owner,) = DIALECTS.keys() - {side["kind"]}
    with pytest.raises(InputError, match=f"kind to {server.owner}"):
        run(side)
