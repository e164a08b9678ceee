"""What is measured, logged and left behind, and when training stops."""

import copy
import csv
import logging
import math
import signal
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from transformers import Trainer, TrainerCallback

import arcompare
from arcompare.training.looks import share_of_delta
from tests import tiny, truth
from tests.training.common import (
    LENGTH,
    PROMPTS,
    AtStep,
    assert_same_weights,
    drift,
    exact_distance,
    figures,
    model,
    steps,
    train,
    trainer,
)

no_files = pytest.mark.usefixtures("no_files")


class Listener(TrainerCallback):
    """Hears what TensorBoard's callback would, and keeps the model of each step."""

    def __init__(self):
        self.entries, self.models = {}, {}

    def on_step_end(self, args, state, control, model, **_):
        self.models[state.global_step] = copy.deepcopy(model)

    def on_log(self, args, state, control, logs, **_):
        if "drift/tv" in logs:
            self.entries[state.global_step] = logs


def test_each_look_holds_the_exact_distance_and_is_logged_and_saved(tmp_path, capsys):
    callback = drift(delta=1e-6, epsilon=0.05, sequences=1000)
    made = train(tmp_path, [listener := Listener(), callback], learning_rate=0.05)
    assert steps(callback) == [*listener.entries] == [2, 4, 6]
    assert sum(look["delta"] for look in callback.history) == pytest.approx(1e-6)
    assert callback.result.delta == callback.history[-1]["delta"]
    for look in callback.history:
        assert look["low"] <= exact_distance(model(), listener.models[look["step"]]) <= look["high"]
        assert look["high"] - look["low"] <= 0.1 + 1e-9
        entry = listener.entries[look["step"]]
        assert all(isinstance(value, int | float) for value in entry.values())
        assert entry | {"step": look["step"]} in made.state.log_history
        for key in ("tv", "low", "high", "half_life", "half_life_low", "half_life_high", "kl"):
            assert entry.get(f"drift/{key}") == look[key]
    assert callback.history[-1]["half_life"] < LENGTH
    assert "train_loss" in made.state.log_history[-1]  # where callers look for it

    assert callback.table() in capsys.readouterr().out
    assert "together at 99.9999% confidence" in callback.table()
    with (tmp_path / "drift.csv").open() as file:
        saved = [(int(row["step"]), float(row["tv"])) for row in csv.DictReader(file)]
    assert saved == [(look["step"], look["tv"]) for look in callback.history]
    assert imread(tmp_path / "drift.png").std() > 0
    assert callback.plot().axes[0].lines[0].get_xydata().tolist() == list(map(list, saved))


@given(st.sets(st.integers(0, 50), min_size=1))
def test_any_schedule_spends_at_most_delta(looked_at):
    order = sorted(looked_at)
    shares = [share_of_delta(x, before, 50) for before, x in zip([-1, *order], order, strict=False)]
    assert min(shares) > 0
    assert sum(shares) == pytest.approx((order[-1] + 1) / 51)


@no_files
def test_a_path_a_recording_and_the_start_give_the_same_looks(tmp_path):
    start = tiny.save(model(), tmp_path / "start")
    recording = arcompare.record(start, tmp_path / "rec", prompts=PROMPTS, length=LENGTH)
    own, by_path = drift(every=3), drift(start, every=3, name="path")
    recorded = arcompare.DriftCallback(recording, every=3, epsilon=0.1, name="recorded")
    made = train(tmp_path / "out", [own, by_path, recorded])
    assert steps(own) == [3, 6]
    assert figures(own) == figures(by_path) == figures(recorded)
    assert recorded.recording == recording
    assert {"drift/tv", "path/tv", "recorded/tv"} <= set().union(*made.state.log_history)


@no_files
def test_the_gate_stops_at_the_first_look_that_is_surely_past_it(tmp_path, caplog):
    slowly = {"max_steps": 8, "learning_rate": 0.003}
    train(tmp_path, [free := drift(every=1), listener := Listener()], **slowly)
    first = next(look["step"] for look in free.history if look["low"] > 0.25)
    assert 1 < first < 8

    made = train(tmp_path, [gated := drift(every=1, max_tv=0.25)], **slowly)
    assert made.state.global_step == first
    assert [look["low"] for look in gated.history] == [x["low"] for x in free.history[:first]]
    assert [look["gate"] for look in gated.history].index("failed") == first - 1
    assert f"training stops at step {first}" in caplog.text
    assert_same_weights(made.model, listener.models[first])


@no_files
def test_a_behaviour_is_logged_and_its_gate_stops_at_an_evaluation(tmp_path):
    """No row of the data stops, so the model unlearns that."""
    stops = {"stops": lambda text: len(text.split()) < LENGTH}
    callback = drift(every=None, behaviours=stops, max_shift=0.01, texts=["a b c a"])
    net = model()
    with torch.no_grad():
        net.transformer.ln_f.bias += 2 * net.lm_head.weight[1]
    made = train(tmp_path, [callback], net, eval_strategy="epoch", max_steps=40, learning_rate=0.05)
    (entry,) = (x for x in made.state.log_history if "drift/tv" in x)
    assert made.state.global_step == entry["step"] == 4
    assert entry["drift/shift_stops_high"] < -0.01
    assert entry["drift/text_kl"] > 0
    assert "stops shift" in callback.table()


@no_files
def test_with_no_schedule_it_looks_ten_times_and_never_outside_training(tmp_path):
    made = trainer(tmp_path, [callback := drift(every=None, epsilon=0.3)], max_steps=20)
    made.evaluate()
    made.train()
    made.evaluate()
    assert steps(callback) == [*range(2, 21, 2)]


@no_files
def test_a_stop_by_another_callback_gets_a_last_look(tmp_path):
    stop = AtStep(3, lambda control, _: setattr(control, "should_training_stop", True))
    train(tmp_path, [callback := drift(), stop])
    assert steps(callback) == [2, 3]


@no_files
def test_a_subclass_keeps_its_own_running_means(tmp_path):
    class Flushing(Trainer):
        def log(self, logs, start_time=None):
            super().log(logs | {"flushed": 1}, start_time)

    history = train(tmp_path, [drift()], kind=Flushing, max_steps=2).state.log_history
    assert ["flushed" in entry for entry in history] == [True, False, True, True]


@no_files
@pytest.mark.parametrize(("max_tv", "last_step"), [(None, 6), (0.99, 2)])
def test_a_failed_look_ends_training_only_if_there_is_a_gate(max_tv, last_step, tmp_path, caplog):
    spoil = AtStep(2, lambda _, net: net.lm_head.weight.data.fill_(math.nan))
    made = train(tmp_path, [spoil, callback := drift(every=1, max_tv=max_tv)])
    assert made.state.global_step == last_step
    assert steps(callback) == [1]
    assert "no drift at step 2: the candidate gave NaN" in caplog.text


@no_files
def test_a_short_recording_is_said_once(tmp_path, caplog):
    train(tmp_path, [callback := drift(sequences=10)])
    assert [look["sequences"] for look in callback.history] == [10] * 3
    assert caplog.text.count("ran out") == caplog.text.count("record more with `sequences`") == 1


def signalling(number):
    """A model that sends the signal from within the next batch that the callback runs."""
    net, armed = model(), []

    def send(layer, inputs):
        if armed and not layer.training and len(inputs[0]) > 4:
            signal.raise_signal(armed.pop())

    net.transformer.wte.register_forward_pre_hook(send)
    return net, lambda *_: armed.append(number)


@no_files
@pytest.mark.parametrize("recording", [True, False])
def test_ctrl_c_reaches_the_caller(recording, tmp_path):
    net, arm = signalling(signal.SIGINT)
    made = trainer(tmp_path, [AtStep(2, arm), drift()], net)
    if recording:
        arm()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            made.train()
    finally:
        signal.signal(signal.SIGINT, before)
    assert made.state.global_step == (0 if recording else 2)


@no_files
def test_sigterm_reaches_the_callers_handler_and_training_goes_on(tmp_path):
    net, arm = signalling(signal.SIGTERM)
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        arm()
        train(tmp_path, [AtStep(2, arm), callback := drift()], net)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [signal.SIGTERM] * 2
    assert steps(callback) == [4, 6]
    assert callback.result.converged


def test_importing_the_package_does_not_import_the_trainer():
    script = "import sys, arcompare; assert not {'torch', 'transformers'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@no_files
def test_a_look_does_not_make_transformers_repeat_its_warnings(tmp_path, monkeypatch):
    heard, library = [], logging.getLogger("transformers.some_model")
    monkeypatch.setattr(library, "warning", heard.append)
    warn = [AtStep(step, lambda *_: library.warning_once(str(tmp_path))) for step in (1, 3)]
    train(tmp_path, [*warn, drift()], max_steps=3)
    assert heard == [str(tmp_path)]


@no_files
def test_each_group_is_logged_and_its_gate_stops_training(tmp_path):
    prompts = [{"prompt": text, "kind": f"kind {i}"} for i, text in enumerate(PROMPTS)]
    grouped = {"prompts": prompts, "group_field": "kind", "group_epsilon": 0.1}
    callback, listener = drift(**grouped, max_group_tv=0.02, every=2), Listener()
    train(tmp_path, [callback, listener])
    step, entry = max(listener.entries.items())
    assert (callback.result.gate, step < 6) == ("failed", True)
    for i, ids in enumerate(([0, 3, 4], [0, 5])):
        name = f"drift/group_kind {i}"
        true = truth.lm_distance(model().eval(), listener.models[step].eval(), [ids], LENGTH)
        assert entry[f"{name}_low"] <= true <= entry[f"{name}_high"]
    assert "in kind 1" in callback.table()
    assert "kind 0" in [x.get_text() for x in callback.plot().axes[0].get_legend().get_texts()]
