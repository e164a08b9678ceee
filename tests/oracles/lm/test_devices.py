"""Every estimator on pretend GPUs, against the same run on the CPU."""

from functools import cache

import pytest
import torch
from accelerate.utils import send_to_device

from arcompare import compare, record
from arcompare.estimators.ratio import control
from arcompare.execution import local
from arcompare.oracles import walk
from arcompare.oracles.lm.model import CausalLM
from tests import tiny
from tests.pretend_devices import PretendDevices, on
from tests.support import toy_texts as toy

BRIEF = {"prompts": ["a", "b c a"], "length": 2, "max_sequences": 12}
FIXED_COUNT = {"prompt": "a", "length": 1, "epsilon": 0.9, "delta": 0.9}
REORDERED = [*tiny.WORDS[:3], "extra", *tiny.WORDS[:2:-1]]


@pytest.fixture(autouse=True)
def roomy_gpus(monkeypatch):
    monkeypatch.setattr(local, "spare_on_gpu", lambda device, share: 2**30)


def llamas(widths=(8, 8)):
    return [tiny.model("llama", i, width, num_hidden_layers=1) for i, width in enumerate(widths)]


def plainly(models, **settings):
    result = compare(*map(tiny.side, models), **settings)
    return [result.tv, result.low, result.high, len(result.notices), result.rounding_floor]


def renumbered(models, _):
    words = tiny.tokenizer(REORDERED)
    words.add_tokens(["extra"])
    result = compare(tiny.side(models[0]), tiny.side(models[1], words), **BRIEF, top_k=5, top_p=0.9)
    return [result.tv, result.token_figures["top1_agreement"]["value"]]


def in_bytes(models, _):
    sides = map(tiny.side, models, map(toy.tokenizer, (toy.BYTE_LEVEL, toy.PIECES)))
    return [compare(*sides, length=3, max_sequences=8).tv]


def held_out(models, _):
    figures = compare(*map(tiny.side, models), **BRIEF, texts=["a b c a", "c b"]).text_figures
    return [figures["kl_reference_candidate"]["max"], figures["candidate_perplexity"]["value"]]


def recorded(models, folder):
    work = {"prompts": BRIEF["prompts"], "length": 2, "texts": ["a b c a"]}
    path = record(tiny.side(models[0]), folder, **work, sequences=12)
    result = compare(path, tiny.side(models[1]), **work)
    return [result.tv, result.text_figures["kl_reference_candidate"]["max"]]


def estimator(name, **settings):
    return lambda models, _: plainly(models, estimator=name, **settings)


# name: (the models, what is measured of them)
RUNS = {
    "ratio": (llamas, estimator("ratio", **BRIEF)),
    "sandwich": (llamas, estimator("sandwich", **BRIEF | {"max_sequences": 4})),
    "distestimate": (llamas, estimator("distestimate", **FIXED_COUNT)),
    "histogram": (llamas, estimator("histogram", **FIXED_COUNT)),
    "exact": (llamas, estimator("exact", **BRIEF | {"max_sequences": 100})),
    "other caches": (
        lambda: [tiny.model("bloom", 0), tiny.model("lfm2", 1)],
        estimator("ratio", **BRIEF),
    ),
    "renumbered": (lambda: llamas((8, 9)), renumbered),
    "bytes": (lambda: llamas((11, 11)), in_bytes),
    "held-out text": (llamas, held_out),
    "recording": (llamas, recorded),
}


@pytest.fixture(scope="module")
def on_the_cpu(tmp_path_factory):
    return cache(lambda run: RUNS[run][1](RUNS[run][0](), tmp_path_factory.mktemp("cpu")))


@pytest.mark.parametrize(
    ("run", "devices"),
    [(run, ("cuda:1", "cuda:0")) for run in RUNS]
    + [(run, ("mps", "cuda")) for run in ("ratio", "renumbered", "bytes", "recording")]
    + [("ratio", ("cpu", "cuda")), ("held-out text", ("cuda", "mps"))],
    ids=str,
)
def test_a_run_on_gpus_gives_what_it_gives_on_the_cpu(run, devices, on_the_cpu, tmp_path):
    build, measure = RUNS[run]
    models = list(map(on, devices, build()))
    with PretendDevices() as pretence:
        found = measure(models, tmp_path)
    assert found == pytest.approx(on_the_cpu(run), abs=1e-4)
    assert pretence.syncs > 0


def test_half_precision_on_a_gpu_has_a_rounding_floor():
    models = [on("cuda", model.bfloat16()) for model in llamas()]
    with PretendDevices():
        assert 0 < plainly(models, length=2, epsilon=0.3)[-1] < 0.05


@pytest.mark.parametrize(
    ("family", "path"), [("mistral", "shared"), ("gemma2", "shared"), ("bloom", "static")]
)
def test_a_model_over_two_gpus_keeps_its_path(family, path):
    """The probe hides a fault of placement behind a slower path, so the path is what shows it."""
    model = on("cuda:0", tiny.model(family, 0))
    layers = getattr(model.base_model, "layers", None) or model.base_model.h
    on("cuda:1", layers[-1]).register_forward_pre_hook(
        lambda _, *given: send_to_device(given, "cuda:1"), with_kwargs=True
    )
    layers[-1].register_forward_hook(lambda _, __, output: send_to_device(output, "cuda:0"))
    with PretendDevices():
        oracle = CausalLM(model, family)
    assert (oracle.path, oracle.notices) == (path, [])


def transfers_a_step():
    """The syncs and uploads that one more token costs a batch of `ratio`."""
    models, counts = [on("cuda", model) for model in llamas()], []
    for length in (2, 4):
        with PretendDevices() as pretence:
            plainly(models, **BRIEF | {"length": length}, stop="none", temperature=0.8, top_k=5)
        counts.append(torch.tensor([pretence.syncs, pretence.uploads]))
    return ((counts[1] - counts[0]) / 2).tolist()


def test_a_step_makes_the_host_wait_twice():
    assert transfers_a_step() == [2, 6]


def test_a_planted_sync_is_counted(monkeypatch):
    expected = control.expected
    monkeypatch.setattr(control, "expected", lambda p, *x: expected(p * bool(p.any()), *x))
    assert transfers_a_step()[0] == 3


@pytest.mark.parametrize(
    ("device", "owner", "name", "fault", "message"),
    [
        ("cuda", walk.Walk, "tensor", lambda _, x: torch.as_tensor(x), "expected one device"),
        ("cuda", walk, "new_table", lambda like, _: torch.from_numpy(like.numpy()), "to numpy"),
        ("mps", CausalLM, "normalise", lambda _, x: x.log_softmax(-1), "no float64"),
    ],
)
def test_a_planted_fault_is_caught(device, owner, name, fault, message, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    models = [on(device, model) for model in llamas()]
    with PretendDevices(), pytest.raises((RuntimeError, TypeError), match=message):
        plainly(models, **BRIEF)
