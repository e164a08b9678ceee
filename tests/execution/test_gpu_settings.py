"""What is decided about a GPU before anything runs on it."""

import re
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from arcompare import Markov, compare, record
from arcompare.checkpoints import model_cache
from arcompare.checkpoints.weights.placement import Placement
from arcompare.execution.local import LocalRunner, Share
from arcompare.oracles.pair import Pair
from arcompare.pairing.identity import identity_of
from arcompare.runs.comparison import plan_and_load
from arcompare.runs.workers import for_workers, load_on_worker
from arcompare.settings.checking import make_settings
from tests import tiny, truth
from tests.pretend_devices import PretendDevices, on

GB = 10**9


@pytest.fixture(scope="module")
def half(tmp_path_factory):
    return str(tiny.save(tiny.model("llama", 0).bfloat16(), tmp_path_factory.mktemp("half")))


@pytest.fixture
def gpu(monkeypatch):
    """Call it to add a GPU. It gives the devices asked of transformers, which loads on the CPU."""

    def on_cpu(placement):
        asked.append(placement.device)
        return {"device_map": "cpu"}

    def add():
        monkeypatch.setattr("torch.cuda.device_count", lambda: 1)
        monkeypatch.setattr("torch.cuda.mem_get_info", lambda _: (50 * GB, 80 * GB))
        monkeypatch.setattr("torch.cuda.memory_reserved", lambda _: 16 * GB)
        monkeypatch.setattr("torch.cuda.memory_allocated", lambda _: 10 * GB)
        return asked

    asked = []
    monkeypatch.setattr(Placement, "options", on_cpu)
    return add


def test_one_worker_with_a_gpu_runs_on_it(half, folders, gpu):
    settings = {"length": 2, "epsilon": 0.3, "gpus_per_worker": 1}
    assert "finds no GPU" in compare(half, folders[1], **settings).notices[0]
    asked = gpu()
    asked.clear()
    result = compare(half, folders[1], **settings)
    assert [torch.device(device).type for device in asked] == ["cuda", "cuda"]
    assert result.rounding_floor > 0
    assert not result.notices


@pytest.mark.parametrize(
    ("gpus", "device", "dtype"),
    [(1, "cpu", torch.float32), (1, "auto", torch.bfloat16), (0, "auto", torch.float32)],
)
def test_a_worker_with_a_gpu_takes_the_dtype_of_a_driver_without(half, gpu, gpus, device, dtype):
    sides = {"reference": {"path": half, "device": device}, "candidate": half}
    settings = make_settings(sides | {"workers": 2, "gpus_per_worker": gpus})
    plan, driver = plan_and_load(settings)
    gpu()
    theirs = for_workers(plan, driver)
    pair = load_on_worker(theirs, datetime.now(), identity_of(plan, driver, objects=False))
    assert pair.reference.network.model.dtype == driver.models[0].network.model.dtype == dtype


@pytest.mark.parametrize(("error", "code"), [(0, 0), (0.2, 3)])
def test_the_documented_check_fails_only_a_gpu_that_miscomputes(cli, gpu, monkeypatch, error, code):
    def load_there(source, config, side, name, placement, *more):
        model = load(source, config, side, name, placement._replace(device="cpu"), *more)
        if placement.device == "cuda":
            on("cuda", model).lm_head.register_forward_hook(lambda _, __, x: x * (1 + error))
        return model

    page, load = (
        (Path(__file__).parents[2] / "docs/reference/hardware.md").read_text(),
        model_cache.load_pretrained,
    )
    command = re.search(r"## Check your GPU.*?```sh\narcompare (.*?)\n", page, re.DOTALL)[1]
    gpu()
    monkeypatch.setattr(model_cache, "load_pretrained", load_there)
    monkeypatch.setattr("arcompare.execution.local.spare_on_gpu", lambda *_: GB)
    with PretendDevices() as pretence:
        found, _, said = cli(*command.split(), "length=1")
    assert found == code, said
    assert pretence.uploads


def test_a_recording_or_a_net_is_not_moved_off_the_workers_gpus(half, tmp_path):
    recording = str(record(half, tmp_path, length=2, sequences=4))
    for reference, candidate in ((recording, half), ("bundled:made-a", "bundled:made-b")):
        values = {"reference": reference, "candidate": candidate, "workers": 2}
        settings = make_settings(values | {"gpus_per_worker": 1})
        plan, driver = plan_and_load(settings)
        assert for_workers(plan, driver).reference == settings.reference


@pytest.mark.parametrize(("share", "spare"), [(1, 56 * GB), (0.5, 30 * GB)])
def test_a_batch_takes_four_fifths_of_a_workers_part_of_the_gpu(gpu, share, spare):
    gpu()
    chains = tiny.chains(truth.THREE)
    for chain in chains:
        vars(chain).update(device=torch.device("cuda:0"), row_bytes=lambda tokens: GB // 20)
    pair = Pair(*chains, 4, [((), ())], frozenset(), 0)
    capacity = LocalRunner(pair, None, None, Share(gpu=share)).capacity
    assert capacity == 0.8 * spare // (GB // 10)


@pytest.mark.parametrize(
    "message",
    [
        "Invalid buffer size: 15.40 GB",
        "MPS backend out of memory (MPS allocated: 17.5 GB)",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    ],
)
def test_the_batch_halves_however_a_device_says_that_it_is_full(message):
    class Small(Markov):
        def start(self, prefixes, rows, steps):
            if rows > 5:
                seen.refusals += 1
                raise RuntimeError(message)
            return super().start(prefixes, rows, steps)

    seen, (first, second) = SimpleNamespace(refusals=0), tiny.chains(truth.THREE)
    small, plain = (
        compare(x, second, length=3, epsilon=0.2, batch_size=8)
        for x in (Small(*truth.THREE[0]), first)
    )
    assert seen.refusals
    assert (small.tv, small.sequences) == (pytest.approx(plain.tv), plain.sequences)
