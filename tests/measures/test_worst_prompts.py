import logging

import pytest
from scipy import stats

from arcompare import InputError, compare, record
from tests import tiny, truth
from tests.support.needle import needle, needle_prompts, true_distances

ASKED = {"length": 4, "worst_prompts": 5}


@pytest.mark.real
def test_one_prompt_in_a_thousand_comes_first_within_4000_sequences(caplog):
    """The claim is 9 runs in 10."""
    runs, first = 10, 0
    for seed in range(runs):
        with caplog.at_level(logging.INFO, "arcompare"):
            result = compare(*needle(), prompts=needle_prompts(1000, 377), seed=seed, **ASKED)
        first += result.worst_prompts[0]["index"] == 377
        assert result.sequences <= 4000
    assert runs - first <= stats.binom.isf(1e-3, runs, 0.1)
    assert caplog.records[0].message.startswith("worst prompts: 2,4")


def test_each_has_a_true_interval_and_an_output_from_each_side():
    prompts = needle_prompts(12, 5)
    result = compare(*needle(), prompts=prompts, delta=1e-6, group_epsilon=0.1, **ASKED)
    truths = true_distances(prompts)
    assert (len(result.worst_prompts), result.worst_prompts[0]["index"]) == (5, 5)
    for one in result.worst_prompts:
        assert one["low"] <= truths[one["index"]] <= one["high"] <= one["low"] + 0.2 + 1e-9
    worst = result.worst_prompts[0]
    assert (worst["reference_output"][0], worst["candidate_output"][0]) == ("1", "2")
    for shown in (str(result), result._repr_html_()):
        assert "Nothing is promised of the prompts that are not shown" in " ".join(shown.split())


def test_it_goes_on_after_a_stop_and_shows_nothing_of_half_a_search(tmp_path):
    asked = ASKED | {"prompts": needle_prompts(12, 5), "epsilon": 0.1, "group_epsilon": 0.1}
    whole = compare(*needle(), **asked)
    short = compare(*needle(), **asked, output=tmp_path, max_sequences=200)
    assert (short.worst_prompts, short.converged, short.stopped) == ([], False, "max_sequences")
    compare(*needle(), **asked, output=tmp_path, max_sequences=whole.sequences - 30)
    again = compare(*needle(), **asked, output=tmp_path)
    assert [(x["index"], x["low"]) for x in again.worst_prompts] == [
        (x["index"], x["low"]) for x in whole.worst_prompts
    ]


def test_fewer_prompts_than_were_asked_for_are_all_measured(folders):
    asked = {"length": 2, "epsilon": 0.2, "group_epsilon": 0.2, "delta": 1e-6}
    result = compare(*folders, prompts=["a", "b"], worst_prompts=5, **asked)
    nets = [tiny.model("llama", seed) for seed in (0, 1)]
    assert len(result.worst_prompts) == 2
    for one in result.worst_prompts:
        assert one["low"] <= truth.lm_distance(*nets, [[0, 3 + one["index"]]], 2) <= one["high"]


def test_what_cannot_be_searched_is_refused_first(tmp_path):
    first, second = needle()
    with pytest.raises(InputError, match="needs two sides that can score"):
        compare(record(first, tmp_path, length=4, sequences=4), second, worst_prompts=1)
    with pytest.raises(InputError, match="to look at every prompt, past max_sequences=500"):
        compare(first, second, prompts=needle_prompts(1000, 0), max_sequences=500, **ASKED)
