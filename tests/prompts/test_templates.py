import inspect
from datetime import datetime

import pytest

from arcompare import InputError
from arcompare.pairing.encoded_prompts import CHECKED_FIRST, EncodedPrompts
from arcompare.prompts.records import to_prompt
from arcompare.prompts.template_inputs import RESERVED
from arcompare.prompts.templates import PromptEncoder
from tests import tiny

TEMPLATE = (
    "{% for tool in tools or [] %}{{ tool.name }} {% endfor %}{{ messages[0].content }} "
    "{% generation %}{{ first }} {{ last }}{% endgeneration %}{% set own = 1 %}"
)
CHAT = {"messages": [{"role": "user", "content": "a"}]}
TOOLS = {"tools": [{"name": "b"}]}


def encoder(records, template=TEMPLATE, arguments=None, chat=False):
    prompts = [to_prompt(record, f"prompt {i}") for i, record in enumerate(records, 1)]
    words = tiny.tokenizer(template=template)
    now = datetime(2001, 1, 1)
    made = PromptEncoder(words, prompts, now, start=0, chat=chat, template_arguments=arguments)
    return made, prompts


def texts(records, **settings):
    made, prompts = encoder(records, **settings)
    assert made.notices == []
    return [" ".join(tiny.WORDS[i] for i in made.encode(prompt)) for prompt in prompts]


def test_tools_and_arguments_reach_the_template_and_a_records_own_win():
    records = [CHAT, CHAT | TOOLS | {"chat_template_kwargs": {"last": "a"}}, {"text": "c"} | TOOLS]
    arguments = {"first": "b", "last": "c"}
    assert texts(records, arguments=arguments, chat=True) == ["a b c", "b a b a", "b c b c"]


def test_tools_get_the_template_that_is_named_for_them():
    named = {"default": "c {{ messages[0].content }}", "tool_use": TEMPLATE}
    assert texts([CHAT, CHAT | TOOLS], template=named) == ["c a", "b a"]


@pytest.mark.parametrize(
    ("record", "settings", "notice"),
    [
        (CHAT | TOOLS, {"template": tiny.TEMPLATE}, "never reads tools"),
        (CHAT | {"chat_template_kwargs": {"last": "", "own": 2}}, {}, "chat_template_kwargs: own"),
        (CHAT, {"arguments": {"frist": "a"}}, "chat_template_kwargs: frist"),
        ({"prompt": "a"} | TOOLS, {}, "tools are not used"),
        ("a", {"arguments": {"first": "a"}}, "chat_template_kwargs are not used"),
    ],
)
def test_what_the_template_never_reads_is_named(record, settings, notice):
    (only,) = encoder([record], **settings)[0].notices
    assert notice in only


def test_no_argument_may_stand_in_for_one_of_transformers():
    parameters = inspect.signature(tiny.tokenizer().apply_chat_template).parameters
    assert set(parameters) - RESERVED == {"kwargs", "continue_final_message"}
    with pytest.raises(InputError, match=r"chat_template_kwargs cannot set .* chat_template;"):
        encoder([CHAT], arguments={"chat_template": "c"})


def test_a_prompt_that_its_tools_make_too_long_is_refused_before_the_run():
    wordy = {"messages": [{"role": "user", "content": "a a"}]}
    made, prompts = encoder([wordy] * CHECKED_FIRST + [CHAT | {"tools": [{"name": "b"}] * 9}])
    with pytest.raises(InputError, match=f"prompt {CHECKED_FIRST + 1} .* take 11 tokens"):
        EncodedPrompts(prompts, lambda x: [made.encode(x)], {"reference": 8}, 1)
