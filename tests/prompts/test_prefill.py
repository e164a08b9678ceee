import json

import pytest

from arcompare import InputError
from arcompare.prompts.records import to_prompt
from tests.prompts.spelled import asked, assistant, encoder, template, tokenizer, user

BEGUN = [user("Hi"), assistant("Well, ")]
ON = {"continue_final_message": True}
VLLM = ON | {"add_generation_prompt": False}
ASKS = [
    {"messages": BEGUN, **ON},
    {"messages": BEGUN, "continue_final_message": "TRUE"},  # as a table has it
    {"messages": BEGUN, "chat_template_kwargs": ON},
    {"messages": BEGUN, "chat_template_kwargs": VLLM},
    {"body": {"messages": BEGUN, **VLLM}},
    [user("Hi"), assistant("Well, ", prefix=True)],
    {"messages": [user("Hi"), assistant("Well, ", partial=True)]},
    {"prompt": BEGUN, "completion": [assistant("no")]},
    {"prompt": BEGUN, "chosen": [assistant("no")], "rejected": [assistant("yes")]},
]


@pytest.mark.parametrize("content", ["{{ m.content }}", "{{ m.content | trim }}"])
@pytest.mark.parametrize("record", ASKS)
def test_a_prefill_is_continued_as_transformers_continues_it(record, content):
    expected = tokenizer(template(content)).apply_chat_template(BEGUN, tokenize=False, **ON)
    assert asked(record, template(content)) == (expected, [])


@pytest.mark.parametrize("record", ASKS)
def test_the_request_survives_being_stored_and_reaches_a_server(record):
    prompt = to_prompt(json.loads(json.dumps(to_prompt(record, "here").plain())), "here")
    request = encoder([prompt]).as_request(prompt)
    assert [turn["content"] for turn in request.pop("messages")] == ["Hi", "Well, "]
    assert request == VLLM


def test_the_setting_applies_unless_a_records_own_argument_says_otherwise():
    assert asked(BEGUN, arguments=ON) == ("[user]Hi</s>[assistant]Well, ", [])
    record = {"messages": BEGUN, "chat_template_kwargs": {"continue_final_message": False}}
    assert asked(record, arguments=ON) == ("[user]Hi</s>[assistant]", [])


@pytest.mark.parametrize(
    "record",
    [
        {"messages": BEGUN},
        {"messages": [user("Hi"), assistant("Well, ", prefix=False)]},
        {"messages": BEGUN, "continue_final_message": False, "add_generation_prompt": True},
    ],
)
def test_a_training_record_loses_its_answer_and_is_stored_as_before(record):
    assert asked(record) == ("[user]Hi</s>[assistant]", [])
    assert to_prompt(record, "here").template_inputs == {}


@pytest.mark.parametrize(
    ("record", "settings", "notice"),
    [
        (BEGUN, {}, "last message is left out"),
        ({"prompt": BEGUN}, {}, "last message is left out"),
        ({"body": {"messages": BEGUN}}, {}, "last message is left out"),
        ({"messages": BEGUN, "max_tokens": 9}, {}, "last message is left out"),
        ({"messages": BEGUN, "add_generation_prompt": False}, {}, "add_generation_prompt"),
        ({"prompt": "Hi", **ON}, {}, "continue_final_message"),
        ([user("Hi"), assistant("So", thinking="Hm", prefix=True)], {}, "the reasoning of"),
        ("Hi", {"chat": True, "arguments": ON}, "continues a user message"),
    ],
)
def test_a_doubtful_ending_is_named(record, settings, notice):
    (only,) = asked(record, **settings)[1]
    assert notice in only


@pytest.mark.parametrize(("then", "count"), [("", 1), ("Well, ", 0)])
def test_a_recording_whose_prompt_lost_its_prefill_is_named(then, count):
    made = encoder([to_prompt({"messages": BEGUN, **ON}, "here")])
    made.recorded = {"here": tuple(made.tokenizer.encode(f"[user]Hi</s>[assistant]{then}"))}
    assert ["record again" in notice for notice in made.notices] == [True] * count


def test_a_switch_that_is_no_truth_is_refused():
    with pytest.raises(InputError, match="continue_final_message must be true or false"):
        asked({"messages": BEGUN, "continue_final_message": [1]})
