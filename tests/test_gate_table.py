"""Some cells of the table of gates. `python -m benchmarks.calibrate gates` runs them all."""

from collections import Counter

import pytest

from tests import truth
from tests.support import toy_texts
from tests.support.gates import sides, table, ways
from tests.support.gates.table import Cell

EVERY_CELL = [*table.cells()]
QUICK = """
    local / max_tv / a quarter
    local / max_shift / decodes otherwise
    local, as used / max_tv / another stop token
    local, as used / max_group_tv / small group
    layers, keep / max_tv / weights
    in bytes / max_shift / does not stop
    sampler / max_tv / weights
    recording / max_group_tv / a quarter
    server / max_tv / top-k
    endpoint, scores / max_tv / does not stop
    endpoint, scores / max_tv / scores stop
    endpoint, greedy / max_tv / a quarter
    endpoint, greedy / max_tv / does not stop
    endpoint, greedy / max_shift / writes on
    endpoint, sampled / max_tv / weights
    file, scores / max_tv / a quarter
    file, scores / max_tv / writes on
    file, scores / max_group_tv / small group, lying
    file, greedy / max_tv / rows picked
    batch / max_tv / scores lie
    two columns / max_tv / top-k
"""
SLOWER = """
    callback / max_tv / weights
    callback / max_group_tv / small group
    server / max_shift / a quarter
    endpoint, scores / max_tv / writes on
    endpoint, scores / max_shift / does not stop
    endpoint, scores / max_group_tv / a quarter
    endpoint, scores / max_group_tv / small group, lying
    endpoint, greedy / max_group_tv / another field
    endpoint, sampled / max_shift / a quarter
    file, scores / max_tv / scores stop
    file, scores / max_shift / text rewritten
    file, sampled / max_shift / stops early
    batch / max_tv / another field
    batch / max_group_tv / the same
"""


def listed(text, *marks):
    names = map(str.strip, text.strip().splitlines())
    return [pytest.param(Cell(*x.split(" / ")), marks=marks, id=x) for x in names]


@pytest.mark.parametrize("cell", [*listed(QUICK), *listed(SLOWER, pytest.mark.real)])
def test_a_cell_is_wrong_no_more_often_than_delta_allows(cell):
    assert cell in EVERY_CELL
    assert table.wrong(found := table.count(cell)) <= table.ALLOWED, found


@pytest.mark.parametrize(
    "fault",
    [pytest.param(x, marks=[pytest.mark.real] if "audit" in x else []) for x in table.BROKEN],
)
def test_the_table_catches(fault):
    assert table.is_caught(fault)


@pytest.mark.parametrize("gate", ["failed", "refused", "undecided"])
def test_the_table_catches_an_honest_side_that_does_not_pass(gate, monkeypatch):
    monkeypatch.setattr(table, "verdict", lambda cell, seed: (gate, ""))
    assert table.wrong(table.count(Cell("local", "max_tv", "the same"))) > table.ALLOWED
    assert table.count(Cell("local", "max_tv", "weights")) == {gate: 1}


@pytest.mark.parametrize("way", ["does not stop", "writes on", "is cut short", "text dropped"])
def test_the_toy_engine_writes_by_the_law_that_was_enumerated(way):
    plant = ways.planted(way, "max_shift", 0.5, greedy=False)
    choices = [reply["choices"][0] for *_, reply in sides.replies(plant, scores=False, seed=0)]
    seen = Counter((x["message"]["content"], x["finish_reason"] == "stop") for x in choices)
    ours, theirs = ways.law(plant.honest, ways.P), ways.law(plant, ways.P)
    rarer = [x for x in ours if theirs[x] < ours[x]]
    expected = sum(ours[x] for x in rarer) - ways.true_figure(plant, "max_tv")
    found = sum(seen[x] for x in rarer) / len(choices)
    assert found == pytest.approx(expected, abs=truth.hoeffding(len(choices)))


def test_the_other_tokenizer_changes_no_text():
    chains = sides.markov(ways.chain()), sides.with_pairs(ways.chain())
    laws = (
        [*toy_texts.outputs(toy_texts.chain_probs(chain, ways.P), tokens, ways.LENGTH)]
        for chain, tokens in zip(chains, (ways.TOKENS, sides.PAIRED), strict=True)
    )
    assert toy_texts.text_distance(*laws, length=ways.LENGTH) < 1e-12
