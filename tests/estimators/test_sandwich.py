import itertools
import shutil
from collections import Counter
from functools import cache

import numpy as np
import pytest
from scipy import stats

from arcompare import InputError, Markov, compare, from_sampler
from arcompare.estimators import sandwich
from arcompare.execution.local import LocalRunner, Stage
from arcompare.oracles.pair import Pair
from tests import tiny, truth
from tests.release.oracles import BEGUN_IN_PYTHON
from tests.release.test_stored import STORED
from tests.support.sandwich_cost import GAPS, PAPER, sandwich_draws


def draws_of(chains, n, r, count):
    pair = Pair(*tiny.samplers(chains), n)
    return LocalRunner(pair, 1000, None).run(Stage(sandwich._task(pair, r), 0), range(count))


def one_set(p, size):
    """Each count and last draw of a set, with its chance."""
    return [
        (before + last, last, stats.binom.pmf(before, size - 1, p) * (p if last else 1 - p))
        for before in range(size)
        for last in (0, 1)
    ]


@cache
def one_position(p, r, own):
    """Every outcome of the scouts and both sets: the estimates [outcomes, 5], and the chances."""
    scouts, merged = sandwich.count_scouts(r), Counter()
    for hits in range(scouts + 1):
        found = from_sampler(lambda prefix, count, rng, hits=hits: np.arange(count) < hits, 2)
        allotment = sandwich.send_scouts(found, [((), 1)], None, r)
        for both in itertools.product(one_set(p, allotment.sizes[0]), repeat=2):
            counts, last, chances = np.transpose(both)[:, :, None, None]
            estimates = sandwich.log_estimates(sandwich.Sets(counts, last), allotment, own)
            merged[tuple(estimates[:, 0])] += chances.prod() * stats.binom.pmf(hits, scouts, p)
    possible = +merged
    return np.array(list(possible)), np.array(list(possible.values()))


def outcomes(probs, r, own):
    """The same along a sequence, whose positions are independent."""
    logs, chances = np.zeros((1, 5)), np.ones(1)
    for p in probs:
        more, chance = one_position(p, r, own)
        logs, chances = (logs[:, None] + more).reshape(-1, 5), np.outer(chances, chance).ravel()
    return logs.T, chances


def expectations(pair, n, r, reference_scores):
    total = np.zeros(2)
    for side, chain in enumerate(pair):
        for x, mass in truth.chain_sequences(chain, n).items():
            if not mass:
                continue
            probs = [[c[0][x[0]], *(c[1][u][v] for u, v in itertools.pairwise(x))] for c in pair]
            (log_p, a), (log_q, b) = (outcomes(probs[own], r, own == side) for own in (0, 1))
            if reference_scores:
                with np.errstate(divide="ignore"):
                    log_p, a = np.full((5, 1), np.log(probs[0]).sum()), np.ones(1)
            total += mass / 2 * a @ np.array(sandwich.bracket(log_p[..., None], log_q[:, None])) @ b
    return total


@pytest.mark.parametrize("reference_scores", [False, True])
@pytest.mark.parametrize(("n", "r"), [(1, 1), (1, 4), (2, 1), (2, 2)])
@pytest.mark.parametrize("case", truth.CHAINS)
def test_the_bounds_hold_in_expectation_by_enumeration(case, n, r, reference_scores):
    lower, upper = expectations(truth.CHAINS[case], n, r, reference_scores)
    assert lower - 1e-12 <= truth.chain_distance(*truth.CHAINS[case], n) <= upper + 1e-12


@pytest.mark.parametrize("r", [2, 4, 8])
def test_sizes_that_depend_on_the_token_leave_no_bias(r):
    """Against a sure token that scores, every sign is right, so L has the distance as its mean."""
    pair = ([1, 0], np.eye(2)), ([0.7, 0.3], np.eye(2))
    total = 0
    for side, token, mass in (0, 0, 1), (1, 0, 0.7), (1, 1, 0.3):
        log_q, chances = outcomes([pair[1][0][token]], r, own=side == 1)
        log_p = np.full((5, 1), -np.inf if token else 0.0)
        log_q[:2] = -1  # the signs are given
        total += mass / 2 * sandwich.bracket(log_p, log_q)[0] @ chances
    assert total == pytest.approx(0.3, abs=1e-12)


def test_a_new_deal_has_the_law_of_fresh_sets():
    rng, count, size, p = np.random.default_rng(0), 200_000, 3, 0.3
    hits = rng.random((2, 1, count, size)) < p
    drawn = sandwich.Sets(hits.sum(-1), hits[..., -1])
    counts, last = (x[:, 1] for x in sandwich.redeal(drawn, np.full(count, size), 1, rng))
    assert (counts.sum(0) == drawn.counts.sum((0, 1))).all()
    assert (counts != drawn.counts[:, 0]).any()
    for (a, last_a, chance_a), (b, last_b, chance_b) in itertools.product(*[one_set(p, size)] * 2):
        share = (((a, b) == counts.T) & ((last_a, last_b) == last.T)).all(1).mean()
        assert share == pytest.approx(chance_a * chance_b, abs=truth.hoeffding(count))


@pytest.mark.real
def test_real_draws_have_the_enumerated_expectations():
    chains, draws = truth.CHAINS["far"], 6000
    batch = draws_of(chains, 2, 2, draws)
    expected = expectations(chains, 2, 2, False)
    assert batch.lower.mean() == pytest.approx(expected[0], abs=truth.hoeffding(draws, 2))
    assert batch.upper.mean() == pytest.approx(expected[1], abs=truth.hoeffding(draws))


@pytest.mark.parametrize("case", truth.CHAINS)
@pytest.mark.real
def test_coverage_over_many_seeds(case):
    pair, runs = tiny.samplers(truth.CHAINS[case]), 30
    expected = truth.chain_distance(*truth.CHAINS[case], 4)
    results = [compare(*pair, length=4, epsilon=0.2, delta=0.01, seed=s) for s in range(runs)]
    assert all(result.converged and result.estimator == "sandwich" for result in results)
    assert sum(not truth.covers(r, expected) for r in results) <= truth.most_misses(runs, 0.01)


def counted(chain, made):
    def draw(prefix, count, rng):
        made.append(count)
        return chain.draw(prefix, count, rng)

    return from_sampler(draw, chain.alphabet_size)


@pytest.mark.parametrize("budget", [10**9, 20_000])
def test_queries_counts_every_draw_and_stays_within_budget(budget, tmp_path):
    made = []
    pair = [counted(chain, made) for chain in tiny.chains(truth.THREE)]
    output = tmp_path if budget > 20_000 else None
    result = compare(
        *pair, length=6, epsilon=0.2, max_queries=budget, output=output, delta=truth.FALSE_ALARM
    )
    assert result.queries == sum(made) <= budget
    assert result.stopped == ("converged" if output else "max_queries")
    assert truth.covers(result, truth.chain_distance(*truth.THREE, 6))


@pytest.mark.real
def test_a_side_that_scores_is_not_asked_for_counts():
    made = []
    reference, candidate = tiny.chains(truth.THREE)
    result = compare(reference, counted(candidate, made), length=6, delta=truth.FALSE_ALARM)
    assert truth.covers(result, truth.chain_distance(*truth.THREE, 6))
    assert 0 < result.queries - sum(made) <= 6 * result.sequences


@pytest.mark.real
def test_certain_positions_get_fewer_draws_and_rare_tokens_still_count():
    def cost(stay):
        chain = [0.5, 0.5], [[stay, 1 - stay], [1 - stay, stay]]
        return draws_of([chain, chain], 35, 256, 10).queries.mean()

    assert cost(1) < cost(0.5) / 4
    assert cost(0.98) < cost(0.5) / 2
    pair = ([1, 0], np.eye(2)), ([0.98, 0.02], [[0.98, 0.02], [0, 1]])
    result = compare(*tiny.samplers(pair), length=12, epsilon=0.05, delta=truth.FALSE_ALARM)
    assert truth.covers(result, 1 - 0.98**12)


def test_r_grows_while_the_gap_is_too_wide():
    result = compare(*tiny.samplers(truth.CHAINS["close"]), length=10, delta=truth.FALSE_ALARM)
    assert result.converged
    assert result.constants["r"] > sandwich.FIRST_R
    assert truth.covers(result, truth.chain_distance(*truth.CHAINS["close"], 10))


def test_a_limit_on_sequences_does_not_hold_r_back():
    pair = tiny.samplers(truth.CHAINS["close"])
    whole = compare(*pair, length=35)
    begun = compare(*pair, length=35, max_sequences=30)
    assert begun.constants["r"] > sandwich.FIRST_R
    assert begun.history == whole.history[: len(begun.history)]


def test_35_bits_take_under_1e5_draws_at_the_papers_accuracy():
    assert np.median(sandwich_draws(35, GAPS["close"], 15, **PAPER)) < 1e5


def test_a_run_begun_on_pilots_ends_as_its_release_would_have_ended_it(tmp_path):
    pair, settings = BEGUN_IN_PYTHON["sampler"]
    result = compare(*pair, **settings, output=shutil.copytree(STORED / "sampler", tmp_path / "o"))
    assert (result.sequences, result.queries) == (161, 32_931)
    assert (result.tv, result.low, result.high) == pytest.approx((0.240625, 0.04375, 0.440625))


def test_a_local_lm_can_be_treated_as_a_sampler():
    a, b = tiny.model("llama", 0), tiny.model("llama", 1)
    settings = {"length": 2, "epsilon": 0.2, "delta": truth.FALSE_ALARM, "access": "samples"}
    result = compare(tiny.side(a), b, prompt="a", **settings)
    assert result.estimator == "sandwich"
    assert truth.covers(result, truth.lm_distance(a, b, [[0, 3]], 2))
    with pytest.raises(InputError, match="needs each side's scores"):
        compare(a, b, estimator="ratio", **settings)


def test_the_histogram_covers_and_is_refused_where_it_is_hopeless():
    pair = tiny.samplers(truth.THREE)
    result = compare(*pair, length=2, estimator="histogram", delta=truth.FALSE_ALARM)
    assert result.converged
    assert truth.covers(result, truth.chain_distance(*truth.THREE, 2))
    with pytest.raises(InputError, match="no epsilon fits"):
        compare(Markov(*truth.BASE), Markov(*truth.BASE), length=5000, estimator="histogram")
