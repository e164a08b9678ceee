"""Every name, argument and field that the second release added. None of these cases may change."""

import csv
import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import arcompare
from tests.release import frozen, oracles
from tests.release.frozen import FIRST, MERGED, SECOND, SURE, covers
from tests.release.test_python import FIELDS

NEW_FIELDS = """half_life behaviours behaviour_epsilon max_shift token_changes text_figures unit
    bits_per_byte"""
LOGGED = "tv low high half_life_low kl text_kl sequences seconds"
LOGGED += " shift_stops shift_stops_low shift_stops_high"
CHAT = {"prompt": "a", "chat": True, "length": 2}


def test_every_name_is_exported():
    namespace = {}
    exec("from arcompare import *", namespace)
    assert {"DriftCallback", "record"} <= namespace.keys()


def test_a_result_can_be_built_from_its_fields_in_order():
    names = [*FIELDS.split(), *NEW_FIELDS.split()]
    made = arcompare.Result(*names)
    assert [getattr(made, name) for name in names] == names


def test_a_result_has_its_new_parts():
    result = arcompare.compare(
        FIRST,
        SECOND,
        length=2,
        epsilon=0.1,
        behaviours=["stops"],
        max_shift=0.9,
        texts=[{"body": "abcabbac"}],
        text_field="body",
        text_window=4,
        check_memory=False,
        unit="tokens",
    )
    rates = "reference candidate reference_low reference_high candidate_low candidate_high"
    for part, keys in [
        (result.half_life, "value low high"),
        (result.behaviours[0], f"name shift low high {rates}"),
        (result.token_changes["more"][0], "id token context reference candidate"),
        (result.token_changes["less"][0], "id token context reference candidate"),
        (result.token_figures, "lumped"),
        (result.text_figures, "kl_reference_candidate kl_candidate_reference lumped"),
        (result.text_figures, "top1_agreement acceptance_rate"),
        (result.text_figures, "reference_perplexity candidate_perplexity"),
    ]:
        assert set(keys.split()) <= part.keys()
    assert (result.behaviour_epsilon, result.max_shift, result.gate) == (0.1, 0.9, "passed")
    assert (result.unit, result.bits_per_byte) == ("tokens", None)


@pytest.mark.parametrize(("candidate", "unit"), [(MERGED, "auto"), (SECOND, "bytes")])
def test_texts_are_compared_in_bytes(candidate, unit):
    result = arcompare.compare(FIRST, candidate, length=2, unit=unit, epsilon=0.1, **SURE)
    expected = frozen.distance(FIRST, candidate, [(0,)], 2, frozen.law_of_text)
    assert result.unit == "bytes"
    assert covers(result.low, result.high, expected)
    for side in ("reference", "candidate"):
        assert {"value", "error"} <= result.bits_per_byte[side].keys()


def test_a_behaviour_is_a_pattern_a_function_or_a_bundled_one():
    given = {"text": "^a", "compiled": re.compile("^A", re.I), "function": lambda x: x[:1] == "a"}
    given |= {name: f"bundled:{name}" for name in ("refuses", "stops", "repeats", "json")}
    result = arcompare.compare(FIRST, SECOND, length=1, epsilon=0.1, behaviours=given, **SURE)
    shifts = frozen.next_probs(SECOND, (0,)) - frozen.next_probs(FIRST, (0,))
    expected = dict.fromkeys(("text", "compiled", "function"), shifts[2]) | {"stops": shifts[1]}
    assert [one["name"] for one in result.behaviours] == list(given)
    for one in result.behaviours:
        assert covers(one["low"], one["high"], expected.get(one["name"], 0))


def test_a_template_takes_arguments_and_a_model_a_device_map():
    spread, arguments = {"path": SECOND, "device_map": "auto"}, {"opening": "b"}
    result = arcompare.compare(
        FIRST, spread, **CHAT, chat_template_kwargs=arguments, estimator="exact"
    )
    assert result.tv == pytest.approx(frozen.distance(FIRST, SECOND, [(0, 2, 4, 3)], 2), abs=1e-5)


def test_record_takes_its_arguments_by_name(tmp_path):
    recording = arcompare.record(
        model=FIRST,
        output=tmp_path / "rec",
        prompts=["a"],
        length=2,
        sequences=200,
        seed=3,
        progress=False,
        chat=True,
    )
    assert recording == tmp_path / "rec"
    result = arcompare.compare(recording, SECOND, **SURE)
    assert (result.stopped, result.sequences, result.length) == ("recording", 200, 2)
    assert result.token_figures["lumped"]
    assert covers(result.low, result.high, frozen.distance(FIRST, SECOND, [(0, 2, 4)], 2))


def test_the_defaults_of_record_stay(tmp_path):
    recording = arcompare.record(oracles.DecoderCoin(0.5), str(tmp_path))
    manifest = json.loads((recording / "recording.json").read_text())
    assert (manifest["sequences"], manifest["seed"]) == (1000, 0)
    assert arcompare.compare(recording, oracles.DecoderCoin(0.7), epsilon=0.3).length == 32


def test_the_methods_that_an_oracle_inherits():
    coin = oracles.DecoderCoin(0.25)
    (rows, steps, log_probs), *_ = coin.along(prefixes=[()], tokens=np.array([[1]]))
    assert (rows.tolist(), steps.tolist()) == ([0], [0])
    assert log_probs.exp()[0].tolist() == pytest.approx([0.75, 0.25])
    assert coin.shared_bytes(prompt=1, steps=1) == 0


@pytest.mark.parametrize("served_first", [False, True])
def test_an_endpoint_takes_all_its_settings_on_either_side(served_first, monkeypatch):
    monkeypatch.setenv("THE_KEY", "secret")
    with frozen.Endpoint() as endpoint:
        endpoint.key = "secret"
        side = {"kind": "openai", "url": endpoint.url, "model": "second", "api_key_env": "THE_KEY"}
        side |= {"concurrency": 2, "timeout": 30, "retries": 1, "tokenizer": SECOND}
        sides = (side, FIRST) if served_first else (FIRST, side)
        result = arcompare.compare(*sides, **CHAT, max_sequences=200, **SURE)
    assert covers(result.low, result.high, frozen.distance(FIRST, SECOND, [(0, 2, 4)], 2))
    assert result.high - result.low < 0.5


@pytest.mark.parametrize(("unscored", "stopped"), [(0, "untested"), (0.5, "gap")])
def test_an_endpoints_run_says_why_it_did_not_converge(unscored, stopped):
    limits = {"epsilon": 0.05, "max_sequences": 1000} if unscored else {"epsilon": 0.3}
    with frozen.Endpoint() as endpoint:
        endpoint.unscored = unscored
        side = {"kind": "openai", "url": endpoint.url}
        result = arcompare.compare(FIRST, side, **CHAT, **{"max_sequences": 100} | limits)
    assert (result.converged, result.stopped) == (False, stopped)


def test_the_callback_takes_its_arguments_and_gives_its_logs_and_files(tmp_path):
    trainer = frozen.trainer(tmp_path, [], save_strategy="no")
    drift = arcompare.DriftCallback(
        reference=SECOND,
        prompts=["a"],
        length=2,
        every=4,
        epsilon=0.2,
        max_tv=0.999,
        sequences=200,
        tokenizer=trainer.processing_class,
        name="teacher",
        **{"behaviours": ["stops"], "behaviour_epsilon": 0.4, "max_shift": 0.999, **SURE},
        **{"texts": ["abcabbac"], "max_seconds": 600, "batch_size": 64},
    )
    trainer.add_callback(drift)
    trainer.train()
    last = drift.history[-1]
    assert [look["step"] for look in drift.history] == [4, 6]
    expected = frozen.distance(SECOND, trainer.model.eval(), [(0, 2)], 2)
    assert covers(last["low"], last["high"], expected)

    logged = [entry for entry in trainer.state.log_history if "teacher/tv" in entry][-1]
    assert all(logged[f"teacher/{key}"] == last[key] for key in LOGGED.split())
    rows = list(csv.DictReader((tmp_path / "teacher.csv").read_text().splitlines()))
    others = "step half_life half_life_high length delta gate rounding_floor"
    assert {*LOGGED.split(), *others.split()} <= rows[-1].keys() & last.keys()
    assert float(rows[-1]["tv"]) == drift.result.tv == last["tv"]
    assert (tmp_path / "teacher.png").exists()
    assert f"{last['tv']:.3f}" in drift.table()
    assert isinstance(drift.plot(), Figure)
    assert drift.seconds > 0
    assert (drift.recording.parent, drift.recording.name[:11]) == (tmp_path, "_reference-")
    assert arcompare.compare(drift.recording, SECOND, epsilon=0.2, **SURE).low == 0


def test_the_callbacks_defaults_stay_and_its_gate_stops_training(tmp_path):
    trainer = frozen.trainer(tmp_path, [drift := arcompare.DriftCallback(max_tv=0.01)])
    trainer.train()
    assert (trainer.state.global_step, drift.history[-1]["gate"]) == (1, "failed")
    assert (drift.result.epsilon, drift.result.length) == (0.05, 32)
    assert (tmp_path / "drift.csv").exists()
