"""Finds the clips and pictures of a record or a chat, and where in the chat each one stands.

A message's content stays text. One that has a clip or a picture also lists its `PARTS`: its text in
pieces, and between them each input's kind and its index among the prompt's media.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.chats import Messages, to_messages
from arcompare.prompts.fields import FIELDS, PUBLISHED, PromptField, find_prompt, follow, snake_case
from arcompare.prompts.media import (
    AUDIO,
    IMAGE,
    NOUNS,
    RATES,
    Media,
    Spool,
    has_rate,
    holder_in,
    kind_of,
    to_media,
)
from arcompare.prompts.values import as_list, dtype_kind, is_blank, listed, name_of, opened_json

TEXT = "text"
# Of each kind, the first that is filled is read.
MEDIA_FIELDS = {
    AUDIO: ("audios", "audio", "audio_filepath", "audio_path", "audio_file", "audio_url"),
    IMAGE: ("images", "image", "image_path", "image_file", "image_url"),
}
FILE_NAME = "file_name"  # of either kind, in the metadata of a folder
KINDS = {name: kind for kind, names in MEDIA_FIELDS.items() for name in names}
MEDIA_COLUMNS = (*KINDS, FILE_NAME)
PART_TYPES = {
    **dict.fromkeys(("image", "image_url", "input_image"), IMAGE),
    **dict.fromkeys(("audio", "audio_url", "input_audio"), AUDIO),
}

Takes = Callable[[str], bool]

PARTS = "typed_parts"
MARK = "\ufdd0"  # Unicode keeps it for use within a program, so no text should hold it

MEDIA_PROMPTS = (*FIELDS, *PUBLISHED, "question", "query", "problem")
TARGETS = (
    *("text", "transcript", "transcription", "sentence", "caption"),
    *("normalized_text", "raw_text", "raw_transcription"),
)


def text_only(kind: str) -> bool:
    return kind == TEXT


@dataclass(frozen=True)
class Inputs:
    """`takes` says whether the models read "audio", "image" or "text".

    It is asked only when a clip or a picture turns up. One that they do not take stays where it
    is, as any other field or part, and its file is never opened.
    """

    takes: Takes = text_only
    folder: Path = Path()  # where relative paths start
    of_record: tuple[Media, ...] = ()  # for the placeholders of its chat
    spool: Spool = field(default_factory=Spool)

    def split(self, item: object, source: str) -> tuple[object, "Inputs"]:
        """An item without its clips and pictures, and these inputs with them as `of_record`."""
        if (kind := self._bare_kind(item)) is not None:
            item = {kind: item}
        elif dtype_kind(item) == "f" and self.takes(AUDIO):
            item = {AUDIO: item}  # to be refused for want of its rate
        if not isinstance(item, Mapping) or not (keys := self._media_keys(item, source)):
            return item, self
        rates = {name_of(key): item[key] for key in item if name_of(key) in RATES}
        media = [
            to_media({kind: value, **rates}, kind, source, self.folder, self.spool)
            for kind, key in keys.items()
            for value in _each(item[key], source)
        ]
        rest = {key: value for key, value in item.items() if key not in keys.values()}
        return rest, replace(self, of_record=tuple(media))

    def chat(
        self, turns: Sequence[Mapping[Any, Any]], source: str
    ) -> tuple[Messages, tuple[Media, ...]]:
        """The messages, and the clips and pictures that stand in them."""
        media: list[Media] = []
        waiting = list(self.of_record)

        def marked(part: object) -> object:
            if (kind := _part_kind(part)) is None or not self.takes(kind):
                return part
            assert isinstance(part, Mapping)
            if holder_in(part):
                media.append(to_media(part, kind, source, self.folder, self.spool))
            elif matching := [i for i, one in enumerate(waiting) if one.kind == kind]:
                media.append(waiting.pop(matching[0]))
            else:
                raise InputError(f"{source}: the chat has a place for a missing {NOUNS[kind]}")
            return MARK

        messages = to_messages([self._with_marks(turn, source, marked) for turn in turns], source)
        return with_parts(messages, media, source) if media else messages, tuple(media)

    def _with_marks(
        self, turn: Mapping[Any, Any], source: str, marked: Callable[[object], object]
    ) -> Mapping[Any, Any]:
        """A message's own `images`, as Ollama has them, come before its content."""
        if len(turn) == 2 and "role" in turn and isinstance(turn.get("content"), str):
            return turn  # as nearly all are, in files of millions
        keys = {name_of(key): key for key in turn}
        own = (keys[x] for x in ("content", "value") if x in keys and turn[keys[x]] is not None)
        key = next(own, "content")
        beside = self._media_keys(turn, source)
        content = listed(turn.get(key))
        if not beside and not isinstance(content, list | Mapping):
            return turn
        first = [{kind: x} for kind, name in beside.items() for x in _each(turn[name], source)]
        parts = [*first, *(content if isinstance(content, list) else [content or ""])]
        rest = {name: value for name, value in turn.items() if name not in beside.values()}
        return rest | {key: list(map(marked, parts))}

    def _bare_kind(self, item: object) -> str | None:
        """A sentence that only ends like a file's name is text, for models that read any."""
        if (kind := kind_of(item)) is None or not self.takes(kind):
            return None
        is_sentence = isinstance(item, str) and len(item.split()) > 1
        if is_sentence and not os.path.exists(self.folder / str(item).strip()) and self.takes(TEXT):
            return None
        return kind

    def _media_keys(self, record: Mapping[Any, Any], source: str) -> dict[str, Any]:
        """By kind. Under other names, only an object that can be nothing else counts."""
        found: dict[str, list[Any]] = {}
        for key, value in record.items():
            name = snake_case(str(key))
            kind = KINDS.get(name)
            if name == FILE_NAME or not (kind or isinstance(value, (str, int, list, os.PathLike))):
                kind = kind_of(value)
            if kind and _is_given(value) and self.takes(kind):
                found.setdefault(kind, []).append(key)
        return {kind: _chosen(keys, MEDIA_FIELDS[kind], source) for kind, keys in found.items()}


def find_prompt_beside(
    record: Mapping[Any, Any], source: str, field: str | None, text: bool
) -> PromptField:
    """Its prompt, which may be empty. `text` says whether the field of that name can be one."""
    if field and not (name_of(field) in KINDS or name_of(field) == FILE_NAME):
        return find_prompt(record, source, field)
    paths = (path for path in MEDIA_PROMPTS if text or path != "text")
    found = (follow(record, path, source) for path in paths)
    filled = next((x for x in found if x and not is_blank(x.value)), None)
    return filled or find_prompt({**record, "prompt": ""}, source, "prompt")


def without_targets(found: PromptField) -> PromptField:
    """Like other answers, they need no notice."""
    return found._replace(beside={k: x for k, x in found.beside.items() if k not in TARGETS})


def with_parts(turns: Messages, media: Sequence[Media], source: str) -> Messages:
    """From messages whose text has a `MARK` for each of `media`, in order."""
    if sum(turn["content"].count(MARK) for turn in turns) != len(media):
        raise InputError(f"{source}: its text holds the noncharacter U+FDD0")
    typed = ({"type": one.kind, "index": i} for i, one in enumerate(media))
    result = []
    for turn in turns:
        if MARK in turn["content"]:
            pieces = filter(None, re.split(f"({MARK})", turn["content"]))
            parts = [next(typed) if piece == MARK else piece for piece in pieces]
            turn = turn | {"content": turn["content"].replace(MARK, ""), PARTS: parts}
        result.append(turn)
    return result


def with_placeholders(turns: Messages, media: Sequence[Media], source: str) -> Messages:
    """A record's own inputs stand where its text says <image>, or else before the user's words."""
    if not media or any(PARTS in turn for turn in turns):
        return turns
    tag = re.compile("|".join(f"<{one.kind}>\n?|\n<{one.kind}>$" for one in media))
    users = [i for i, turn in enumerate(turns) if turn["role"] == "user"]
    if not users:
        raise InputError(f"{source}: the chat has no message of the user to hold {media[0].name}")
    tags = sum(len(tag.findall(turns[i]["content"])) for i in users)
    if tags not in (0, len(media)):
        raise InputError(f"{source}: {tags} tags such as <{media[0].kind}> for {len(media)} files")
    texts = {i: tag.sub(MARK, turns[i]["content"]) for i in users}
    if not tags:
        texts[users[0]] = MARK * len(media) + texts[users[0]]
    marked = [turn | {"content": texts.get(i, turn["content"])} for i, turn in enumerate(turns)]
    return with_parts(marked, media, source)


def as_typed(turn: dict[str, Any]) -> dict[str, Any]:
    """For a processor's template: its content is a list of typed parts."""
    parts = turn.get(PARTS, [turn["content"]])
    if "".join(part for part in parts if isinstance(part, str)) != turn["content"]:
        # Other words were put in, to see what a template does with them.
        parts = [*(part for part in parts if not isinstance(part, str)), turn["content"]]
    content = [
        {"type": "text", "text": part} if isinstance(part, str) else {"type": part["type"]}
        for part in parts
    ]
    return {key: value for key, value in turn.items() if key != PARTS} | {"content": content}


def media_in(turns: Messages, media: Sequence[Media]) -> tuple[Media, ...]:
    """Those of a prompt's media that these of its turns hold, in order."""
    parts = (part for turn in turns for part in turn.get(PARTS, ()))
    return tuple(media[part["index"]] for part in parts if not isinstance(part, str))


def _chosen(keys: list[Any], usual: Sequence[str], source: str) -> Any:
    names = {snake_case(str(key)): key for key in keys}
    if name := next((name for name in usual if name in names), None):
        return names[name]
    if len(keys) > 1:
        raise InputError(
            f"{source}: any of the fields {', '.join(names):.200} may be the input; "
            f"call it {usual[1]}, or list several under {usual[0]}"
        )
    return keys[0]


def _is_given(value: Any) -> bool:
    if isinstance(value, str) and value.strip() == "[]":
        return False
    return len(value) > 0 if getattr(value, "ndim", 0) else not is_blank(value)


def _each(value: Any, source: str) -> list[Any]:
    """The one value of a field, or those of its list. A table's cell holds a list as JSON."""
    value = opened_json(value, "a list of files", source)
    if dtype_kind(value) in ("O", "U"):
        value = listed(value)
    several = isinstance(value, list | tuple) and not has_rate(value)
    return list(value) if several and not isinstance(value[0], int | float | list) else [value]


def text_parts(content: Any) -> list[Any]:
    return [part for part in as_list(content) if _part_kind(part) is None]


def _part_kind(part: object) -> str | None:
    if not isinstance(part, Mapping):
        return None
    if (kind := part.get("type")) is not None:
        return PART_TYPES.get(str(kind))
    untyped = (kind for key, kind in PART_TYPES.items() if part.get(key) is not None)
    return None if part.get(TEXT) else next(untyped, None)


TEXT_ONLY = Inputs()
