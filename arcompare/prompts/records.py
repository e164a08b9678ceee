"""How a text, a list or a record becomes a prompt."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.chats import unread_keys
from arcompare.prompts.fields import CHAT_FIELDS, PUBLISHED, Found, find_prompt, snake_case
from arcompare.prompts.groups import group_of, without_field
from arcompare.prompts.inputs import TEXT, TEXT_ONLY, Inputs, text_parts
from arcompare.prompts.leftovers import Leftovers
from arcompare.prompts.media_records import find_asked, with_media, without_targets
from arcompare.prompts.prefill import (
    CONTINUE,
    ends_with_answer,
    flagged,
    is_request,
    take_continuation,
    take_new_turn,
)
from arcompare.prompts.prompt import Answer as Answer
from arcompare.prompts.prompt import Prompt as Prompt
from arcompare.prompts.template_inputs import ARGUMENTS, Tools, to_arguments, to_tools
from arcompare.prompts.values import (
    STARTS_AS_JSON,
    checked_text,
    from_json,
    is_blank,
    listed,
)

# The formats that keep a chat's system message in a field of its own: ShareGPT and Responses.
SYSTEM_FIELDS = {"conversations": "system", "body.input": "body.instructions"}
WITH_INPUT = ("instruction", "question")  # the second is looked for only in held-out text


def to_prompt(
    item: object,
    source: str,
    field: str | None = None,
    inputs: Inputs = TEXT_ONLY,
    *,
    group_field: str | None = None,
) -> Prompt:
    """Text, a list of messages or of ids, a clip, a picture, or a record that holds them."""
    rest, inputs = inputs.split(item, source)
    if isinstance(rest, Mapping):
        prompt = _from_record(rest, source, field, inputs)
    else:
        prompt = _from_value(rest, source, inputs)
        prompt = prompt._replace(begun=ends_with_answer(prompt.content))
    if not group_field:
        return prompt
    group = group_of(item, source, group_field)
    return prompt._replace(group=group, unused=without_field(prompt.unused, group_field))


def _from_value(item: object, source: str, inputs: Inputs) -> Prompt:
    item = listed(item)
    if isinstance(item, str):
        return Prompt(checked_text(item, source), source)
    if isinstance(item, Sequence) and all(
        type(x) is not bool and isinstance(x, Integral) for x in item
    ):
        return Prompt(tuple(map(int, item)), source)
    if isinstance(item, Sequence) and all(isinstance(x, Mapping) for x in item):
        return _from_turns(item, source, inputs)
    raise InputError(f"{source}: a prompt must be text or a list of messages, not {item!r:.60}")


def read_found(found: Found, source: str, named: bool, inputs: Inputs = TEXT_ONLY) -> Prompt:
    """Each step takes the fields that it uses out of `found.beside`, which leaves the unused."""
    value, later_turns = _first_question(_decoded(found, source, named))
    if is_blank(value) and inputs.of_record:
        value = ""
    elif is_blank(value):
        raise InputError(f"{source}: the field {found.path} is empty")
    if isinstance(value, Mapping):
        raise InputError(
            f"{source}: a prompt must be text or a list of messages, not {value!r:.60}; "
            f"name a field inside it as prompt_field={found.path}.NAME"
        )
    unused = [f"{found.path} after the first"] * later_turns
    if found.path in WITH_INPUT and not named:
        unused += _open_first_instance(found, source)
        value = _with_input(value, found, source)
    if found.path == "body.input" and isinstance(value, str):  # the Responses API only chats
        value = [{"role": "user", "content": value}]

    prompt = with_media(_from_value(value, source, inputs), inputs.of_record, found)
    content = _with_system(prompt.content, found, source)
    tools = _take_tools(found, source, is_chat=isinstance(content, list))
    arguments = (prompt.template_arguments or {}) | _take_arguments(found, source)
    if isinstance(content, list):
        arguments = take_continuation(found, content, source) | arguments
        take_new_turn(found, continued=bool(arguments.get(CONTINUE)))
    return prompt._replace(
        content=content,
        unused=(*prompt.unused, *unused),
        tools=tools,
        template_arguments=arguments or None,
        begun=ends_with_answer(content) and is_request(found),
    )


def _from_record(
    record: Mapping[Any, Any], source: str, field: str | None, inputs: Inputs
) -> Prompt:
    if inputs.of_record:
        found = find_asked(record, source, field, inputs.takes(TEXT))
        found = without_targets(found)
    else:
        found = find_prompt(record, source, field)
    prompt = read_found(found, source, bool(field), inputs)
    unused = tuple(Leftovers(prompt.texts).among(found.beside)) if found.beside else ()
    return prompt._replace(unused=prompt.unused + unused) if unused else prompt


def _from_turns(turns: Sequence[Mapping[Any, Any]], source: str, inputs: Inputs) -> Prompt:
    messages, media = inputs.chat(turns, source)
    arguments = flagged(messages) or None
    prompt = Prompt(messages, source, tuple(unread_keys(messages)), None, arguments, media=media)
    contents = (listed(turn.get("content")) for turn in turns)
    if parts := [content for content in contents if isinstance(content, list | Mapping)]:
        unused = Leftovers(prompt.texts).within(list(map(text_parts, parts)), "content")
        return prompt._replace(unused=(*prompt.unused, *unused))
    return prompt


def _decoded(found: Found, source: str, named: bool) -> object:
    """Tables often hold a chat as JSON. Under any other name, text is text."""
    value = found.value
    if found.name not in CHAT_FIELDS or not isinstance(value, str) or not value.strip():
        return value
    # A published format has a list there, so other text is a damaged one.
    if STARTS_AS_JSON.match(value) or (found.path in PUBLISHED and not named):
        return from_json(value, f"the field {found.path}", source)
    return value


def _first_question(value: object) -> tuple[object, bool]:
    """MT-Bench lists a user's questions. Those after the first need answers, which it lacks."""
    if not isinstance(value, list) or not value:
        return value, False
    questions = [x["content"] if isinstance(x, dict) and [*x] == ["content"] else x for x in value]
    if all(isinstance(question, str) for question in questions):
        return questions[0], len(questions) > 1
    return value, False


def _open_first_instance(found: Found, source: str) -> list[str]:
    """Self-Instruct lists inputs and outputs under `instances`. Gives what is then left unused."""
    instances = listed(found.beside.get("instances"))
    if isinstance(instances, str) and STARTS_AS_JSON.match(instances):
        with suppress(InputError):
            instances = from_json(instances, "instances", source)
    if not (instances and isinstance(instances, list) and isinstance(instances[0], Mapping)):
        return []
    del found.beside["instances"]
    for key, value in instances[0].items():
        if not is_blank(value):
            found.beside[f"instances.{snake_case(str(key))}"] = value
    return ["instances after the first"] * (len(instances) > 1)


def _with_input(instruction: object, found: Found, source: str) -> object:
    """Alpaca and Dolly keep what an instruction is about in a second field."""
    for name in ("input", "context", "instances.input"):
        if extra := found.beside.pop(name, None):
            if not isinstance(instruction, str) or not isinstance(extra, str):
                raise InputError(f"{source}: an instruction and its input must be text")
            return f"{instruction}\n\n{extra}"
    return instruction


def _with_system(content: Any, found: Found, source: str) -> Any:
    path = SYSTEM_FIELDS.get(found.path, "")
    if not isinstance(found.beside.get(path), str) or not isinstance(content, list):
        return content
    if any(turn["role"] == "system" for turn in content):
        return content
    return [{"role": "system", "content": checked_text(found.beside.pop(path), source)}, *content]


def _take_tools(found: Found, source: str, is_chat: bool) -> Tools | None:
    if (path := found.nearest("tools")) is None:
        return None
    try:
        tools = to_tools(found.beside[path], source)
    except InputError:
        if is_chat:
            raise
        return None  # beside raw text the word may mean anything, so the field is only named
    if tools is not None:
        del found.beside[path]
    return tools or None


def _take_arguments(found: Found, source: str) -> dict[str, Any]:
    path = found.nearest(ARGUMENTS)
    return {} if path is None else to_arguments(found.beside.pop(path), source)
