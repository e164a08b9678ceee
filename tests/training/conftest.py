import pytest
from accelerate.state import AcceleratorState

from arcompare.training import looks


@pytest.fixture(autouse=True)
def fresh_accelerate(monkeypatch):
    """It keeps the precision of one Trainer for the next."""
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.fixture
def no_files(monkeypatch):
    """Drawing the plot would take most of a test's time."""
    monkeypatch.setattr(looks, "save", lambda *_: None)
