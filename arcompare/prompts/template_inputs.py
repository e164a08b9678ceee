"""What reaches a chat template beside the messages: tools, and arguments of its own."""

import re
from collections.abc import Mapping
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.prefill import CONTINUE, NEW_TURN, to_continuation
from arcompare.prompts.values import STARTS_AS_JSON, from_json, json_copy, truth_of, without_nulls

ARGUMENTS = "chat_template_kwargs"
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


def to_tools(value: object, source: str) -> Tools | None:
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
        value[CONTINUE] = to_continuation(continued, source)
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


def _decoded(value: object, source: str) -> object:
    if not isinstance(value, str):
        return value
    if value.strip() in ("", "[]", "null"):
        return []
    return from_json(value, "tools", source) if STARTS_AS_JSON.match(value) else value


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
