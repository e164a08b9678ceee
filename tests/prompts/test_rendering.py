"""Faults are planted in templates. The code knows none of them by name."""

import pytest

from arcompare import InputError
from arcompare.prompts.records import to_prompt
from arcompare.prompts.rendering import CHECKED
from tests.prompts.spelled import asked, assistant, encoder, template, user

PARTS = "{% for part in m.content %}{{ part.text }}{% endfor %}"
SYSTEM = {"role": "system", "content": "Be brief."}
CHAT = [SYSTEM, user("你好？"), assistant("!"), user("Dear Ann,\nwho won the 2nd game?")]
CALL = [{"type": "function", "function": {"name": "score", "arguments": {}}}]


def unless(condition, otherwise=""):
    return template(
        f"{{% if {condition} %}}{otherwise}{{% else %}}{{{{ m.content }}}}{{% endif %}}"
    )


@pytest.mark.parametrize(
    "source",
    [
        template(PARTS),
        template("{{ m.content[0].text + '' }}"),
        unless("m.role == 'user'", PARTS),
        unless("m.role != 'system'", PARTS),
        unless("m.content is not string", "parts"),
    ],
)
def test_each_role_gets_the_form_that_the_template_reads(source):
    expected = "".join(f"[{turn['role']}]{turn['content']}</s>" for turn in CHAT) + "[assistant]"
    assert asked(CHAT, source) == (expected, [])
    assert encoder([to_prompt(CHAT, "here")], source).end_of_turn() == "</s>"


@pytest.mark.parametrize(
    ("source", "role"),
    [
        (unless("m.role == 'system'"), "system"),
        (unless("loop.index == 2"), "user"),
        (unless("'？' in m.content"), "user"),
        (template().replace("in messages", "in messages if m.content[:4] != 'Dear'"), "user"),
    ],
)
def test_a_message_that_is_left_out_is_refused(source, role):
    with pytest.raises(InputError, match=f"leaves out a {role} message"):
        asked(CHAT, source)


def test_a_message_is_not_taken_for_the_templates_own_words():
    with pytest.raises(InputError, match="leaves out a user message"):
        asked([user("user")], template("{{ m.role }}"))


@pytest.mark.parametrize(
    ("content", "loss"),
    [
        ("m.content[:12]", "cuts or rewrites user"),
        ("m.content[-12:]", "cuts or rewrites user"),
        ("m.content | truncate(15)", "cuts or rewrites user"),
        ("m.content.split('\\n')[0]", "cuts or rewrites user"),
        ("m.content | replace('2', '')", "cuts or rewrites user"),
        ("m.content[1:] if m.content | length > 20 else m.content", "cuts or rewrites user"),
        ("m.content | lower if loop.first else m.content", "cuts or rewrites system"),
        ("m.content if m.role != 'assistant'", "leaves out assistant"),
    ],
)
def test_text_that_a_template_loses_is_named(content, loss):
    notices = asked(CHAT, template(f"{{{{ {content} }}}}"))[1]
    assert notices == [f"the chat template {loss} messages, as in prompt 1"]


@pytest.mark.parametrize(
    ("chat", "content"),
    [
        ([user("  Hi\n")], "m.content | trim"),
        ([user('Say "no"\nnow')], "m.content | tojson"),
        ([user("Hi /off you")], "m.content | replace('/off', '') ~ ':' ~ ('/off' in m.content)"),
        ([SYSTEM | {"content": "/think"}, user("Hi")], "m.content | replace('/think', '')"),
        ([user("a"), assistant("<think>b</think>c"), user("d")], "m.content.split('</think>')[-1]"),
        (
            [user("a", name="Ann"), assistant("b", thinking="c d e f", weight=0), user("g")],
            "m.content",
        ),
        ([user("a"), assistant("", tool_calls=CALL), user("b")], "m.content ~ m.tool_calls"),
    ],
)
def test_what_templates_usually_do_gets_no_notice(chat, content):
    assert asked(chat, template(f"{{{{ {content} }}}}"))[1] == []


@pytest.mark.parametrize("more", [{"tool_calls": CALL}, {"aside": "she was not there"}])
def test_a_key_of_a_message_that_the_template_never_reads_is_named(more):
    (only,) = asked([user("a"), assistant("b", **more), user("c")])[1]
    assert f"never reads a message's {next(iter(more))}" in only


@pytest.mark.parametrize(
    ("odd", "content"),
    [
        ([user("See <b>this")], "m.content | replace('<b>', '')"),
        ([user("long " * 30)], "m.content[:99]"),
        ([user("a"), assistant("b"), user("c")], "m.content if m.role == 'user'"),
    ],
)
def test_one_chat_among_thousands_is_found_with_few_renderings(odd, content, monkeypatch):
    chats = [[user(f"This is question number {i}")] for i in range(5000)]
    chats[3210] = odd
    prompts = [to_prompt(chat, f"line {i}") for i, chat in enumerate(chats)]
    made, calls = encoder(prompts, template(f"{{{{ {content} }}}}")), []
    apply = made.tokenizer.apply_chat_template
    monkeypatch.setattr(
        made.tokenizer, "apply_chat_template", lambda *x, **y: calls.append(1) or apply(*x, **y)
    )
    (only,) = made.notices
    assert only.endswith("as in line 3210")
    assert len(calls) < 2 * CHECKED
