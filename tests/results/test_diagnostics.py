import copy

import numpy as np
import pytest
import torch

from arcompare import Markov, compare
from tests import tiny, truth


@pytest.mark.parametrize(("bias", "way"), [(1.0, "more"), (-1.0, "less")])
def test_a_planted_bias_comes_first_with_its_true_probabilities(bias, way):
    a = tiny.model("llama", 0)
    b = copy.deepcopy(a)
    b.lm_head.bias = torch.nn.Parameter(bias * torch.eye(8)[4])
    first = compare(tiny.side(a), b, prompt="a", length=4, epsilon=0.1).token_changes[way][0]
    assert (first["id"], first["token"].strip()) == (4, "b")
    odds = [first[side] / (1 - first[side]) for side in ("reference", "candidate")]
    assert odds[1] / odds[0] == pytest.approx(np.exp(bias), rel=1e-4)


def test_a_context_is_the_place_where_the_token_moved():
    table = np.full((3, 3), 1 / 3)
    changed = Markov(table[0], [*table[:2], [0.9, 0.05, 0.05]])
    first = compare(Markov(table[0], table), changed, length=130, epsilon=0.2).token_changes
    assert first["more"][0]["context"].endswith("2 ")
    assert (first["more"][0]["id"], first["more"][0]["candidate"]) == (0, pytest.approx(0.9))


def test_equal_models_have_no_changes():
    result = compare(*tiny.chains(truth.CHAINS["equal"]), length=3, epsilon=0.2)
    assert result.token_changes == {"more": [], "less": []}
