import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from arcompare import InputError, Result, compare_scores
from tests.pretend_devices import PretendDevices
from tests.rows.common import distance, mask_of, noisy, padded, two_columns

DRAWN, OTHER = two_columns()


def answer(result):
    return [result.tv, result.low, result.high, *(point["tv"] for point in result.curve)]


def test_the_curve_and_half_life_hold_the_enumerated_ones():
    result = compare_scores(*two_columns(4000, 12), delta=1e-4)
    truths = [distance(t) for t in range(1, 13)]
    assert all(
        x["low"] <= truth <= x["high"] for x, truth in zip(result.curve, truths, strict=True)
    )
    assert result.high - result.low < 0.06
    assert (result.length, result.sequences) == (12, 4000)


@pytest.mark.real
def test_long_rows_against_a_closed_form():
    result = compare_scores(*noisy(1500, 1024, 0.06), delta=1e-4)
    assert result.low <= 2 * stats.norm.cdf(0.06 * 32 / 2) - 1 <= result.high < result.low + 0.11
    life = (2 * stats.norm.ppf(0.75) / 0.06) ** 2
    assert 0.7 * life < result.half_life["low"] <= life <= result.half_life["high"] < 1.4 * life


def with_tool_turn(rows, fill):
    return [[*row[:1], *fill, *row[1:]] for row in rows]


ONES = [[1] * len(row) for row in DRAWN]
FORMS = {
    "zeros, no mask": lambda: (padded(DRAWN), padded(OTHER)),
    "left zeros, no mask": lambda: (padded(DRAWN, left=True), padded(OTHER, left=True)),
    "right": lambda: (padded(DRAWN, -1), padded(OTHER, np.nan), mask_of(DRAWN)),
    "left": lambda: (
        *(padded(x, 1.0, left=True, width=9) for x in (DRAWN, OTHER)),
        mask_of(DRAWN, left=True, width=9) == 1,
    ),
    "tensors": lambda: (
        torch.tensor(padded(DRAWN)),
        torch.tensor(padded(OTHER, -np.inf), requires_grad=True),
        torch.tensor(mask_of(DRAWN)),
    ),
    "lists of tensors": lambda: ([*map(torch.tensor, DRAWN)], [*map(np.array, OTHER)]),
    "nested tensors": lambda: [
        torch.nested.nested_tensor(rows, layout=torch.jagged) for rows in (DRAWN, OTHER)
    ],
    "tool turns": lambda: (
        with_tool_turn(DRAWN, [0.0, None]),
        with_tool_turn(OTHER, [-7.0, -3.0]),
        with_tool_turn(ONES, [0, 0]),
    ),
    "another order": lambda: (DRAWN[::-1], OTHER[::-1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_answer(form):
    expected = answer(compare_scores(DRAWN, OTHER))
    assert answer(compare_scores(*FORMS[form]())) == pytest.approx(expected, abs=1e-6)


def test_tensors_on_two_gpus_in_half_precision():
    columns = [torch.tensor(padded(rows)).bfloat16() for rows in (DRAWN, OTHER)]
    expected = compare_scores(*(column.float().numpy() for column in columns))
    with PretendDevices():
        found = compare_scores(*(x.to(f"cuda:{i}") for i, x in enumerate(columns)))
    assert answer(found) == answer(expected)


def test_length_cuts_the_rows():
    cut, point = compare_scores(DRAWN, OTHER, length=2), compare_scores(DRAWN, OTHER).curve[1]
    assert (cut.length, cut.low, cut.high) == (2, point["low"], point["high"])
    assert compare_scores(DRAWN, OTHER, length=99).length == 6


def test_wholly_masked_rows_widen_the_interval():
    """Masking the rows that differ, as a filter on outputs might, must not pass a gate."""
    differs = np.array([sum(q) < sum(p) for p, q in zip(DRAWN, OTHER, strict=True)])
    mask = mask_of(DRAWN) * ~differs[:, None]
    result = compare_scores(padded(DRAWN), padded(OTHER), mask, max_tv=0.2)
    assert result.low <= distance(6) <= result.high
    assert (result.gate, result.stopped) == ("undecided", "gap")
    assert f"{differs.sum()} of 400 rows" in result.notices[0]


def test_equal_scores_and_a_token_that_is_ruled_out(tmp_path):
    equal = compare_scores(DRAWN, DRAWN, max_tv=0.01)
    assert (equal.tv, equal.low, equal.gate) == (0, 0, "passed")
    assert "not a copy" in equal.notices[0]
    assert "if the sampler drew as it scored, after any temperature" in equal.gate_because
    assert equal.high == pytest.approx(1 - 0.025 ** (1 / 400), rel=0.01)

    apart = compare_scores(DRAWN, [[-np.inf, *row[1:]] for row in OTHER], output=tmp_path)
    assert (apart.tv, apart.high, apart.score_figures["kl"]) == (1, 1, np.inf)
    assert apart.score_figures["k3_kl"] == np.inf
    assert Result.load(tmp_path) == apart


@pytest.mark.parametrize("goal", [{"epsilon": 0.03}, {"max_tv": distance(6) + 0.03}])
def test_the_rows_that_it_asks_for_are_about_enough(goal):
    few = compare_scores(*two_columns(200), **goal)
    assert few.stopped == "rows"
    total = 200 + int(few.notices[0].split()[1].replace(",", ""))
    drawn, other = two_columns(200)
    for times, enough in ((total // 200 + 1, True), (total // 300, False)):
        result = compare_scores(drawn * times, other * times, **goal)
        assert (result.stopped != "rows") == enough


def test_the_logged_figures_are_the_frameworks():
    p, q = (np.concatenate(x) for x in (DRAWN, OTHER))
    by_row = [np.abs(np.subtract(*pair)).mean() for pair in zip(DRAWN, OTHER, strict=True)]
    assert compare_scores(DRAWN, OTHER).score_figures == pytest.approx(
        {
            "prob_diff_mean": np.abs(np.exp(p) - np.exp(q)).mean(),
            "prob_diff_max": np.abs(np.exp(p) - np.exp(q)).max(),
            "log_diff_mean": np.abs(p - q).mean(),
            "log_diff_max": np.abs(p - q).max(),
            "log_diff_by_row": np.mean(by_row),
            "kl": (p - q).mean(),
            "k3_kl": (np.exp(q - p) - (q - p) - 1).mean(),
        },
        rel=1e-4,
    )


def test_the_rounding_floor_is_what_rounding_gives():
    drawn = torch.tensor(noisy(200, 4096, 0)[0])
    biased = compare_scores(drawn, drawn - 7e-6, max_tv=0.06)
    assert biased.rounding_floor == pytest.approx(biased.tv, rel=0.05)
    assert "less than rounding" in biased.notices[0]
    short = drawn[:, :256]
    halved = compare_scores(short, short.bfloat16())
    assert halved.rounding_floor == pytest.approx(halved.tv, rel=0.4)


def test_a_shift_is_found_beside_unknown_rows():
    drawn, other = noisy(64, 256, 0.1)
    with pytest.raises(InputError, match="shifted"):
        compare_scores([*drawn[:, 1:], *[[]] * 64], [*other[:, :-1], *[[]] * 64])


def test_rounding_that_favours_the_other_column_is_not_accused():
    drawn, other = noisy(200, 4096, 0.001)
    assert compare_scores(drawn, other + 5e-5).tv < 0.01


LONG = noisy(64, 256, 0.1)


def changed(rows, value):
    rows = np.array(rows)
    rows[3, 5] = value
    return rows


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ((np.exp(LONG[0]), LONG[1]), "drawn is .* look like probabilities"),
        ((LONG[0], -LONG[1]), "other is .* losses"),
        ((LONG[0], LONG[1] + 2), "at most 0"),
        ((LONG[0], changed(LONG[1], np.nan)), "row 3, step 5: other is NaN"),
        ((changed(LONG[0], -np.inf), LONG[1]), "row 3, step 5: drawn is -inf"),
        ((LONG[0], LONG[1][1:]), "drawn has 64 rows, and other has 63"),
        ((LONG[0], LONG[1][:, 1:]), "drawn has 256 steps, and other has 255"),
        ((*LONG, np.ones((64, 300))), "and mask has 300"),
        ((*LONG, np.full((64, 256), 0.5)), "only 0 and 1"),
        ((*LONG, np.zeros((64, 256))), "no scores"),
        ((LONG[0][0], LONG[1][0]), r"\[rows, steps\]"),
        ((LONG[0][..., None], LONG[1]), "one for each token"),
        (([["-1"]], [[-1]]), "list of numbers"),
        ((LONG[0][:, 1:], LONG[1][:, :-1]), "shifted by one token: other .* later"),
        ((LONG[0][:, :-1], LONG[1][:, 1:]), "shifted by one token: other .* earlier"),
        (LONG[::-1], "swapped"),
        ((padded(DRAWN), padded(OTHER, -9.3)), "looks padded"),
        ([np.vstack([x, x[7]]) for x in LONG], "row 64 repeats row 7"),
    ],
)
def test_bad_scores_get_their_cause(columns, cause):
    with pytest.raises(InputError, match=cause):
        compare_scores(*columns)


@pytest.mark.real
def test_no_model_library_is_imported():
    script = (
        "import arcompare, sys; print(arcompare.compare_scores([[-1.0]], [[-2.0]]).sequences, "
        "{'transformers', 'peft', 'matplotlib', 'httpx'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1 set()\n"


@pytest.mark.parametrize("name", ["run.json", "result.json", "report.html"])
def test_another_run_s_files_are_not_written_over(name, tmp_path):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"has a {name} that is not from scores"):
        compare_scores(DRAWN, OTHER, output=tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["{}"]


def test_a_very_long_row_gives_a_small_result(tmp_path):
    drawn = np.full((1, 100_000), -1.1)
    result = compare_scores(drawn, drawn - 2**-17, np.ones_like(drawn), output=tmp_path)
    assert (tmp_path / "result.json").stat().st_size < 1.5e6
    by_length = {point["length"]: point["tv"] for point in result.curve}
    assert {*range(1, 8193), 65_536, 100_000} <= by_length.keys()
    assert by_length[65_536] == pytest.approx(1 - np.exp(-0.5), abs=1e-3)


def test_no_zero_has_a_sign(tmp_path):
    result = compare_scores(DRAWN, DRAWN, output=tmp_path)
    assert not np.signbit(answer(result)).any()
    curve = [point | {"tv": -1e-17} for point in result.curve]
    for shown in (result, replace(result, tv=-0.0, curve=curve)):
        assert not re.search(r"[-−]0\.0+\b", str(shown))
