"""What a record gives a chat template beside its messages: tools, arguments, and a prefill."""

import re
from collections.abc import Mapping
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.chats import Messages
from arcompare.prompts.fields import PromptField
from arcompare.prompts.values import from_json, json_copy, opened_json, truth_of, without_nulls

ARGUMENTS = "chat_template_kwargs"
CONTINUE, NEW_TURN = "continue_final_message", "add_generation_prompt"
FLAGS = ("prefix", "partial")  # on the message: Mistral's and DeepSeek's, and Kimi's and Qwen's
TRL_ANSWERS = ("completion", "chosen")  # beside these, a `prompt` may end with a prefill
# apply_chat_template takes these for itself, or sets them for the template.
RESERVED = frozenset(
    {
        *("self", "conversation", "conversations", "messages", "tools", "documents"),
        *("chat_template", NEW_TURN),
        *("tokenize", "tokenizer_kwargs", "sanitize_control_tokens"),
        *("padding", "truncation", "max_length"),
        *("return_tensors", "return_dict", "return_assistant_tokens_mask"),
    }
)

Tools = list[dict[str, Any]]

_GENERATION_TAG = re.compile(r"\{%[-+]?\s*(end)?generation\s*[-+]?%\}")


def _to_tools(value: object, source: str) -> Tools | None:
    """The tools that a field defines, or None if it holds something else, such as their names."""
    value = _decoded(value, source)
    items = value if isinstance(value, list | tuple) else [value]
    tools = [_decoded(item, source) for item in items]
    if not all(isinstance(tool, Mapping) for tool in tools):
        return None
    tools = json_copy(tools, "tools", source)
    return without_nulls(tools) if _null_filled(tools) else tools


def to_arguments(value: object, source: str) -> dict[str, Any]:
    if isinstance(value, str):
        value = from_json(value, ARGUMENTS, source) if value.strip() else None
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"{source}: {ARGUMENTS} must map names to values, not {value!r:.60}")
    value = dict(value)
    if (continued := value.pop(CONTINUE, None)) is not None:
        value[CONTINUE] = _to_continuation(continued, source)
        if value[CONTINUE] and truth_of(value.get(NEW_TURN)) is False:  # they are given together
            del value[NEW_TURN]
    if taken := sorted(RESERVED.intersection(value)):
        fix = "give tools as a field of the record" if taken[0] == "tools" else "leave it out"
        raise InputError(
            f"{source}: {ARGUMENTS} cannot set apply_chat_template's own {taken[0]}; {fix}"
        )
    return json_copy(value, ARGUMENTS, source)


def variables_of(template: str) -> set[str]:
    """The names that a template takes from its caller."""
    from jinja2 import Environment, TemplateError, meta

    environment = Environment(extensions=["jinja2.ext.loopcontrols"])
    try:  # the generation tag is transformers' own, and only marks the assistant's text
        return meta.find_undeclared_variables(environment.parse(_GENERATION_TAG.sub("", template)))
    except TemplateError:  # it uses some other extension, so any of its words may be a name
        return set(re.findall(r"\w+", template))


def _to_continuation(value: object, source: str) -> bool | str:
    """True, false, or the field of the message to continue, as transformers takes it."""
    if (truth := truth_of(value)) is not None:
        return truth
    if isinstance(value, str) and value.isidentifier():
        return value
    raise InputError(f"{source}: {CONTINUE} must be true or false, not {value!r:.60}")


def prefill_flag(messages: Messages) -> dict[str, Any]:
    """The argument that a flag on the last message stands for."""
    last = messages[-1]
    asks = last["role"] == "assistant" and any(truth_of(last.get(flag)) for flag in FLAGS)
    return {CONTINUE: True} if asks else {}


def take_arguments(
    found: PromptField, content: object, given: dict[str, Any], source: str
) -> dict[str, Any]:
    """`given`, with the record's own. A chat's prefill, however it is asked for, becomes one."""
    if path := found.nearest(ARGUMENTS):
        given = given | to_arguments(found.beside.pop(path), source)
    if not isinstance(content, list):
        return given
    continued: bool | str = False
    if path := found.nearest(CONTINUE):  # as vLLM takes it
        continued = _to_continuation(found.beside.pop(path), source)
    elif found.name == "prompt" and content[-1]["role"] == "assistant":
        continued = any(found.filled(name) for name in TRL_ANSWERS)
    if continued:
        given = {CONTINUE: continued} | given
    # vLLM's other switch is of use only where it says what is done anyway.
    starts_turn = not given.get(CONTINUE)
    if (path := found.nearest(NEW_TURN)) and truth_of(found.beside[path]) is starts_turn:
        del found.beside[path]
    return given


def ends_with_answer(content: object) -> bool:
    return isinstance(content, list) and len(content) > 1 and content[-1]["role"] == "assistant"


def is_request(found: PromptField) -> bool:
    """A training record ends with its answer, but a prompt or a request has none."""
    named = found.name == "prompt" or found.path.startswith("body.")
    return named or found.nearest("max_tokens") is not None


def take_tools(found: PromptField, source: str, is_chat: bool) -> Tools | None:
    if (path := found.nearest("tools")) is None:
        return None
    try:
        tools = _to_tools(found.beside[path], source)
    except InputError:
        if is_chat:
            raise
        return None  # beside raw text the word may mean anything, so the field is only named
    if tools is not None:
        del found.beside[path]
    return tools or None


def _decoded(value: object, source: str) -> object:
    is_none = isinstance(value, str) and value.strip() in ("", "[]", "null")
    return [] if is_none else opened_json(value, "tools", source)


def _null_filled(value: object) -> bool:
    """Whether these schemas have been through a columnar table: no property is null otherwise."""
    if isinstance(value, list):
        return any(map(_null_filled, value))
    if not isinstance(value, dict):
        return False
    properties = value.get("properties")
    if isinstance(properties, dict) and None in properties.values():
        return True
    return any(map(_null_filled, value.values()))
