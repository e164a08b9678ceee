import math
import re

import pytest

from arcompare import InputError, Markov, Result, compare, record
from arcompare.execution.local import Stage
from arcompare.settings import behaviours
from tests import tiny, truth
from tests.support import shift_cost

SURE = {"delta": truth.FALSE_ALARM}
RULES = {"pair": lambda text: "1 1" in text, "share": lambda text: text.count("2") / 4}


def holds(figure, p, q):
    ends = [(f"{side}_low", f"{side}_high") for side in ("reference", "candidate")]
    claims = zip([("low", "high"), *ends], (q - p, p, q), strict=True)
    return all(figure[low] <= value <= figure[high] for (low, high), value in claims)


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"access": "samples", "epsilon": 0.3},
        {"estimator": "exact"},
        {"estimator": "histogram", "epsilon": 0.5},
    ],
)
def test_rates_and_shifts_cover_the_enumeration_under_every_kind_of_access(how):
    work = {"length": 4, "behaviours": RULES, "behaviour_epsilon": 0.15} | how | SURE
    result = compare(*tiny.chains(truth.THREE), **work)
    laws = [truth.chain_sequences(chain, 4) for chain in truth.THREE]
    assert result.converged
    for figure, (name, rule) in zip(result.behaviours, RULES.items(), strict=True):
        rates = (sum(p * rule(" ".join(map(str, x))) for x, p in law.items()) for law in laws)
        assert (figure["name"], holds(figure, *rates)) == (name, True)
        assert figure["shift"] == pytest.approx(figure["candidate"] - figure["reference"])
        assert max(figure["shift"] - figure["low"], figure["high"] - figure["shift"]) <= 0.15 + 1e-9


def test_a_language_models_text_has_no_prompt_and_no_end_token():
    a, b = tiny.model("llama", 0), tiny.model("llama", 1)
    rules = {"stops": "bundled:stops", "first": re.compile("^A", re.I), "end": "</s>"}
    result = compare(tiny.side(a), b, prompt="c", length=2, behaviours=rules, **SURE)
    laws = [truth.lm_sequences(model, [0, 5], 2, (1,)) for model in (a, b)]
    events = lambda x: x[-1] == 1, lambda x: x[0] == 3, lambda x: False
    for figure, event in zip(result.behaviours, events, strict=True):
        assert holds(figure, *(sum(p for x, p in law.items() if event(x)) for law in laws))
    assert result.behaviours[2]["reference"] == 0


def test_batches_leave_no_trace_and_the_budget_ends_the_run():
    pair, work = tiny.chains(truth.THREE), {"length": 4, "behaviours": RULES, "epsilon": 0.2}
    first, second = (compare(*pair, **work, batch_size=size) for size in (None, 7))
    assert (first.behaviours, first.sequences) == (second.behaviours, second.sequences)
    short = compare(*pair, **work, max_sequences=first.sequences - 1)
    assert (short.converged, short.stopped) == (False, "max_sequences")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda text: 1 / 0, "raised ZeroDivisionError"),
        (lambda text: 1.5, "gave 1.5, not a number from 0 to 1"),
        (lambda text: math.nan, "gave nan"),
        (lambda text: None, "gave None"),
        (lambda text: "1", "gave '1'"),
        (r"((.|.|.)+)+\d\d", "took more than"),
    ],
)
def test_a_bad_behaviour_is_named_and_loses_no_draw(tmp_path, monkeypatch, rule, message):
    made, run = [], Stage.run
    monkeypatch.setattr(behaviours, "SECONDS", 0.05)
    monkeypatch.setattr(Stage, "run", lambda *given: made.extend(given[2]) or run(*given))
    pair, work = tiny.chains(truth.THREE), {"length": 30, "max_sequences": 20, "output": tmp_path}
    with pytest.raises(InputError, match=f"behaviours.mine {message}"):
        compare(*pair, **work, behaviours={"mine": rule})
    assert compare(*pair, **work, behaviours={"mine": "0"}).sequences == 20
    assert made == list(range(20))


def test_a_changed_behaviour_gets_its_own_values_and_retired_draws_are_left_out(tmp_path):
    pair, work = tiny.chains(truth.CHAINS["far"]), {"length": 8, "output": tmp_path} | SURE
    compare(*pair, **work)
    laws = [truth.chain_sequences(chain, 8) for chain in truth.CHAINS["far"]]
    for last in (0, 1):
        result = compare(*pair, **work, behaviours={"end": f"{last}$"})
        rates = (sum(p for x, p in law.items() if x[-1] == last) for law in laws)
        assert holds(result.behaviours[0], *rates)
        assert "before behaviours were named" in result.notices[0]


def test_max_shift_is_a_gate_in_either_direction(cli, folders):
    laws = [truth.lm_sequences(tiny.model("llama", seed), [0], 1) for seed in (0, 1)]
    token = max(range(3, 8), key=lambda i: laws[0][(i,)] - laws[1][(i,)])
    fall = laws[0][(token,)] - laws[1][(token,)]
    work = [f"reference.path={folders[0]}", f"candidate.path={folders[1]}", "length=1"]
    work += [f"behaviours.word=^({tiny.WORDS[token]}){{1,2}}$", "delta=1e-6", "output=out"]
    work.append(f"behaviour_epsilon={fall / 4}")
    assert [cli(*work, f"max_shift={x * fall}")[0] for x in (2, 0.3, 1)] == [0, 3, 4]
    assert cli(*work, f"max_shift={2 * fall}", "max_tv=0.001")[0] == 3
    first = Result.load("out")
    cli("out/config.yaml", "output=again")
    assert Result.load("again").behaviours == first.behaviours


@pytest.mark.parametrize(("heads", "verdict"), [(0.5, "passed"), (0.8, "failed")])
def test_a_small_distance_passes_max_shift_without_waiting_for_the_shift(heads, verdict, tmp_path):
    """The first token's rate shifts by the whole distance, which is 0 or 0.3."""
    fair, other = (Markov([1 - x, x], [[0.5, 0.5]] * 2) for x in (0.5, heads))
    record(fair, tmp_path, length=3, sequences=1000)
    result = compare(tmp_path, other, behaviours={"heads": "^1"}, max_shift=0.1)
    assert result.gate == verdict
    assert (result.sequences <= 300) == (verdict == "passed")
    assert ("no shift can exceed the distance" in result.gate_because) == (verdict == "passed")


def test_scores_settle_a_close_pairs_shift_sooner_than_counting_could():
    """A normal interval of ±0.1 on a difference of two rates in 0.1 to 0.9 takes 138 samples."""
    pair = shift_cost.pair_with(shift_cost.CANDIDATES["close"])
    assert shift_cost.sequences(pair, scored=True, seed=0) < 138
