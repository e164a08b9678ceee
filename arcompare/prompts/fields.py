"""Which field of a record holds the prompt, and which others look like part of it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.prompts.chats import MEDIA
from arcompare.prompts.values import STARTS_AS_JSON, from_json, is_blank, is_empty, listed, name_of

FIELDS = ("messages", "prompt", "instruction", "text")
# Those of ShareGPT, LMSYS, MT-Bench and OpenAI's batches, tried when none of the above is filled.
PUBLISHED = ("conversations", "conversation", "turns", "body.messages", "body.prompt", "body.input")
CHAT_FIELDS = ("messages", "conversations", "conversation", "turns")

# Fields that may be the same prompt over again, and fields that add to one.
RIVALS = frozenset({*FIELDS, *CHAT_FIELDS, "question", "query", "problem"})
COMPANIONS = frozenset(
    {
        *("system", "system_prompt", "system_message", "system_instruction", "sys_prompt"),
        *("developer", "instructions", "preamble", "persona", "user_prompt", "prefix", "suffix"),
        *("input", "inputs", "context", "contexts", "passage", "passages", "paragraph", "article"),
        *("document", "documents", "choices", "options", "hint", "starter_code"),
        *("history", "chat_history", "conversation_history", "examples", "few_shot", "prefill"),
        *("tools", "available_tools", "function", "functions", "tool_choice", "response_format"),
        *("chat_template", "chat_template_kwargs", "template_kwargs", "extra_body"),
        *("enable_thinking", "reasoning_effort", "add_generation_prompt", "continue_final_message"),
        *MEDIA,
    }
)

_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|[ -]")
_INDEX = re.compile(r"-?[0-9]{1,9}")


class Found(NamedTuple):
    """A record's prompt, and the fields that stand beside it or beside an object around it."""

    path: str
    value: Any
    beside: dict[str, Any]  # by dotted path, the outermost first

    @property
    def name(self) -> str:
        return last_step(self.path)

    def nearest(self, name: str) -> str | None:
        """The path of the field of this name that stands closest to the prompt."""
        return next((path for path in reversed(self.beside) if last_step(path) == name), None)

    def filled(self, path: str) -> bool:
        return not is_blank(self.beside.get(path))


def usual_fields(keys: Iterable[object], field: str | None) -> list[str]:
    """The keys, as names, that are `field` or begin its path; with no `field`, those in FIELDS."""
    names = set(map(name_of, keys))
    wanted = (name_of(field), name_of(field.partition(".")[0])) if field else FIELDS
    return [name for name in dict.fromkeys(wanted) if name in names]


def has_prompt(
    record: Mapping[Any, Any], source: str, field: str | None, also: Sequence[str] = ()
) -> bool:
    if usual_fields(record, field):
        return True
    return not field and any(follow(record, path, source) for path in (*PUBLISHED, *also))


def find_prompt(
    record: Mapping[Any, Any], source: str, field: str | None, also: Sequence[str] = ()
) -> Found:
    """The named field, or the first that is filled of the usual ones and then `also`."""
    names = list(map(name_of, record))
    if not field and (twice := [name for name in FIELDS if names.count(name) > 1]):
        raise InputError(f"{source}: two fields are named {twice[0]}")
    empty = None
    for path in [field] if field else (*FIELDS, *PUBLISHED, *also):
        if found := follow(record, path, source):
            if not is_empty(found.value):
                return found
            empty = empty or found
    if empty:
        return empty
    usual = f"{', '.join((*FIELDS, *also))}, conversations, turns or body.messages"
    unread = [name for name in names if name in MEDIA and not is_empty(record.get(name))]
    raise InputError(
        f"{source}: no field {repr(field) if field else usual} among {names_in(record)}; "
        + (f"this pair of models takes no {unread[0]}" if unread else "name one with prompt_field")
    )


def names_in(record: Mapping[Any, Any]) -> str:
    """Its fields, for a message."""
    return " ".join(", ".join(map(str, record)).split())[:200] or "none"


def follow(holder: Any, path: str, source: str) -> Found | None:
    """What a path leads to. A key that itself has dots comes before a step inward."""
    step, rest = path, ""
    if (key := _key(holder, step, source)) is None and "." in path:
        step, _, rest = path.partition(".")
        key = _key(holder, step, source)
    if key is None:
        return None

    here, value, beside = name_of(step), listed(holder[key]), _beside(holder, key, source)
    if not rest:
        return Found(here, value, beside)
    if isinstance(value, str) and STARTS_AS_JSON.match(value):
        value = from_json(value, f"the field {here}", source)
    if inner := follow(value, rest, source):
        beside |= {f"{here}.{name}": other for name, other in inner.beside.items()}
        return Found(f"{here}.{inner.path}", inner.value, beside)
    return None


def _key(holder: object, step: str, source: str) -> Any:
    """A list's index, or a record's key in any letter case; None if there is no such item."""
    if isinstance(holder, list) and _INDEX.fullmatch(step):
        return int(step) if -len(holder) <= int(step) < len(holder) else None
    if not isinstance(holder, Mapping):
        return None
    name = name_of(step)
    keys = [key for key in holder if name_of(key) == name]
    if len(keys) > 1 and step not in keys:
        raise InputError(f"{source}: two fields are named {name}")
    return step if len(keys) > 1 else next(iter(keys), None)


def _beside(holder: Any, own: object, source: str) -> dict[str, Any]:
    """The other fields. Those that are known to belong to a prompt count only if filled."""
    beside: dict[str, Any] = {}
    for key, value in holder.items() if isinstance(holder, Mapping) else ():
        name = snake_case(str(key))
        if key == own:
            continue
        if name not in COMPANIONS and name not in RIVALS:
            if name in beside:  # both are kept, so that neither goes unseen
                name = f"second_{name}"
            beside[name] = value
        elif not is_empty(value):
            if name in beside and name in ("input", "tools", "chat_template_kwargs"):
                raise InputError(f"{source}: two fields are named {name}")
            beside[name] = listed(value)
    return beside


@lru_cache(maxsize=1024)
def snake_case(key: str) -> str:
    name = name_of(key)
    known = name in COMPANIONS or name in RIVALS
    return name if known else _WORD_BREAK.sub("_", key.strip()).lower()


def last_step(path: str) -> str:
    return path.rpartition(".")[2]
