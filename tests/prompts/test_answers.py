import json

import pytest

from arcompare import InputError
from arcompare.prompts.sources import gather_texts
from tests.prompts.spelled import assistant, scored, template, user

EARLIER = [user("Hi"), assistant("Yo"), user("Why")]
BEFORE = "[user]Hi</s>[assistant]Yo</s>[user]Why</s>[assistant]"
ASKED = "[user]Why</s>[assistant]"
TRANSCRIPT = "\n\nHuman: Hi\n\nAssistant: Yo\n\nHuman: Why\n\nAssistant:"
PROSE = "It was late at night."
STRIPS = "{{ m.content.split('</think>')[-1] }}"
THOUGHT = "<think>\nHm\n</think>\n\nSo"
RECORDS = [
    ({"prompt": "Why", "completion": " so", "label": False}, "Why| so"),
    ({"prompt": "Why", "chosen": "so", "rejected": PROSE}, "Why|so"),
    ({"prompt": "Why", "completions": ["a", "b"], "labels": [True, False]}, "Why\n\n|a\nb"),
    ({"prompt": "Why", "response": "So", "text": "Q: Why A: So"}, "Why\n\n|So"),
    ({"instruction": "Add", "input": "1 2", "output": "3"}, "Add\n\n1 2\n\n|3"),
    ({"instruction": "Why", "context": "", "response": "So", "category": "qa"}, "Why\n\n|So"),
    ({"instruction": "Add", "instances": [{"input": "1", "output": "2"}]}, "Add\n\n1\n\n|2"),
    ({"Question": "Why", "Answer": "So\n#### 7"}, "Why\n\n|So\n#### 7"),
    ({"problem": "Why", "solution": "So 7", "answer": "7", "level": "Level 1"}, "Why\n\n|So 7"),
    ({"question": "Why\n", "reasoning": "Hm", "answer": 7}, "Why\n|Hm\n\n7"),
    ({"input": "Why", "output": '[{"role": "poet"}]'}, 'Why\n\n|[{"role": "poet"}]'),
    ({"prompt": "", "completion": "So"}, "S|o"),
    ({"chosen": f"{TRANSCRIPT} I do", "rejected": f"{TRANSCRIPT} I did"}, f"{TRANSCRIPT}| I do"),
    ({"chosen": "It is blue", "rejected": "It is black"}, "It is| blue"),
    ({"prompt": EARLIER, "completion": [assistant("So")]}, f"{BEFORE}|So</s>"),
    ({"prompt": EARLIER, "completion": json.dumps([assistant("So")])}, f"{BEFORE}|So</s>"),
    ({"prompt": EARLIER, "answer": "So"}, f"{BEFORE}|So</s>"),
    ({"prompt": [user("Why"), assistant("S")], "completion": [assistant("o")]}, f"{ASKED}S|o</s>"),
    ({"prompt": "Why", "chosen": [user("Why"), assistant("So")]}, f"{ASKED}|So</s>"),
    (
        {"chosen": [*EARLIER, assistant("So")], "rejected": [*EARLIER, assistant(PROSE)]},
        f"{BEFORE}|So</s>",
    ),
    (
        {
            "conversations": [{"from": "human", "value": "Why"}],
            "chosen": {"from": "gpt", "value": "So"},
        },
        f"{ASKED}|So</s>",
    ),
    ({"prompt": "Why", "messages": [user("Why"), assistant("So")], "id": "1"}, f"{ASKED}|So</s>"),
]


@pytest.mark.parametrize(("record", "passage"), RECORDS)
def test_the_answer_is_scored_after_its_prompt_and_again_once_stored(record, passage):
    assert scored([record]) == ([passage], [])
    stored = json.dumps([text.plain() for text in gather_texts([record], None, None)])
    assert scored(json.loads(stored)) == ([passage], [])


@pytest.mark.parametrize(
    ("record", "passage"),
    [
        ({"instruction": "Why", "output": "So"}, f"{ASKED}|So</s>"),
        ({"chosen": f"{TRANSCRIPT} So", "rejected": f"{TRANSCRIPT} No"}, f"{BEFORE}|So</s>"),
        ({"question": "Why", "thinking": "Hm", "answer": "So"}, f"{ASKED}|{THOUGHT}</s>"),
        ({"text": "Why"}, "W|hy"),
    ],
)
def test_with_chat_a_prompt_and_its_answer_go_through_the_template(record, passage):
    assert scored([record], chat=True) == ([passage], [])


@pytest.mark.parametrize(
    "answer",
    [
        assistant(THOUGHT),
        assistant("So", reasoning_content="Hm"),
        assistant("So", thinking="Hm"),
        assistant([{"type": "thinking", "thinking": "Hm"}, {"type": "text", "text": "So"}]),
        assistant([{"type": "thinking", "thinking": [{"type": "text", "text": "Hm"}]}, "So"]),
    ],
)
@pytest.mark.parametrize(
    ("source", "passage"),
    [
        (template(STRIPS), f"|{THOUGHT}"),
        (template(STRIPS, "[assistant]<think>\n"), "<think>\n|Hm\n</think>\n\nSo"),
        (template("{{ '(' ~ m.thinking ~ ')' if m.thinking }}" + STRIPS), "|(Hm)So"),
    ],
)
def test_reasoning_is_scored_wherever_the_record_and_the_template_keep_it(answer, source, passage):
    assert scored([[user("Why"), answer]], source) == ([f"{ASKED}{passage}</s>"], [])


def test_earlier_reasoning_is_scored_in_its_turn_and_then_dropped():
    chat = [user("Why"), assistant("<think>a</think>b"), user("Why"), assistant("c")]
    expected = [f"{ASKED}|<think>a</think>b</s>", f"{ASKED}b</s>{ASKED}|c</s>"]
    assert scored([chat], template(STRIPS)) == (expected, [])


@pytest.mark.parametrize("opening", ["[assistant]", "[assistant]Go:"])
@pytest.mark.parametrize(
    "content", ["m.content.split('##')[-1]", "m.content[:7]", "m.content | upper", "'...'"]
)
def test_an_answer_that_the_template_rewrites_is_scored_as_written(content, opening):
    source = template(f"{{{{ m.content if m.role == 'user' else {content} }}}}", opening)
    (passage,), (notice,) = scored([[user("Why"), assistant("plan ## So")]], source)
    assert passage.partition("|")[2].removesuffix("</s>") == "plan ## So"
    assert "scored as they are written" in notice


def test_an_answer_is_not_taken_for_the_templates_own_words():
    source = template("{{ m.content }} ends", "[assistant]Go:")
    assert scored([[user("Why"), assistant("e")]], source)[0][0].endswith("]|e ends</s>")


@pytest.mark.parametrize(
    ("record", "field", "named"),
    [
        ({"prompt": "Why", "comeback": "So"}, None, "comeback"),
        ({"prompt": "Why", "completion": "So", "backstory": PROSE}, None, "backstory"),
        ({"prompt": "Why", "output": "So", "better_output": PROSE}, None, "better_output"),
        ({"question": "Why", "choices": ["a", "b"], "answer": 1}, None, "choices"),
        ({"question": "Why", "answer": PROSE}, "question", "answer"),
        ({"text": "Why", "completion": PROSE}, None, "completion"),
    ],
)
def test_what_is_not_scored_is_named(record, field, named):
    notices = scored([record], field=field)[1]
    assert notices == [f"these fields are not part of the held-out text: {named}"]


def test_a_named_field_is_scored_by_itself():
    assert scored([{"instruction": PROSE, "output": "So"}], field="output") == (["S|o"], [])


def test_empty_rows_are_skipped_and_counted():
    rows = [{"text": ""}, {"text": "So"}, {"text": " \n"}, {"text": None}, ""]
    rows += [{"messages": []}, {"prompt": "Why", "completion": ""}]
    assert scored(rows) == (["S|o"], ["texts: skipped 6 of 7 rows, whose text is empty"])
    with pytest.raises(InputError, match="no token to score"):
        scored(rows[:1])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("e.csv", "id,question,answer\n1,Why,So\n"),
        ("e.txt", '{"question": "Why", "answer": "So"}\n'),
        ("e.json", '{"data": [{"question": "Why", "answer": "So"}]}'),
    ],
)
def test_questions_are_found_in_any_kind_of_file(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert scored(str(tmp_path / name)) == (["Why\n\n|So"], [])


def test_a_row_that_is_skipped_has_its_other_text_named():
    rows = [{"prompt": "Why", "output": None, "comeback": PROSE}, {"text": "", "story": PROSE}]
    assert scored([*rows, "So"])[1][1].endswith("held-out text: comeback, story")
    with pytest.raises(InputError, match="one of comeback, story, set text_field"):
        scored(rows)


def test_a_question_with_no_answer_is_refused():
    with pytest.raises(InputError, match=r"no answer as text beside the question.*text_field"):
        scored([{"question": "Why", "answers": {"text": ["So"]}}])


def test_a_blank_line_is_not_scored_where_the_answer_changes_its_tokens():
    merges = [("Ċ", "Ċ"), ("Ġ", "S")]  # as GPT-2 has them: a blank line, and a space before a word
    record = {"question": "Why", "answer": "So"}
    assert scored([record], merges=merges)[0] == ["Why\n\n|So"]
    assert scored([record | {"question": "Why\n\n "}], merges=merges)[0] == ["Why\n\n| So"]
    source = template("\n\n{{ m.content }}", opening="[assistant]\n\n")
    (passage,), _ = scored([record], source, chat=True, merges=merges)
    assert passage.endswith("[assistant]\n\n|So</s>")
