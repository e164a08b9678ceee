import numpy as np
import pytest

from arcompare import compare
from arcompare.estimators.curve import half_life
from tests import truth
from tests.support.closed_forms import Tilted, tilted_distance


def test_the_half_life_and_its_ends_are_read_off_straight_lines():
    points = [(0.2, 0.1, 0.3), (0.6, 0.52, 0.7), (0.6, 0.45, 0.7), (0.8, 0.65, 0.9)]
    assert half_life(points) == pytest.approx((1.75, 1.5, 3.25))
    assert half_life([(1, 1, 1)]) == (0.5, 0.5, 0.5)
    assert half_life([(0.1, 0, 0.2), (0.4, 0.3, 0.6)]) == (None, pytest.approx(1.75), None)
    assert half_life([(0.1, 0, 0.2), (0.2, 0.1, 0.3)]) == (None, 2, None)


def test_a_long_curve_and_its_half_life_cover_the_closed_form():
    """The flips of two chains that flip with probability 0.3 and 0.5."""
    a, b = Tilted(0.3), Tilted(0.5)
    true = [tilted_distance(a, b, t) for t in range(1, 211)]
    result = compare(a, b, length=210, delta=truth.FALSE_ALARM / 210, epsilon=0.1)
    for point, distance in zip(result.curve, true, strict=True):
        assert point["low"] <= distance <= point["high"]
    assert (np.diff([point["tv"] for point in result.curve]) >= 0).all()
    life = result.half_life
    assert life["low"] <= np.interp(0.5, true, range(1, 211)) <= life["high"]


def test_the_half_life_sets_apart_the_bundled_models():
    names = ("tuned", "student-early", "student")
    lives = [compare("bundled:base", f"bundled:{x}", length=12).half_life for x in names]
    assert lives[0]["high"] < lives[1]["low"] <= lives[1]["high"] < lives[2]["low"]
