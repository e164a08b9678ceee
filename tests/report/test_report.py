import csv
import math
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from transformers import AutoTokenizer

from arcompare import InputError, Markov, Result, compare
from arcompare.estimators.caveats import PROVED
from arcompare.report import sweep, terminal, wording
from arcompare.report.html import page
from arcompare.results import gates
from arcompare.system.files import shipped
from tests import tiny, truth

HOSTILE = '<script>alert(1)</script><img/src=x>"{{7*7}}[bold]\x1b[2J\x07\u202e'


@pytest.fixture(scope="module")
def result():
    words = tiny.tokenizer([*tiny.WORDS[:3], HOSTILE, *tiny.WORDS[4:]])
    sides = tiny.side(tiny.model("llama", 0), words), {"path": tiny.model("llama", 1), "top_k": 6}
    return compare(*sides, prompts=[HOSTILE, "b"], length=6, stop="none", max_tv=0.999)


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_prompts_and_output_stay_text_in_a_self_contained_page(result):
    assert any(HOSTILE in "".join(example["pieces"]) for example in result.examples)
    parsed = Tags(page(replace(result, candidate=HOSTILE, notices=[HOSTILE])))
    assert "script" not in parsed.tags
    assert parsed.tags.count("img") == 2
    assert all(link.startswith("data:") for link in parsed.links)
    assert '<script>alert(1)</script><img/src=x>"{{7*7}}[bold]\\x1b' in parsed.text


def test_prompts_and_output_cannot_act_on_the_terminal(result, monkeypatch):
    monkeypatch.delenv("NO_COLOR", raising=False)
    plain, coloured = str(result), terminal.summary(result, colour=True)
    assert "[bold]\\x1b[2J" in plain
    assert not set("\x1b\x07\u202e") & set(plain)
    assert coloured != plain
    for code in (terminal.BLUE, terminal.ORANGE, terminal.PLAIN):
        coloured = coloured.replace(code, "")
    assert coloured == plain


def test_a_result_loads_back_whole_with_its_infinities(result, tmp_path):
    assert result.examples[0]["log_ratio"] == math.inf
    result.save(tmp_path)
    assert Result.load(tmp_path) == result
    (tmp_path / "result.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match="upgrade"):
        Result.load(tmp_path)


def test_examples_carry_the_true_log_ratios():
    result = compare(*tiny.chains(truth.THREE), length=4)
    p, q = (truth.chain_sequences(chain, 4) for chain in truth.THREE)
    assert {example["favours"] for example in result.examples} == {"reference", "candidate"}
    for example in result.examples:
        x = tuple(example["ids"])
        assert example["log_ratio"] == pytest.approx(math.log(p[x] / q[x]), abs=1e-5)
        assert (example["log_ratio"] > 0) == (example["favours"] == "reference")


def test_near_one_the_answer_leads_with_the_curve():
    pair = ([1, 0], [[1, 0], [0, 1]]), ([0.8, 0.2], [[0.8, 0.2], [0, 1]])
    text = str(compare(*tiny.chains(pair), length=20, estimator="exact"))
    half = 3 + (0.8**3 - 0.5) / (0.8**3 - 0.8**4)
    assert text.index(f"Half-life: {half:.2f} tokens (exact)") < text.index("Total variation")
    close = str(compare(*tiny.chains(pair), length=2, estimator="exact"))
    assert close.index("Total variation") < close.index("Half-life: more than 2 tokens")


def test_the_answer_comes_in_order_in_the_terminal_and_the_page():
    result = compare(*tiny.chains(truth.THREE), length=6, behaviours={HOSTILE: "0 0"})
    parts = [
        "variation distance over",
        "Half-life",
        "shift, in",
        "uses more",
        "Most like",
        "ratio (",
    ]
    for text in (str(result), Tags(page(result)).text):
        assert sorted(parts, key=text.index) == parts
        assert "\x1b" not in text
    assert "script" not in Tags(page(result)).tags


@pytest.mark.parametrize(
    ("low", "high", "verdict"), [(0, 0.2, "passed"), (0.4, 1, "failed"), (0.2, 0.4, "undecided")]
)
def test_the_page_marks_a_gate_by_its_verdict(result, low, high, verdict):
    said = gates.together([gates.verdict("max_tv", 0.3, [gates.Bounds(low, high, PROVED, True)])])
    html = page(replace(result, tv=low, low=low, high=high, max_tv=0.3, history=[], **said))
    assert f'class="remark {verdict}">Gate max_tv=0.3: {verdict}' in html


@pytest.mark.parametrize(
    ("low", "high", "ending"),
    [
        (0.2, 0.4, "than 40.0 percentage points, and some behaviour's differs by at least 20.0."),
        (0, 0.4, "no behaviour's probability differs by more than 40.0 percentage points."),
        (0.2, 1, ", some behaviour's probability differs by at least 20.0 percentage points."),
        (0, 1, "too wide to say anything yet."),
    ],
)
def test_a_bound_that_says_nothing_is_not_spelled_out(result, low, high, ending):
    assert wording.meaning(replace(result, tv=0.3, low=low, high=high)).endswith(ending)


def test_a_context_that_is_cut_says_so():
    assert [wording.ending(text, 4) for text in ("abcd", "abcde")] == ["abcd", "…cde"]


def test_layers_leaves_a_configs_own_parts_alone(cli, tmp_path):
    (tmp_path / "mine.yaml").write_text("by: module")
    assert "by: module" in cli("layers", "mine.yaml", "--cfg")[1]
    assert "by: block" in cli("layers", "--cfg")[1]


def test_a_sweep_near_one_is_ranked_by_half_life(tmp_path):
    def row(stay):
        pair = ([1, 0], np.eye(2)), ([stay, 1 - stay], [[stay, 1 - stay], [0, 1]])
        result = compare(*tiny.chains(pair), length=30, estimator="exact")
        return sweep.Finished({"stay": str(stay)}, result, "")

    rows = [row(stay) for stay in (0.5, 0.999, 0.8)]
    lines = sweep.table(rows).splitlines()
    assert [line.split()[0] for line in lines] == ["stay", "0.999", "0.8", "0.5"]
    assert "more than 30" in lines[1]
    table = list(csv.DictReader(sweep.save(rows, tmp_path)[0].read_text().splitlines()))
    assert (float(table[0]["half_life"]), table[1]["half_life"]) == (pytest.approx(1), "")


def test_printed_intervals_are_rounded_outward():
    assert wording.interval(0.12399, 0.45601, 3) == "0.123 to 0.457"


def test_made_samples_are_pictures_in_pixel_order():
    a, b = tiny.made(0, [5, 3, 1, 0, 2, 4]), tiny.made(1)
    result = compare(a, b)
    p, q, example = truth.net_sequences(a), truth.net_sequences(b), result.examples[0]
    x = tuple(example["ids"])
    assert example["log_ratio"] == pytest.approx(math.log(p[x] / q[x]), abs=1e-4)
    assert Tags(result._repr_html_()).tags.count("rect") == sum(
        sum(e["ids"]) for e in result.examples
    )


def test_the_plot_shows_the_curve(result):
    line = result.plot().axes[0].lines[0]
    assert list(line.get_ydata()) == [point["tv"] for point in result.curve]


@pytest.mark.parametrize("estimator", ["ratio", "distestimate", "sandwich", "histogram", "exact"])
@pytest.mark.parametrize("budget", [{}, {"max_seconds": 1e-9}])
def test_every_estimator_reports_whether_or_not_it_got_anywhere(estimator, budget, tmp_path):
    pair = tiny.chains(truth.THREE)
    result = compare(*pair, length=2, estimator=estimator, output=tmp_path, **budget)
    assert Result.load(tmp_path) == result
    assert ("Stopped before" in str(result)) == bool(budget)
    shown = "unknown" if budget else f"{result.tv:.3f}"[:4]
    assert shown in Tags((tmp_path / "report.html").read_text()).text


def test_a_run_of_line_breaks_takes_one_line(result):
    pieces = ["a\n", "\n", " \n", "b\n", "c"]
    example = result.examples[0] | {"pieces": pieces, "log_ratios": [0.0] * 5}
    assert "a↵↵ ↵\nb↵\nc" in Tags(page(replace(result, examples=[example]))).text


@pytest.mark.parametrize("unit", ["tokens", "bytes"])
def test_parts_of_a_character_show_as_their_bytes(unit):
    words = AutoTokenizer.from_pretrained(shipped("models") / "base")
    first, second = (words.encode(x, add_special_tokens=False)[0] for x in ("你", "é"))
    sure = (np.eye(len(words))[token] for token in (first, second))
    sides = [tiny.side(Markov(row, [row] * len(row)), words) for row in sure]
    sides[1]["tokenizer"] = words.__class__.from_pretrained(shipped("models") / "base")
    sides[1]["tokenizer"].add_tokens(["<other>"])  # two oracles are else compared by their ids
    result = compare(*sides, prompts=["a"], length=1, epsilon=0.3, unit=unit)
    assert [example["pieces"] for example in result.examples] == [["\\xe4"], ["\\xc3"]]
