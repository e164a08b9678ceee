import json
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from transformers import (
    MinPLogitsWarper,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from arcompare import MADE, InputError, Markov, check_oracle, compare, from_sampler, tame
from arcompare.oracles.lm.model import CausalLM
from arcompare.oracles.made import MadeOracle
from arcompare.oracles.policy import Policy
from arcompare.oracles.protocols import Transformed
from arcompare.oracles.renumbered import MISSING, Renumbered
from arcompare.oracles.sampler import SamplesOnly
from arcompare.oracles.walk import pick
from tests import tiny, truth

ORACLES = {
    "markov": lambda: Markov(*truth.THREE[0]),
    "made": lambda: MadeOracle(tiny.made(0, [3, 1, 5, 0, 2, 4])),
    "transformer": lambda: CausalLM(tiny.model("gpt2", 0), "gpt2"),
    "recurrent": lambda: CausalLM(tiny.model("mamba", 0), "mamba"),
    "policy": lambda: Transformed(Markov(*truth.THREE[0]), Policy(0.7, 2)),
    "renumbered": lambda: Renumbered(Markov(*truth.THREE[0]), np.array([2, 0, 1, MISSING])),
    "function": lambda: tiny.samplers(truth.THREE)[0],
    "samples only": lambda: SamplesOnly(Markov(*truth.THREE[0])),
}


@pytest.mark.parametrize("tamed", [False, True])
@pytest.mark.parametrize("name", ORACLES)
def test_every_oracle_keeps_the_contract(name, tamed):
    oracle = ORACLES[name]()
    check_oracle(tame(oracle, 0.3) if tamed else oracle, prefix=(1,))


def test_the_contract_catches_draws_that_disagree_with_scores():
    class Liar(Markov):
        def draw(self, prefix, count, rng):
            return np.zeros(count, int)

    with pytest.raises(AssertionError, match="differ"):
        check_oracle(Liar(*truth.BASE))


def test_taming_moves_a_distribution_by_at_most_theta_n():
    theta, n = 0.02, 5
    certain = Markov([1, 0, 0], np.eye(3))
    moved = compare(certain, tame(certain, theta), length=n, estimator="exact").tv
    assert moved == pytest.approx(1 - (1 - theta + theta / 3) ** n)
    for oracle in (certain, Markov(*truth.THREE[0]), MadeOracle(tiny.made(0, size=n))):
        assert 0 < compare(oracle, tame(oracle, theta), length=n, estimator="exact").tv <= theta * n


def test_a_tamed_sampler_draws_the_mixture():
    zeros = from_sampler(lambda prefix, count, rng: [0] * count, 4)
    drawn = tame(zeros, 0.4).draw((), 20_000, np.random.default_rng(0))
    expected = 20_000 * np.array([0.7, 0.1, 0.1, 0.1])
    assert stats.chisquare(np.bincount(drawn), expected).pvalue > truth.FALSE_ALARM


@pytest.mark.parametrize("size", [1, 2, 7, 64, 101])
def test_pick_follows_the_probabilities_and_never_takes_an_impossible_token(size):
    rng = np.random.default_rng(size)
    probs = (0.2 + rng.random(size)) * (np.arange(size) % 3 != 1)
    probs /= probs.sum()
    uniforms = np.vstack([rng.random((50_000, 2)), [0, 0], [1 - 2**-53] * 2])
    nodes = torch.zeros(len(uniforms), dtype=torch.long)
    tokens = pick(torch.tensor(probs[None]).float(), nodes, torch.tensor(uniforms))
    counts = np.bincount(tokens, minlength=size)
    assert not counts[probs == 0].any()
    if (probs > 0).sum() > 1:
        fit = stats.chisquare(counts[probs > 0], len(tokens) * probs[probs > 0])
        assert fit.pvalue > truth.FALSE_ALARM


@given(
    seed=st.integers(0, 10**6),
    temperature=st.floats(0.05, 3),
    top_k=st.integers(0, 40),
    top_p=st.floats(0.01, 1),
    min_p=st.floats(0, 0.99),
    ties=st.booleans(),
)
def test_policies_match_transformers(seed, temperature, top_k, top_p, min_p, ties):
    logits = torch.tensor(np.random.default_rng(seed).normal(0, 3, (4, 30)))
    logits = logits.round() if ties else logits
    warpers = [TemperatureLogitsWarper(temperature), TopKLogitsWarper(top_k or 30)]
    warpers += [TopPLogitsWarper(top_p)] * (top_p < 1) + [MinPLogitsWarper(min_p)]
    expected = logits
    for warper in warpers:
        expected = warper(None, expected)
    got = Policy(temperature, top_k, top_p, min_p)(logits.log_softmax(-1))
    torch.testing.assert_close(got.exp(), expected.softmax(-1))


@pytest.mark.parametrize("temperature", [0, 1e-300])
def test_temperature_zero_is_greedy(temperature):
    log_probs = torch.tensor([[0.2, 0.5, 0.3]]).log()
    assert Policy(temperature)(log_probs).exp().tolist() == [[0, 1, 0]]


def test_made_is_a_distribution_in_its_order_and_survives_a_round_trip(tmp_path):
    order = [3, 1, 5, 0, 2, 4]
    net = tiny.made(0, order)
    assert sum(truth.net_sequences(net).values()) == pytest.approx(1)
    jacobian = sum(torch.autograd.functional.jacobian(net, torch.randn(6)).abs() for _ in range(20))
    in_order = jacobian[order][:, order]
    assert not in_order.triu().any()
    assert in_order[-1, :-1].all()
    net.save(tmp_path)
    assert truth.net_sequences(MADE.load(tmp_path)) == truth.net_sequences(net)


def test_a_damaged_or_newer_made_checkpoint_is_refused(tmp_path):
    tiny.made(0).save(tmp_path)
    (tmp_path / "model.safetensors").write_bytes(b"torn")
    with pytest.raises(InputError, match="no usable MADE"):
        MADE.load(tmp_path)
    (tmp_path / "made.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="upgrade"):
        MADE.load(tmp_path)


@pytest.mark.parametrize("order", [None, [5, 3, 1, 0, 2, 4]])
@pytest.mark.parametrize("estimator", ["exact", "ratio", "distestimate", "sandwich", "histogram"])
@pytest.mark.real
def test_made_nets_compare_in_any_order(estimator, order):
    a, b = tiny.made(0, [1, 0, 2, 3, 5, 4] if order else None), tiny.made(1, order)
    expected = truth.distance(truth.net_sequences(a), truth.net_sequences(b))
    access = "samples" if estimator == "sandwich" else "auto"
    delta = 0.01 if estimator == "distestimate" else truth.FALSE_ALARM
    result = compare(
        a,
        b,
        estimator=estimator,
        access=access,
        delta=delta,
        epsilon=0.2 if estimator == "sandwich" else None,
    )
    assert result.converged
    assert truth.covers(result, expected)


@pytest.mark.parametrize("estimator", ["exact", "sandwich", "histogram"])
def test_the_first_variables_of_two_nets_compare(estimator):
    nets = tiny.made(0, [4, 1, 0, 2, 3, 5]), tiny.made(1, [1, 4, 5, 3, 2, 0])
    margins = [Counter(), Counter()]
    for margin, net in zip(margins, nets, strict=True):
        for x, mass in truth.net_sequences(net).items():
            margin[x[1], x[4]] += mass
    result = compare(*nets, length=2, estimator=estimator, delta=truth.FALSE_ALARM)
    assert truth.covers(result, truth.distance(*margins))


def test_one_distribution_in_two_orders_is_at_distance_zero():
    nets = [MADE(4, [4], order) for order in ([0, 1, 2, 3], [2, 0, 3, 1])]
    for net in nets:
        net.layers[-1].weight.data.zero_()
        net.layers[-1].bias.data = torch.tensor([-3.0, 2.0, 0.5, 4.0])
    assert compare(*nets).tv < 1e-6
    assert compare(*nets, estimator="distestimate", delta=0.4).tv < 0.01


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (lambda count: [0] * (count + 1), "count"),
        (lambda count: None, "count"),
        (lambda count: [2] * count, "id 2, out of range"),
        (lambda count: [-1] * count, "id -1, out of range"),
        (lambda count: [0.5] * count, "not integer"),
    ],
)
def test_a_faulty_sampler_is_named(returns, message):
    faulty = from_sampler(lambda prefix, count, rng: returns(count), 2)
    with pytest.raises(InputError, match=message):
        compare(Markov(*truth.BASE), faulty, length=2)
