"""What every kind of side must answer. A new kind adds one entry to `EXAMPLES`."""

import re
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest

import arcompare
from arcompare import check_oracle, record
from arcompare.checkpoints import model_cache
from arcompare.oracles.one_sided import OneSided
from arcompare.oracles.protocols import Decoder, Scorer
from arcompare.pairing.identity import identity_of
from arcompare.runs.comparison import plan_and_load
from arcompare.runs.planning import make_plan
from arcompare.settings.checking import make_settings
from arcompare.sides.access import DECODERS, PROMPTABLE, SCORERS
from arcompare.sides.checkpoint import CheckpointSide
from arcompare.sides.file import FileSide
from arcompare.sides.kinds import KINDS
from arcompare.sides.oracle import OracleSide
from arcompare.sides.recording import RecordingSide
from arcompare.sides.server import EndpointSide, ServerSide
from tests import tiny, truth
from tests.fake_server import FakeServer
from tests.support import toy_chat, toy_files

NOW, DRAWS = datetime(2026, 1, 1), 150


class Example(NamedTuple):
    side: Any
    partner: Any
    first_token: list[float]  # its true distribution
    settings: dict[str, Any]


def of_a_tiny_lm(side, folders):
    law = truth.lm_sequences(tiny.model("llama", 1), [0, 3], 1)
    return Example(side, folders[0], list(law.values()), {"prompt": "a"})


def checkpoint(folders, tmp_path, stack):
    return of_a_tiny_lm(folders[1], folders)


def oracle(folders, tmp_path, stack):
    partner, own = tiny.chains(truth.THREE)
    return Example(own, partner, truth.THREE[1][0], {})


def recording(folders, tmp_path, stack):
    stored = record(folders[1], tmp_path / "recording", prompt="a", length=2, sequences=DRAWS)
    return of_a_tiny_lm(stored, folders)


def server(folders, tmp_path, stack):
    running = stack.enter_context(FakeServer(tiny.model("llama", 1)))
    return of_a_tiny_lm({"kind": "vllm", "url": running.url}, folders)


def endpoint(folders, tmp_path, stack):
    ours, theirs = toy_chat.chains()
    running = stack.enter_context(toy_chat.Chat(theirs))
    asked = {"prompt": "a", "chat": True}
    return Example(running.side, toy_chat.local(ours), theirs.table[2], asked)


def file(folders, tmp_path, stack):
    rows = toy_files.rows(toy_files.OTHER, "a" * DRAWS, 2)
    path = toy_files.write(tmp_path / "rows.jsonl", rows)
    return Example(path, toy_files.local(), toy_files.OTHER.table[2], {})


EXAMPLES = {
    CheckpointSide: checkpoint,
    OracleSide: oracle,
    RecordingSide: recording,
    ServerSide: server,
    EndpointSide: endpoint,
    FileSide: file,
}


@pytest.fixture(params=KINDS, ids=lambda kind: kind.__name__)
def kind(request):
    return request.param


@pytest.fixture(params=[0, 1], ids=["reference", "candidate"])
def index(request):
    return request.param


@pytest.fixture
def example(kind, folders, tmp_path):
    with ExitStack() as stack:
        yield EXAMPLES[kind](folders, tmp_path, stack)


@pytest.fixture
def settings(example, index):
    sides = (example.side, example.partner)[:: -1 if index else 1]
    named = dict(zip(("reference", "candidate"), sides, strict=True))
    return make_settings(named | example.settings | {"length": 2})


def test_it_is_described_without_weights(kind, index, settings, monkeypatch):
    monkeypatch.setattr(model_cache, "load_pretrained", None)
    side = make_plan(settings, NOW).sides[index]
    assert type(side) is kind
    assert side.name(settings)
    assert side.context is None or side.context >= 2
    assert all(type(token) is int for token in side.checkpoint.stop)
    assert side.policy(settings).plain


def test_opened_it_gives_the_access_that_it_said_and_draws_truly(index, settings, example):
    loaded = make_plan(settings, NOW).load()
    side, model = loaded.sides[index], loaded.pair.oracles[index]
    assert (side.access in DECODERS) == isinstance(model, Decoder)
    assert (side.access in SCORERS) == isinstance(model, Scorer)
    assert (side.access in PROMPTABLE) != isinstance(model, OneSided)
    prompt, rng = loaded.pair.prompts[0][index], np.random.default_rng(0)
    if isinstance(model, OneSided):
        drawn = model.samples(range(DRAWS), rng.spawn(DRAWS)).tokens[:, 0]
    else:
        drawn = model.draw(prompt, DRAWS, rng)
        check_oracle(model, prompt, steps=1, draws=64)
    shares = np.bincount(drawn[drawn >= 0], minlength=len(example.first_token)) / DRAWS
    assert np.abs(shares - example.first_token).max() < truth.hoeffding(DRAWS)


def test_opened_twice_it_is_known_as_the_same(index, settings):
    first, second = (plan_and_load(settings) for _ in range(2))
    assert first[1].fingerprints[index]
    assert identity_of(*first) == identity_of(*second)


def test_nothing_outside_the_folder_asks_a_sides_kind():
    """But for the plan, which looks for a recording once."""
    names = "|".join(kind.__name__ for kind in KINDS)
    package = Path(arcompare.__file__).parent
    asking = [
        file.name
        for file in package.rglob("*.py")
        if file.parent.name not in ("sides", "settings")
        and re.search(
            rf"\b({names}|SERVERS|ENDPOINT|(side|own|reference)\.kind)\b", file.read_text()
        )
    ]
    assert asking == ["plan.py"]
