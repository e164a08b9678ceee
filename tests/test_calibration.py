"""A small seeded calibration."""

import pytest

from arcompare.estimators.confidence.betting import ConfidenceSequence
from benchmarks import calibrate


@pytest.mark.real
@pytest.mark.parametrize(("estimator", "case", "runs"), calibrate.plan(20, 4))
def test_intervals_miss_no_more_than_delta_allows(estimator, case, runs):
    row = calibrate.calibrate(estimator, case, runs)
    assert row.misses <= row.allowed


def test_calibration_catches_an_overconfident_estimator(monkeypatch):
    start = ConfidenceSequence.__init__

    def overconfident(self, *arguments, **options):
        start(self, *arguments, **options)
        self.rising.target = self.falling.target = 0.1

    monkeypatch.setattr(ConfidenceSequence, "__init__", overconfident)
    assert "misses too often" in calibrate.faults([calibrate.calibrate("ratio", "top-k", 60)])[0]
