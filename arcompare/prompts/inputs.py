"""Finds the clips and pictures of a record or a chat, if the models take them."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.chats import Messages, to_messages
from arcompare.prompts.fields import snake_case
from arcompare.prompts.media import AUDIO, IMAGE, NOUNS, Media, Spool
from arcompare.prompts.media_values import RATES, has_rate, holder_in, kind_of, to_media
from arcompare.prompts.places import MARK, with_parts
from arcompare.prompts.values import STARTS_AS_JSON, from_json, is_blank, listed, name_of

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
    of_record: tuple[Media, ...] = ()  # for the parts of its chat that only hold a place
    spool: Spool = field(default_factory=Spool)

    def split(self, item: object, source: str) -> tuple[object, "Inputs"]:
        """An item without its clips and pictures, and these inputs with them as `of_record`."""
        if (kind := self._bare_kind(item)) is not None:
            item = {kind: item}
        elif getattr(getattr(item, "dtype", None), "kind", "") == "f" and self.takes(AUDIO):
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
        """The messages, and the clips and pictures that have a place in them."""
        media: list[Media] = []
        waiting = list(self.of_record)

        def marked(part: object) -> object:
            if (kind := _part_kind(part)) is None or not self.takes(kind):
                return part
            assert isinstance(part, Mapping)
            if holder_in(part):
                media.append(to_media(part, kind, source, self.folder, self.spool))
            elif places := [i for i, one in enumerate(waiting) if one.kind == kind]:
                media.append(waiting.pop(places[0]))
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
    if isinstance(value, str) and STARTS_AS_JSON.match(value):
        value = from_json(value, "a list of files", source)
    if getattr(getattr(value, "dtype", None), "kind", "-") in "OU":
        value = listed(value)
    several = isinstance(value, list | tuple) and not has_rate(value)
    return list(value) if several and not isinstance(value[0], int | float | list) else [value]


def text_parts(content: Any) -> list[Any]:
    parts = content if isinstance(content, list) else [content]
    return [part for part in parts if _part_kind(part) is None]


def _part_kind(part: object) -> str | None:
    if not isinstance(part, Mapping):
        return None
    if (kind := part.get("type")) is not None:
        return PART_TYPES.get(str(kind))
    untyped = (kind for key, kind in PART_TYPES.items() if part.get(key) is not None)
    return None if part.get(TEXT) else next(untyped, None)


TEXT_ONLY = Inputs()
