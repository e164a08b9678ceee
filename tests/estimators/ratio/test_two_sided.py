import math
import re

import numpy as np
import pytest
import torch

from arcompare import InputError, Markov, compare
from arcompare.estimators.confidence.betting import ConfidenceSequence
from arcompare.estimators.confidence.interval import Interval, Offsets
from arcompare.estimators.ratio import control, two_sided
from arcompare.execution.local import LocalRunner, Stage
from arcompare.oracles.pair import Pair
from tests import tiny, truth
from tests.support.closed_forms import Tilted, tilted_distance

SURE = {"delta": truth.FALSE_ALARM}


@pytest.mark.parametrize("case", truth.CHAINS)
def test_one_run_covers_the_whole_curve(case):
    result = compare(*tiny.chains(truth.CHAINS[case]), length=8, **SURE)
    assert (result.estimator, result.epsilon, result.converged) == ("ratio", 0.02, True)
    assert max(result.high - result.tv, result.tv - result.low) <= 0.02
    assert [point["length"] for point in result.curve] == list(range(1, 9))
    assert result.curve[-1]["tv"] == result.tv
    for point in result.curve:
        expected = truth.chain_distance(*truth.CHAINS[case], point["length"])
        assert point["low"] - 1e-9 <= expected <= point["high"] + 1e-9


def test_equal_models_give_zero_from_the_fewest_sequences():
    result = compare(tiny.side(tiny.model("llama", 0)), tiny.model("llama", 0), length=6)
    assert (result.tv, result.low, result.converged) == (0, 0, True)
    assert result.sequences <= math.log(2 / 0.05) / 0.02


@pytest.mark.parametrize("seed", range(12))
def test_control_variates_keep_the_mean_and_the_range_on_every_path(seed):
    """By enumeration, on spiky chains that drive the upper values to their allowances."""
    rng, n = np.random.default_rng(seed), 5
    tables = rng.dirichlet([0.4] * 3, (2, 4)) * 0.999 + 0.001 / 3
    tables[1] = tables[1] if seed % 2 else 0.7 * tables[0] + 0.3 * tables[1]
    x = np.array(list(np.ndindex(*[3] * n)))
    p, q = tables[:, np.column_stack([np.full(len(x), 3), x[:, :-1]])]
    log_p, log_q = (np.log(np.take_along_axis(t, x[..., None], 2)[..., 0]) for t in (p, q))
    delta = np.pad((log_p - log_q).cumsum(1), ((0, 0), (1, 0)))
    means = [
        control.expected(
            *map(torch.tensor, (p[:, t], q[:, t], delta[:, t])), control.schedule(n)[t]
        )
        for t in range(n)
    ]
    z = np.tanh(np.abs(delta[:, 1:]) / 2)
    by_length = control.columns(z, z, np.stack(means, 1), np.ones_like(z, bool), range(1, n + 1))
    big_p, big_q = np.exp(log_p.sum(1)), np.exp(log_q.sum(1))
    for t, (lower, upper) in zip(range(1, n + 1), by_length, strict=True):
        # `columns` clips to the range, so a value outside it would move these means.
        means = (big_p + big_q) / 2 @ np.hstack([lower, upper])
        distance = np.abs((big_p - big_q).reshape(3**t, -1).sum(1)).sum() / 2
        np.testing.assert_allclose(means, distance, atol=1e-12)


def test_control_variates_save_sequences():
    pair = tiny.chains(truth.THREE)
    results = [compare(*pair, length=12, seed=seed) for seed in range(5)]
    variance = np.mean([result.constants["variance"] for result in results])
    plain = math.log(2 / 0.05) * (2 * variance / 0.02**2 + 1 / 0.02)
    assert np.mean([result.sequences for result in results]) < plain / 2


def test_retired_draws_bracket_the_distance_and_leave_the_batch():
    pair, draws = Pair(*tiny.chains(truth.THREE), 8), 40_000
    stage = Stage(two_sided.task(pair, retire_at=0.6), 0)
    batch = LocalRunner(pair, None, None).run(stage, range(draws))
    expected, slack = truth.chain_distance(*truth.THREE, 8), truth.hoeffding(draws, 3)
    assert batch.retired.mean() > 0.2
    assert (batch.tokens[batch.retired, -1] == -1).all()
    assert not (batch.retired & batch.complete).any()
    assert (batch.lower.mean(0) < expected + slack).all()
    assert (batch.upper.mean(0) > expected - slack).all()


def test_a_seed_gives_one_answer_at_any_batch_size(folders):
    settings = {"prompts": ["a", "b c a", "c c"], "length": 5, "epsilon": 0.1}
    first, *others = (compare(*folders, batch_size=size, **settings) for size in (None, 1, 7))
    for other in others:
        assert (other.sequences, other.queries) == (first.sequences, first.queries)
        assert (other.tv, other.low) == pytest.approx((first.tv, first.low), abs=1e-5)
    assert compare(*folders, seed=1, **settings).tv != first.tv


@pytest.mark.parametrize(
    "budget", [{"max_sequences": 40}, {"max_queries": 200}, {"max_seconds": 1e-9}]
)
def test_out_of_budget_the_interval_is_still_true(budget):
    result = compare(*tiny.chains(truth.THREE), length=5, **budget, **SURE)
    assert (result.converged, result.stopped) == (False, *budget)
    assert result.sequences == (0 if "max_seconds" in budget else 40)
    assert truth.covers(result, truth.chain_distance(*truth.THREE, 5))


@pytest.mark.parametrize(("case", "verdict"), [("equal", "passed"), ("far", "failed")])
def test_a_gate_stops_as_soon_as_it_is_decided(case, verdict):
    result = compare(*tiny.chains(truth.CHAINS[case]), length=6, max_tv=0.1)
    assert (result.gate, result.stopped) == (verdict, "gate")
    before = result.history[-2]
    assert before["low"] <= 0.1 < before["high"]


class Watched(Markov):
    """Notes the size of each batch, and runs out of memory past `room` rows."""

    room = math.inf

    def start(self, prefixes, rows, steps):
        if rows > self.room:
            raise torch.OutOfMemoryError("CUDA out of memory")
        self.sizes = [*getattr(self, "sizes", []), rows]
        return super().start(prefixes, rows, steps)


def test_batches_halve_when_memory_runs_out_and_the_answer_stays():
    tight, other = Watched(*truth.THREE[0]), Markov(*truth.THREE[1])
    expected = compare(tight, other, length=5)
    tight.room, tight.sizes = 20, []
    result = compare(tight, other, length=5)
    assert (result.tv, result.sequences) == (pytest.approx(expected.tv), expected.sequences)
    assert 10 <= max(tight.sizes) <= 20
    tight.room = 0
    assert "does not fit in memory" in compare(tight, other, length=5).notices[0]


def test_few_draws_are_made_in_vain():
    watched = Watched(*truth.THREE[0])
    used = [
        compare(watched, Markov(*truth.THREE[1]), length=8, seed=s).sequences for s in range(10)
    ]
    assert sum(watched.sizes) < 1.1 * sum(used)


def test_token_figures_match_enumeration_despite_retirement():
    n, stop = 6, (2,)
    a, b = (
        truth.THREE[0],
        ([0.1, 0.8, 0.1], [[0.01, 0.9, 0.09], [0.9, 0.01, 0.09], [0.3, 0.3, 0.4]]),
    )
    settings = {"length": n, "stop": stop, "epsilon": 0.08, "delta": 1e-99}
    figures = compare(Markov(*a), Markov(*b), **settings).token_figures

    def means(own, other, statistic):
        """Per token and per sequence, over the first chain's samples."""
        total = tokens = 0
        for x, mass in truth.chain_sequences(own, n, stop).items():
            rows = [[c[0], *(c[1][v] for v in x[:-1])] for c in (own, other)]
            total += mass * sum(statistic(p, q) for p, q in zip(*np.array(rows), strict=True))
            tokens += mass * len(x)
        return total / tokens, total

    def kl(p, q):
        return (p * np.log(p / q)).sum()

    forward, backward = figures["kl_reference_candidate"], figures["kl_candidate_reference"]
    checks = [
        *zip((forward["mean"], forward["sequence"]), means(a, b, kl), strict=True),
        *zip((backward["mean"], backward["sequence"]), means(b, a, kl), strict=True),
        (figures["top1_agreement"], means(a, b, lambda p, q: p.argmax() == q.argmax())[0]),
        (figures["acceptance_rate"], means(a, b, lambda p, q: np.minimum(p, q).sum())[0]),
        (figures["reference_perplexity"], np.exp(means(a, b, lambda p, q: -p @ np.log(p))[0])),
        (figures["candidate_perplexity"], np.exp(means(a, b, lambda p, q: -p @ np.log(q))[0])),
    ]
    for figure, expected in checks:  # 5 standard errors: 6e-7 under the normal law
        assert abs(figure["value"] - expected) <= 5 * figure["error"] + 1e-6
        assert 0 < figure["error"] <= 0.06 * (expected or 0.01)
    assert forward["max"] == pytest.approx(max(map(kl, np.array(a[1][:2]), np.array(b[1]))))


def test_prompts_are_ranked_by_their_own_distance():
    same, other = [[0.5, 0.5, 0], [0.5, 0.5, 0]], [1, 0, 0]
    a, b = (Markov([1, 0, 0], [*same, last]) for last in (other, [0.2, 0.8, 0]))
    result = compare(a, b, prompts=[[0], [2], [1]], length=3, **SURE)
    assert truth.covers(result, 0.8 / 3)
    top, *rest = result.prompts
    assert (top["index"], top["ids"]) == (1, [[2], [2]])
    assert top["tv"] == pytest.approx(0.8, abs=truth.hoeffding(top["sequences"]))
    assert [prompt["tv"] for prompt in rest] == [0, 0]
    assert sum(prompt["sequences"] for prompt in result.prompts) == result.sequences


def test_exact_prunes_and_refuses_a_tree_that_is_too_large():
    pair = tiny.chains(truth.THREE)
    result = compare(*pair, length=5, stop=[2], estimator="exact")
    assert result.tv == pytest.approx(truth.chain_distance(*truth.THREE, 5, stop=(2,)))
    assert compare(*pair, length=200, top_k=1, estimator="exact").sequences == 200
    with pytest.raises(InputError, match="max_sequences=1000"):
        compare(*pair, length=30, estimator="exact", max_sequences=1000)


def test_the_interval_holds_the_controlled_mean_after_a_run_of_plain_zeros():
    """P = (½, ½, 0) and Q = (½, 0, ½): Z is 0 or 1, and every controlled value is ½."""
    z = np.array([0.0] * 40 + [0, 1] * 200)
    values = np.column_stack([z, np.full(len(z), 0.5)])
    trajectory = Interval(ConfidenceSequence(0.05, 0.05, [0, 0], [1, 2]), 0.05).add(values, values)
    assert (trajectory.point == 0.5).all()
    assert ((trajectory.low <= 0.5) & (trajectory.high >= 0.5)).all()
    assert trajectory.tight.any()


def test_no_figure_claims_an_error_of_zero_where_a_rare_prefix_went_unseen():
    rest = [[1, 0, 0], [1, 0, 0]]
    a, b = (Markov([0.99, 0, 0.01], [*rest, last]) for last in ([0.9, 0.1, 0], [0.1, 0.9, 0]))
    kl = 0.01 * 0.8 * math.log(9)
    results = [compare(a, b, length=2, epsilon=0.05, seed=seed) for seed in range(10)]
    assert any(r.token_figures["kl_reference_candidate"]["max"] == 0 for r in results)
    for result in results:
        figure = result.token_figures["kl_reference_candidate"]["sequence"]
        assert abs(figure["value"] - kl) < 5 * figure["error"]
        assert result.prompts[0]["error"] > 0
        assert not re.search(r"± 0(\.0*)?\s", str(result))


def test_the_lower_bound_follows_a_distance_far_under_epsilon():
    a, b = Tilted(0.3), Tilted(0.3006)
    distance, result = tilted_distance(a, b, 32), compare(a, b)
    assert distance == pytest.approx(0.003, abs=1e-4)
    assert 0.002 <= result.low <= distance


@pytest.mark.parametrize("prompts", [5, 70])
def test_offsets_have_mean_zero_over_prompts_and_stay_in_their_stated_range(prompts):
    rng = np.random.default_rng(0)
    past, picked = rng.random((30, 2)), rng.integers(4, size=30)
    outcomes = [
        Offsets(prompts, 2).extend(np.vstack([past, [0, 0]]), [*picked, i]) for i in range(prompts)
    ]
    values, under = np.array(outcomes)[:, :, -1].transpose(1, 0, 2)
    np.testing.assert_allclose(values.mean(0), 0, atol=1e-12)
    np.testing.assert_allclose(under, np.tile(-values.min(0), (prompts, 1)), atol=1e-12)
    assert under[0, 2] > 0


def test_uneven_prompts_need_less_than_half_the_sequences(monkeypatch):
    shifts = 0.9 * np.linspace(0, 1, 20) ** 2
    a, b = (
        Markov(np.eye(20)[0], [[0.95 - x, 0.05 + x, *[0] * 18] for x in moved])
        for moved in (0 * shifts, shifts)
    )
    work = {"prompts": [[i] for i in range(20)], "length": 1} | SURE
    result = compare(a, b, **work)
    monkeypatch.setattr("arcompare.estimators.confidence.interval.MOST_PROMPTS", 0)
    assert result.sequences < compare(a, b, **work).sequences / 2
    assert truth.covers(result, shifts.mean())


def test_control_variates_save_sequences_near_a_distance_of_1_too():
    """Coins that add a little at every token, as a student's differences do."""
    pair = [Markov([1 - heads, heads], [[1 - heads, heads]] * 2) for heads in (0.35, 0.65)]
    found = compare(*pair, length=32).constants
    assert found["controlled_variance"] < found["variance"] / 10
