"""Every cell of the table works or is refused in time. Run as a module, it prints the matrix."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from arcompare import InputError, compare, from_sampler, record
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.estimators.ratio import score_bets
from arcompare.measures.table import TABLE
from arcompare.runs.comparison import inspect
from arcompare.runs.planning import make_plan
from arcompare.settings.checking import make_settings
from arcompare.sides.access import SCORERS, Access
from tests import tiny
from tests.fake_server import FakeServer
from tests.support import toy_chat, toy_files

COLUMNS = {
    Access.WEIGHTS: "local model",
    Access.DISTRIBUTIONS: "`Decoder`",
    Access.SCORES: "server, `Scorer`",
    Access.DRAWS: "sampler",
    Access.HIDDEN: "`access=samples`",
    Access.RECORDING: "recording",
    Access.SCORED_OUTPUTS: "scored replies",
    Access.GREEDY_TEXT: "greedy text",
    Access.SAMPLED_TEXT: "sampled text",
}
PROMPTS = [{"prompt": letter, "g": letter} for letter in "ab"]
GROUPS, STOPS = {"group_field": "g"}, {"behaviours": ["stops"]}
# What asks for each row, and the field of a result that then has something.
ROWS = {
    "the distance": ({}, "sequences"),
    "max_tv": ({"max_tv": 0.5}, "gate"),
    "behaviours": (STOPS, "behaviours"),
    "max_shift": (STOPS | {"max_shift": 0.5}, "gate"),
    "group_field": (GROUPS, "groups"),
    "max_group_tv": (GROUPS | {"max_group_tv": 0.5}, "gate"),
    "worst_prompts": ({"worst_prompts": 1, "max_sequences": 300}, "worst_prompts"),
    "layers": ({"by": "block"}, "layers"),
    "texts": ({"texts": ["a b a b"]}, "text_figures"),
    "unit=bytes": ({"unit": "bytes"}, "sequences"),
    "a stop set of your own": ({"stop": [1]}, "stop"),
    "suspects": ({"suspects": [toy_files.OTHER]}, "judgement"),
    "estimator=ratio": ({"estimator": "ratio"}, "sequences"),
    "estimator=exact": ({"estimator": "exact"}, "sequences"),
    "estimator=sandwich": ({"estimator": "sandwich"}, "sequences"),
    "estimator=distestimate": (
        {"estimator": "distestimate", "epsilon": 0.9, "delta": 0.9},
        "queries",
    ),
    "estimator=histogram": ({"estimator": "histogram", "epsilon": 0.9}, "sequences"),
}
SMALL = {"length": 1, "epsilon": 0.45, "group_epsilon": 0.45, "behaviour_epsilon": 0.45}


def works(row, access):
    return row.needs(access, Access.WEIGHTS) and row.needs(Access.WEIGHTS, access)


def matrix():
    lines = [["", *COLUMNS.values()], ["---"] * (1 + len(COLUMNS))]
    for row in TABLE:
        name = row.name if " " in row.name else f"`{row.name}`"
        lines.append([name, *("✓" if works(row, access) else "" for access in COLUMNS)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


@pytest.fixture(scope="module")
def sides(tmp_path_factory):
    """By name: the access, the settings of the pair, and the requests made so far."""
    root, words = tmp_path_factory.mktemp("sides"), toy_files.local()["tokenizer"]
    ours, theirs = (tiny.side(tiny.model("llama", seed, len(words)), words) for seed in (0, 1))
    chain, asked = toy_files.OTHER, {"reference": ours, "prompts": PROMPTS, "chat": True}
    held = {"prompts": PROMPTS, "chat": True, "length": 1, "texts": ["a b a b"], **GROUPS}

    def file(name, engine, *hidden, **more):
        rows = [x | {"g": x["prompt"], **more} for x in toy_files.rows(engine, "ab" * 20, 1)]
        path = toy_files.write(root / name, toy_files.without(rows, *hidden))
        return {"reference": ours, "candidate": path, "chat": True}

    with ExitStack() as stack:
        chat = stack.enter_context(toy_chat.Chat(chain, tokens=toy_files.TOKENS))
        server = stack.enter_context(FakeServer(tiny.model("llama", 1)))
        served = {"kind": "vllm", "url": server.url}
        beside_server = asked | {"reference": tiny.side(tiny.model("llama", 0))}
        sampler = {"path": from_sampler(chain.draw, len(words)), "tokenizer": words}
        endpoint, text = asked | {"max_sequences": 40}, chat.side | {"access": "text"}
        greedy = file("greedy.jsonl", toy_files.greedy(chain), "logprobs", temperature=0)
        pairs = {
            "local model": (Access.WEIGHTS, asked | {"candidate": theirs}),
            "oracle": (Access.DISTRIBUTIONS, asked | {"candidate": toy_files.local(chain)}),
            "server": (Access.SCORES, beside_server | {"candidate": served}),
            "sampler": (Access.DRAWS, asked | {"candidate": sampler}),
            "hidden": (Access.HIDDEN, asked | {"candidate": theirs | {"access": "samples"}}),
            "recording": (
                Access.RECORDING,
                asked | {"candidate": record(theirs, root / "recording", sequences=40, **held)},
            ),
            "scored endpoint": (Access.SCORED_OUTPUTS, endpoint | {"candidate": chat.side}),
            "greedy endpoint": (
                Access.GREEDY_TEXT,
                endpoint | {"candidate": text, "temperature": 0},
            ),
            "text endpoint": (Access.SAMPLED_TEXT, endpoint | {"candidate": text}),
            "scored file": (Access.SCORED_OUTPUTS, file("scored.jsonl", chain)),
            "greedy file": (Access.GREEDY_TEXT, greedy),
            "text file": (Access.SAMPLED_TEXT, file("text.jsonl", chain, "token_ids", "logprobs")),
        }
        yield pairs, lambda: len(chat.requests) + server.drawn


KINDS = ["local model", "oracle", "server", "sampler", "hidden", "recording"]
KINDS += [f"{how} {kind}" for kind in ("endpoint", "file") for how in ("scored", "greedy", "text")]


def test_each_access_has_a_column_and_a_side_that_gives_it(sides):
    pairs, _ = sides
    assert list(pairs) == KINDS
    assert {access for access, _ in pairs.values()} == set(COLUMNS) == set(Access)
    for access, pair in pairs.values():
        plan = make_plan(make_settings(SMALL | pair))
        assert plan.sides[1].gives(plan.settings) is access


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("row", TABLE, ids=lambda row: row.name)
def test_a_cell_works_or_is_refused_before_it_costs(row, kind, sides, monkeypatch):
    (access, pair), bought = sides[0][kind], sides[1]
    asked, field = ROWS[row.name]
    settings = SMALL | pair | asked
    monkeypatch.setattr(score_bets, "ENOUGH", 10)  # or their test would take the whole budget
    if works(row, access):
        if row.name == "estimator=distestimate" and access not in SCORERS:
            with pytest.raises(InputError, match="real draws, past max_queries"):  # by its cost
                compare(**settings | {"max_queries": 10**4})
            return
        result = compare(**settings)
        assert getattr(result, field)
        assert all(group["sequences"] for group in result.groups)
        assert all(one["high"] - one["low"] < 2 for one in result.behaviours)
        return
    before = bought()
    monkeypatch.setattr(ModelCache, "take", None)
    for run in (lambda: compare(**settings), lambda: inspect(make_settings(settings))):
        with pytest.raises(InputError, match=f"(the candidate|each side) is {access.value}"):
            run()
    assert bought() == before


def test_what_first_replies_rule_out_is_refused_then(tmp_path):
    asked = {"prompts": PROMPTS, "chat": True, "length": 2, "output": tmp_path, **GROUPS}
    with toy_chat.Chat(toy_files.OTHER, tokens=toy_files.TOKENS, scores=False) as chat:
        for _ in range(2):
            with pytest.raises(InputError, match=r"no scores.*group_field needs.*a new output"):
                compare(toy_files.local(), chat.side, **asked)
    assert len(chat.requests) == 5


@pytest.mark.parametrize(
    ("candidate", "settings", "cause"),
    [
        ("bundled:tuned", {"by": "block", "as_used": True}, "weights alone"),
        ("bundled:tuned", {"by": "block", "unit": "bytes"}, "weights alone"),
        ({"path": "bundled:tuned", "dtype": "bfloat16"}, {"by": "block"}, "one dtype"),
        ("bundled:student", {"by": "block"}, "one architecture"),
        ("bundled:tuned", {"estimator": "histogram", "prompts": PROMPTS, **GROUPS}, "histogram"),
        ("bundled:tuned", {"estimator": "exact", "unit": "bytes"}, "does not apply to unit=bytes"),
        (
            "bundled:tuned",
            {"estimator": "sandwich", "unit": "bytes"},
            "does not apply to unit=bytes",
        ),
        ("bundled:tuned", {"sequences": 5}, "did you mean max_sequences"),
        ("bundled:tuned", {"stop": ["no such token"]}, "not one token"),
        ("bundled:tuned", {"worst_prompts": 1, "prompts": PROMPTS, "max_sequences": 9}, "every"),
    ],
)
def test_what_settings_and_configs_rule_out_needs_no_weights(
    candidate, settings, cause, monkeypatch
):
    monkeypatch.setattr(ModelCache, "take", None)
    with pytest.raises(InputError, match=cause):
        compare("bundled:base", candidate, length=2, **settings)


def test_the_manual_has_this_matrix():
    assert matrix() in (Path(__file__).parents[2] / "docs/reference/matrix.md").read_text()


if __name__ == "__main__":
    print(matrix())
