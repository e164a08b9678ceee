import pytest
from accelerate.state import AcceleratorState


@pytest.fixture(autouse=True)
def fresh_accelerate():
    """It keeps one Trainer's state for the next."""
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
