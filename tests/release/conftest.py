import pytest
import yaml
from accelerate.state import AcceleratorState


@pytest.fixture(autouse=True)
def fresh_accelerate():
    """It keeps one Trainer's state for the next."""
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.fixture
def shown(cli):
    def settings(*arguments):
        code, out, err = cli("--cfg", *arguments)
        assert code == 0, err
        return yaml.safe_load(out)

    return settings
