import json

import numpy as np
import pytest

from arcompare import InputError
from arcompare.prompts.records import Prompt, to_prompt
from arcompare.prompts.sources import gather_prompts

SYSTEM = {"role": "system", "content": "Be brief"}
USER = {"role": "user", "content": "Hi"}
ANSWER = {"role": "assistant", "content": "Yo"}
SHAREGPT = [{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Yo"}]
TOOLS = [{"name": "f", "parameters": {"properties": {"x": {"type": "string", "default": None}}}}]
OFF = {"enable_thinking": False}
BOTH = {"tools": TOOLS, "chat_template_kwargs": OFF}
PROSE = "The home side scored in the last minute."


def says(content):
    return {"messages": [{"role": "user", "content": content}]}


@pytest.mark.parametrize(
    ("record", "field", "content"),
    [
        ({"id": "x", "conversations": SHAREGPT}, "conversations", [USER, ANSWER]),
        (
            {"conversations": SHAREGPT, "system": "Be brief"},
            "conversations",
            [SYSTEM, USER, ANSWER],
        ),
        ({"conversation": json.dumps([USER]), "turn": 1}, "conversation", [USER]),
        ({"question_id": 81, "turns": ["Hi"]}, "turns", "Hi"),
        ({"turns": [{"content": "Hi"}]}, "Turns", "Hi"),
        ({"custom_id": "1", "body": {"model": "m", "messages": [USER]}}, "body.messages", [USER]),
        ({"body": json.dumps({"prompt": "Hi"})}, "body.prompt", "Hi"),
        ({"body": {"input": "Hi", "instructions": "Be brief"}}, "body.input", [SYSTEM, USER]),
        (says([{"type": "text", "text": "H"}, {"type": "input_text", "text": "i"}]), None, [USER]),
        (says([{"type": "text", "value": "Hi"}]), None, [USER]),
        (says([{"type": "text", "text": None, "content": "Hi"}]), None, [USER]),
        (says([{"type": "text", "text": {"value": "Hi", "annotations": []}}]), None, [USER]),
        (says([{"type": "text", "words": "Hi"}]), None, [USER]),
        ({"instruction": "Add", "instances": [{"input": "1", "output": "2"}]}, None, "Add\n\n1"),
        ({"prompt": '[{"role": "user"}]', "prompt_id": "7"}, "prompt", '[{"role": "user"}]'),
        ({"messages": np.array([USER]), "prompt": "Hi", "tools": float("nan")}, None, [USER]),
    ],
)
def test_published_records_are_read_with_their_field_named_or_not(record, field, content):
    assert to_prompt(record, "here") == to_prompt(record, "here", field) == Prompt(content, "here")


@pytest.mark.parametrize(
    ("field", "text"), [("a.b", "whole"), ("A.c.1", "y"), ("a.c.-2", "x"), ("a.d.e", "z")]
)
def test_a_dotted_field_is_a_key_or_else_a_path(field, text):
    record = {"a.b": "whole", "a": {"b": "inner", "c": ["x", "y"], "d.e": "z"}}
    assert to_prompt(record, "here", field).content == text


def test_messages_keep_the_keys_and_order_that_stored_runs_hash():
    chat = [{"Content": "Hi", "name": None, "ROLE": "User", "from": "web"}]
    expected = "[{'content': 'Hi', 'name': None, 'role': 'user', 'from': 'web'}]"
    assert repr(to_prompt({"messages": chat, **BOTH}, "here").content) == expected


def test_sharegpt_tool_turns_become_calls_and_results():
    call = {"name": "f", "arguments": {"x": "1"}}
    turns = [{"from": "function_call", "value": json.dumps(call)}]
    turns += [{"from": "observation", "value": "2"}]
    assert to_prompt(turns, "here").content == [
        {
            "role": "assistant",
            "content": "",
            "tool_calls": [{"type": "function", "function": call}],
        },
        {"role": "tool", "content": "2"},
    ]


@pytest.mark.parametrize(
    ("record", "field"),
    [
        ({"messages": [USER], **BOTH}, None),
        ({"chat": [USER], **BOTH}, "chat"),
        ({"prompt": "Hi", **{key: json.dumps(value) for key, value in BOTH.items()}}, None),
        ({"messages": [USER], **BOTH, "tools": [json.dumps(TOOLS[0])]}, None),
        ({"body": {"messages": [USER], **BOTH}}, None),
        (
            {"body": {"messages": [USER], "tools": TOOLS}, "chat_template_kwargs": OFF},
            "body.messages",
        ),
    ],
)
def test_tools_and_arguments_are_taken_and_survive_being_stored(record, field):
    prompt = to_prompt(record, "here", field)
    assert (prompt.tools, prompt.template_arguments, prompt.unused) == (TOOLS, OFF, ())
    assert to_prompt(json.loads(json.dumps(prompt.plain(field))), "here", field) == prompt


@pytest.mark.parametrize("item", ["", "Hi", [3, 4], [USER, ANSWER]])
def test_a_bare_prompt_is_stored_as_it_was_given(item):
    assert to_prompt(item, "here").plain("ignored") == item


def test_tools_that_went_through_a_table_lose_its_nulls():
    filled = [{"description": None, "parameters": {"properties": {"x": {}, "y": None}}}]
    prompt = to_prompt({"prompt": "Hi", "tools": filled}, "here")
    assert prompt.tools == [{"parameters": {"properties": {"x": {}}}}]


@pytest.mark.parametrize(
    ("record", "field", "named"),
    [
        ({"instruction": "Add", "input": "1 2", "output": "3"}, "instruction", "input"),
        (
            {"question": "Why", "choices": ["a"], "systemPrompt": "b"},
            "question",
            "choices, system_prompt",
        ),
        ({"prompt": "Hi", "tools": "['saw']"}, None, "tools"),
        ({"instruction": "A", "input": "B", "text": "A: B: C", "hint": "D"}, None, "hint"),
        ({"turns": ["Hi", "More"]}, None, "turns after the first"),
        ({"prompt": "Hi", "instruction": "Add", "tools": "hammer"}, None, "instruction, tools"),
        ({"text": "Hi", "conversations": SHAREGPT, "image": "a.png"}, None, "conversations, image"),
        ({"body": {"messages": [USER], "functions": TOOLS}}, None, "body.functions"),
        ({"tools": TOOLS, "body": {"messages": [USER], "tools": TOOLS}}, None, "tools"),
        ({"messages": [USER | {"images": ["a.png"]}]}, None, "images"),
        (
            {"instruction": "A", "instances": [{"input": "1"}] * 2},
            None,
            "instances after the first",
        ),
        ({"prompt": "Hi", "extra": [{"case": 1, "context": "Rome"}]}, None, "extra.context"),
        ({"prompt": "Pick", "A": "yes", "option_2": "no"}, None, "a, option_2"),
        # Under keys that no list knows.
        ({"prompt": "Who won?", "matchReport": PROSE}, None, "match_report"),
        ({"prompt": "谁赢了", "战报": "主队在最后一分钟得分"}, None, "战报"),
        ({"prompt": "Who won?", "x": {"y": [[{"z": PROSE}]]}}, None, "x.y.z"),
        ({"prompt": "Who won?", "cell": json.dumps({"z": PROSE})}, None, "cell.z"),
        ({"prompt": "Who won?", "quotes": np.array([PROSE])}, None, "quotes"),
        ({"prompt": "Who won?", "source": f"{PROSE} {PROSE}"}, None, "source"),
        (says([{"type": "text", "text": "Hi", "caption": PROSE}]), None, "content.caption"),
    ],
)
def test_what_looks_like_part_of_the_prompt_is_named(record, field, named, notices):
    gather_prompts(None, [record], field, None)
    assert notices == [f"these fields are not part of the prompts: {named}"]


@pytest.mark.parametrize(
    "record",
    [
        {"id": "a b c d", "source": "The New York Times", "label": 1, "messages": [USER, ANSWER]},
        {"instruction": "Who won?", "input": "", "output": PROSE, "category": "open qa"},
        {"prompt": "Who won?", "chosen": [USER, ANSWER], "rejected": PROSE, "score_chosen": 8.0},
        {"prompt": "def f():", "canonical_solution": PROSE, "test": PROSE, "entry_point": "f"},
        {"prompt": PROSE, "formatted": f"<user>{PROSE}</user>", "input_ids": np.arange(9)},
        {
            "prompt": [{"role": "user", "content": f"{PROSE} Who won?"}],
            "reward_model": {"style": "rule", "ground_truth": PROSE.upper()},
            "extra_info": {"split": "test", "question": PROSE, "answer": PROSE.upper()},
        },
    ],
)
def test_ordinary_records_get_no_notice(record, notices):
    gather_prompts(None, [record], None, None)
    assert notices == []


@pytest.mark.parametrize(
    ("record", "field", "cause"),
    [
        (says([{"type": "text", "text": "Hi"}, {"type": "image_url"}]), None, "1 .* 'image_url'"),
        (says([{"type": "image", "text": ""}]), None, "type 'image'"),
        (says([{"text": "Hi", "audio": "a.wav"}]), None, "type 'audio'"),
        ({"conversations": [{"from": "narrator", "value": "Hi"}]}, None, "role 'narrator'"),
        ({"conversations": str(SHAREGPT)}, None, "conversations is not JSON"),
        ({"turns": [" ", "Hi"]}, None, "turns is empty"),
        ({"body": {"messages": [USER]}}, "body", r"prompt_field=body\.NAME"),
        ({"turns": ["Hi"]}, "turns.1", "no field 'turns.1'"),
        (says("Hi") | {"tools": '[{"name": '}, None, "tools is not JSON"),
        (says("Hi") | {"tools": [{"name": print}]}, None, "tools must be plain JSON"),
        (says("Hi") | {"chat_template_kwargs": [1]}, None, "must map names to values"),
        (says("Hi") | {"chat_template_kwargs": {"tokenize": True}}, None, "own tokenize"),
    ],
)
def test_a_record_that_cannot_be_read_whole_is_refused(record, field, cause):
    with pytest.raises(InputError, match=f"^here: .*{cause}"):
        to_prompt(record, "here", field)
