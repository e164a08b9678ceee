"""Whatever is done to a reply or a row is measured, named or harmless.

The engine is the local model itself. So a change that leaves a distance of 0 and no notice must be
one that leaves all that a reader of the output sees, and all that could have shaped it, as it was.
"""

import copy
import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from arcompare import InputError, compare
from tests.support import toy_chat
from tests.support import toy_files as toy

# After a: b, c and a stop. After b, c and a stop. Greedy or not, its scores are its own.
CHAIN = toy.chain([0.01, 0.01, 0.97, 0.01], [0.01, 0.01, 0.01, 0.97], [0.97, 0.01, 0.01, 0.01])
LENGTH, COPIES = 5, 2
(ROW,) = toy.rows(toy.greedy(CHAIN), "a", LENGTH)
ROW |= {"logprobs": [-0.030459207] * 3, "sampling_params": {"top_p": 1}}
(REQUEST,), (RESULT,) = toy.batch(toy_chat.Chat(CHAIN, tokens=toy.TOKENS), "a", max_tokens=LENGTH)
CHOICE = "result", "response", "body", "choices", 0

TEXTS = st.sampled_from(["a", "ca", "é", "</s>a", "<think>a</think>"])
NAMES = st.sampled_from(["tool_calls", "reasoning", "refusal", "regex", "guided_choice", "novel"])
VALUES = st.one_of(TEXTS, st.sampled_from([3, True, ["a"], {"a": "b"}]))
ENDINGS = st.sampled_from(["length", "content_filter", "tool_calls", "abort", "new", None])


def changes(text, ending, closed, free):
    """Each as a path, what becomes of the value there, and whether a reader would see it."""

    def added(places, seen):
        new = st.tuples(st.sampled_from(places), NAMES, VALUES)
        return new.map(lambda x: ((*x[0], x[1]), lambda _: x[2], seen))

    return st.one_of(
        TEXTS.map(lambda more: (text, lambda old: old + more, True)),
        TEXTS.map(lambda more: (text, lambda old: more + old, True)),
        st.sampled_from([slice(1), slice(1, None)]).map(lambda x: (text, lambda old: old[x], True)),
        VALUES.map(lambda new: (text, lambda _: new, True)),
        ENDINGS.map(lambda new: (ending, lambda _: new, new == "content_filter")),
        added(closed, True),
        st.tuples(st.sampled_from(free), VALUES).map(
            lambda x: ((*x[0], "own"), lambda _: x[1], None)
        ),
    )


def of_ids(new, seen=True):
    return ("row",), lambda row: row | {"token_ids": new, "logprobs": [-0.03] * len(new)}, seen


OF_A_ROW = changes(
    ("row", "output"), ("row", "finish_reason"), [("row", "sampling_params")], [("row",)]
)
OF_A_ROW |= st.lists(st.integers(2, 4), min_size=1, max_size=2).map(
    lambda more: of_ids([*ROW["token_ids"], *more])
)
OF_A_ROW |= st.sampled_from([*ROW]).map(lambda name: (("row", name), lambda _: None, False))
OF_A_REPLY = changes(
    (*CHOICE, "message", "content"),
    (*CHOICE, "finish_reason"),
    [(*CHOICE, "message"), ("request", "body")],
    [CHOICE, CHOICE[:3], ("result",)],
)
OF_A_REPLY |= st.sampled_from([(*CHOICE, "message"), (*CHOICE, "message", "content")]).map(
    lambda path: (path, lambda _: None, True)
)
OF_A_REPLY |= st.sampled_from([(*CHOICE, "logprobs"), (*CHOICE[:3], "usage")]).map(
    lambda path: (path, lambda _: None, False)
)


def outcome(records, path, greedy, scored):
    """Whether the distance is 0 with nothing unknown; and whether a cause is named."""
    row, request, result = records.values()
    row["temperature"] = request["body"]["temperature"] = 0 if greedy else 1
    if greedy and not scored:
        row |= {"token_ids": None, "logprobs": None} if path != ("row",) else {}
        result["response"]["body"]["choices"][0]["logprobs"] = None
    with tempfile.TemporaryDirectory() as folder:

        def file(name, record):
            rows = (record | {"custom_id": i} for i in range(1, COPIES + 1))
            return toy.write(Path(folder, f"{name}.jsonl"), rows)

        sides = (
            [file("rows", row), None]
            if path[0] == "row"
            else [file("a", result), file("b", request)]
        )
        try:
            found = compare(
                toy.local(CHAIN), sides[0], prompts=sides[1], length=LENGTH, epsilon=0.01
            )
        except InputError:
            return False, True
    named = any("the file's" in notice or "not used" in notice for notice in found.notices)
    unknown = any("widen the interval" in notice for notice in found.notices)
    return found.tv < 1e-4 and not found.lower_only, named or not unknown


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(OF_A_ROW | OF_A_REPLY, st.booleans(), st.booleans())
def test_a_change_is_measured_named_or_harmless(change, greedy, scored):
    path, new, seen = change
    holder = records = copy.deepcopy({"row": ROW, "request": REQUEST, "result": RESULT})
    for step in path[:-1]:
        holder = holder[step]
    holder[path[-1]] = new(holder.get(path[-1]))
    same, explained = outcome(records, path, greedy, scored)
    assert explained
    if seen is None:  # a user's column, or a server's bookkeeping
        assert same
    elif seen:
        assert not same
