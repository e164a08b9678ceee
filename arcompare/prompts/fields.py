"""Which field of a record holds the prompt, which names its group, and which go unused."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.prompts.chats import MEDIA
from arcompare.prompts.values import (
    MAX_DEPTH,
    checked_text,
    dtype_kind,
    is_blank,
    is_empty,
    listed,
    name_of,
    opened_if_valid,
    opened_json,
)

FIELDS = ("messages", "prompt", "instruction", "text")
# Those of ShareGPT, LMSYS, MT-Bench and OpenAI's batches, tried when none of the above is filled.
PUBLISHED = ("conversations", "conversation", "turns", "body.messages", "body.prompt", "body.input")
CHAT_FIELDS = ("messages", "conversations", "conversation", "turns")

# Fields that may be the same prompt over again, and fields that add to one.
OTHER_PROMPTS = frozenset({*FIELDS, *CHAT_FIELDS, "question", "query", "problem"})
PROMPT_PARTS = frozenset(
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

# Each of these is the last word of a key, in the singular: `ground_truth`, `chosen_responses`.
ANSWERS = frozenset(
    {
        *("answer", "completion", "response", "output", "target", "solution", "reply", "chosen"),
        *("reference", "truth", "gold", "ideal", "expected", "generation", "continuation"),
        *("summary", "reasoning", "thinking", "thought", "rationale", "cot", "assistant"),
    }
)
REMARKS = frozenset(
    {
        *("rejected", "test", "case", "rubric", "checklist", "criteria", "explanation", "feedback"),
        *("critique", "annotation", "note", "comment", "license", "citation", "header"),
    }
)
LABELS = frozenset(
    {
        *("id", "label", "source", "category", "subcategory", "subject", "topic", "domain", "type"),
        *("task", "tag", "class", "name", "title", "author", "model", "dataset", "split", "subset"),
        *("date", "time", "timestamp", "at", "url", "path", "file", "meta", "metadata", "info"),
        *("language", "country", "state", "level", "difficulty", "cluster", "group", "app"),
        *("uuid", "hash", "key", "idx", "index", "lang"),
    }
)
# Part of a prompt however short: `user_input`, `option_1`, or a table's columns A to D.
INPUTS = frozenset({"input", "context", "passage", "document", "option", "choice", "hint", *"abcd"})
PROSE, PROSE_IN_A_LABEL = 4, 12  # words
DISTINCT = 20  # characters that do not turn up within another text by chance

# Chinese, Japanese and Thai have no spaces, so two of their characters count as a word.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]{{1,2}}|[^\s{_UNSPACED}]+")
_QUALIFIER = re.compile(r"(_(list|text|content|[a-z])|_?[0-9]+)+$")


class PromptField(NamedTuple):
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
) -> PromptField:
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


def follow(holder: Any, path: str, source: str) -> PromptField | None:
    """What a path leads to. A key that itself has dots comes before a step inward."""
    step, rest = path, ""
    if (key := _key(holder, step, source)) is None and "." in path:
        step, _, rest = path.partition(".")
        key = _key(holder, step, source)
    if key is None:
        return None

    here, value, beside = name_of(step), listed(holder[key]), _beside(holder, key, source)
    if not rest:
        return PromptField(here, value, beside)
    if inner := follow(opened_json(value, f"the field {here}", source), rest, source):
        beside |= {f"{here}.{name}": other for name, other in inner.beside.items()}
        return PromptField(f"{here}.{inner.path}", inner.value, beside)
    return None


def group_of(item: object, source: str, field: str) -> str:
    """Text, a whole number or a truth value, as trimmed text."""
    if not isinstance(item, Mapping):
        raise InputError(f"{source} is not a record, so it has no group_field={field}")
    if (found := follow(item, field, source)) is None:
        raise InputError(f"{source}: no group_field {field!r} among {names_in(item)}")
    if is_blank(value := found.value):
        raise InputError(f"{source}: the group_field {field!r} is empty")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():  # as a data frame may hold one
        value = int(value)
    if not isinstance(value, str | int):
        raise InputError(
            f"{source}: the group_field {field!r} must be text, a whole number or a truth value, "
            f"not {value!r:.60}"
        )
    return checked_text(str(value), source).strip()


def without_field(unused: tuple[str, ...], field: str) -> tuple[str, ...]:
    return tuple(path for path in unused if _steps(path) != _steps(field))


def _steps(path: str) -> list[str]:
    """As a notice spells them, where the items of a list share its path."""
    return [snake_case(step) for step in path.split(".") if not step.lstrip("-").isdigit()]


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
        if name not in PROMPT_PARTS and name not in OTHER_PROMPTS:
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
    known = name in PROMPT_PARTS or name in OTHER_PROMPTS
    return name if known else _WORD_BREAK.sub("_", key.strip()).lower()


def last_step(path: str) -> str:
    return path.rpartition(".")[2]


class UnusedFields(NamedTuple):
    """Finds what a record holds beside the text that was read from it, and a notice must name.

    Prose is named under any key and at any depth, unless it repeats what was read. The lists above
    only say which keys need less than prose to be named, and which hold answers or labels.
    """

    texts: Sequence[str]  # what was read
    unwanted: Collection[str] = ANSWERS | REMARKS  # kinds of field that have no place in it
    words: int = PROSE  # the shortest text to name

    def among(self, fields: Mapping[str, Any]) -> Iterator[str]:
        """The paths to name, of the fields that stand beside the one that was read."""
        for path, value in fields.items():
            if (name := last_step(path)) in PROMPT_PARTS:
                yield path
            elif name not in OTHER_PROMPTS:
                yield from self.within(value, path)
            elif not self._same_prompt(value):
                yield path

    def within(self, value: object, path: str, depth: int = 0) -> Iterator[str]:
        """The paths to name, in a value of any shape. Items of a list share its path."""
        steps = path.split(".")
        if value is None or depth > MAX_DEPTH or _kind(steps[-1]) in self.unwanted:
            return
        if isinstance(value, str):
            value = opened_if_valid(value)
        elif dtype_kind(value) in ("O", "U"):  # an array of numbers is not worth unpacking
            value = listed(value)
        if isinstance(value, str):
            if _has_words(value, self._least_words(steps)) and not self._repeated(value):
                yield path
        elif isinstance(value, Mapping):
            for key, item in value.items():
                yield from self.within(item, f"{path}.{snake_case(str(key))}", depth + 1)
        elif isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
            for item in value:
                yield from self.within(item, path, depth + 1)

    def _least_words(self, steps: list[str]) -> int:
        if steps[-1] in PROMPT_PARTS or _kind(steps[-1]) in INPUTS:
            return 1
        return PROSE_IN_A_LABEL if any(_kind(step) in LABELS for step in steps) else self.words

    def _repeated(self, value: str) -> bool:
        """Data sets often carry a text twice: bare, and rendered with what goes around it."""
        if any(value.strip() in text for text in self.texts):
            return True
        return sum(map(len, self.texts)) >= DISTINCT and self._holds_all(value)

    def _holds_all(self, value: str) -> bool:
        parts = [part.strip() for text in self.texts for part in text.split("\n\n")]
        return bool(parts) and all(part in value for part in parts)

    def _same_prompt(self, value: object) -> bool:
        if isinstance(value, str):
            return self._repeated(value) or self._holds_all(value)
        if isinstance(value, list) and all(isinstance(turn, Mapping) for turn in value):
            return all(turn.get("content", turn.get("value")) in self.texts for turn in value)
        return isinstance(value, int | float)  # a count of turns, or a question's number


@lru_cache(maxsize=1024)
def _kind(name: str) -> str:
    word = _QUALIFIER.sub("", name[-80:]).rpartition("_")[2]
    return word if word.endswith("ss") else re.sub("ies$", "y", word).removesuffix("s")


def _has_words(text: str, count: int) -> bool:
    if len(text.split(maxsplit=count)) >= count:
        return True
    return not text.isascii() and len(_WORD.findall(text)) >= count
