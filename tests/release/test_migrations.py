import numpy as np
import pytest

from arcompare.estimators.ratio.one_sided import OneSidedDraws
from arcompare.estimators.ratio.two_sided import Stepped
from arcompare.execution.journal import Journal
from arcompare.old_formats.journals import upgraded
from tests.release.frozen import STORED


@pytest.mark.parametrize(
    ("name", "stage", "record"),
    [("tokens", "ratio", Stepped), ("from-recording", "one side", OneSidedDraws)],
)
def test_the_values_of_format_2_come_to_the_columns_that_todays_draws_have(name, stage, record):
    draws = record(**upgraded(Journal(STORED / name / "journal.bin"), 5).stages[stage][0])
    ((lower, upper),) = draws.by_length([draws.tokens.shape[1]])
    np.testing.assert_allclose(draws.lower, lower, atol=1e-5)
    np.testing.assert_allclose(draws.upper, upper, atol=1e-5)
    assert (upper.shape[1], draws.upper.std(1).max() > 0.01) == (len(draws.ranges.most), True)
