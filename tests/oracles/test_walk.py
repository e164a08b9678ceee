"""What is drawn, what is scored and what the control variates expect is one distribution."""

import math

import numpy as np
import pytest
import torch

from arcompare import InputError, compare
from arcompare.estimators.ratio import two_sided
from arcompare.execution.local import LocalRunner, Stage
from arcompare.oracles.pair import Pair
from tests import truth
from tests.support.closed_forms import Tilted, tilted_distance


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("size", [2, 250_000])
def test_scores_are_those_of_the_row_divided_by_its_sum(size, dtype):
    model = Tilted(0.3, size, excess=1e-3, dtype=dtype)
    scores = model.score([()] * 2, np.array([[0], [size - 1]]))[:, 0]
    np.testing.assert_allclose(scores, model.row.double().log_softmax(0)[[0, -1]], atol=2e-7)


def test_controlled_values_have_no_bias_on_a_long_output():
    """Equal models, so every value must be 0, whatever their rows sum to."""
    pair = Pair(Tilted(0.01, excess=9e-5), Tilted(0.01, excess=-2e-5), 512)
    draws = LocalRunner(pair, None, None).run(Stage(two_sided.task(pair, 1), 0), range(4))
    assert np.abs([draws.lower.max(), draws.upper.max(), draws.kl.max()]).max() < 1e-5


@pytest.mark.real
def test_a_long_run_on_rounded_rows_covers_the_closed_form():
    a, b = Tilted(1e-6, excess=9e-5), Tilted(0.25 / 512, excess=9e-5)
    result = compare(a, b, length=512, delta=truth.FALSE_ALARM, epsilon=0.04)
    assert truth.covers(result, tilted_distance(a, b, 512))


def test_the_closed_form_agrees_with_enumeration():
    a, b = Tilted(0.2, 4), Tilted(0.45, 4)
    chains = [([*row], [row] * 4) for row in ([0.4, 0.4, 0.1, 0.1], [0.275] * 2 + [0.225] * 2)]
    assert tilted_distance(a, b, 3) == pytest.approx(truth.chain_distance(*chains, 3))


@pytest.mark.parametrize("estimator", ["ratio", "exact", "sandwich"])
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_rows_that_are_no_distribution_are_refused(value, estimator):
    broken = Tilted(0.5)
    broken.row[:] = value
    side = {"path": broken, "access": "samples" if estimator == "sandwich" else "auto"}
    with pytest.raises(InputError, match="NaN or infinite"):
        compare(Tilted(0.5), side, length=2, estimator=estimator)
