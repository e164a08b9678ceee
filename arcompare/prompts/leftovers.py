"""What a record holds beside the text that was read from it, and whether that must be named.

Prose is named under any key and at any depth, unless it repeats what was read. The lists here only
say which keys need less than prose to be named, and which hold answers or labels.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from arcompare.errors import InputError
from arcompare.prompts.fields import COMPANIONS, RIVALS, last_step, snake_case
from arcompare.prompts.text_encodings import MAX_DEPTH
from arcompare.prompts.values import STARTS_AS_JSON, from_json, listed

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
GIVENS = frozenset({"input", "context", "passage", "document", "option", "choice", "hint", *"abcd"})
PROSE, PROSE_IN_A_LABEL = 4, 12  # words
DISTINCT = 20  # characters that do not turn up within another text by chance

# Chinese, Japanese and Thai have no spaces, so two of their characters count as a word.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]{{1,2}}|[^\s{_UNSPACED}]+")
_QUALIFIER = re.compile(r"(_(list|text|content|[a-z])|_?[0-9]+)+$")


class Leftovers(NamedTuple):
    texts: Sequence[str]  # what was read
    unwanted: Collection[str] = ANSWERS | REMARKS  # kinds of field that have no place in it
    words: int = PROSE  # the shortest text to name

    def among(self, fields: Mapping[str, Any]) -> Iterator[str]:
        """The paths to name, of the fields that stand beside the one that was read."""
        for path, value in fields.items():
            if (name := last_step(path)) in COMPANIONS:
                yield path
            elif name not in RIVALS:
                yield from self.within(value, path)
            elif not self._same_prompt(value):
                yield path

    def within(self, value: object, path: str, depth: int = 0) -> Iterator[str]:
        """The paths to name, in a value of any shape. Items of a list share its path."""
        steps = path.split(".")
        if value is None or depth > MAX_DEPTH or _kind(steps[-1]) in self.unwanted:
            return
        value = _opened(value)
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
        if steps[-1] in COMPANIONS or _kind(steps[-1]) in GIVENS:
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


def _opened(value: Any) -> object:
    """JSON in a table's cell is looked into. An array of numbers is not worth unpacking."""
    if isinstance(value, str):
        with suppress(InputError):
            return from_json(value, "", "") if STARTS_AS_JSON.match(value) else value
        return value
    return listed(value) if getattr(getattr(value, "dtype", None), "kind", "-") in "OU" else value
