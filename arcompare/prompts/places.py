"""Where in a chat each clip or picture stands.

A message's content stays text. One that has a clip or a picture also lists its `PARTS`: its text in
pieces, and between them each input's kind and its index among the prompt's media.
"""

import re
from collections.abc import Sequence
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.chats import Messages
from arcompare.prompts.media import Media

PARTS = "typed_parts"
MARK = "\ufdd0"  # Unicode keeps it for use within a program, so no text should hold it


def with_parts(turns: Messages, media: Sequence[Media], source: str) -> Messages:
    """From messages whose text has a `MARK` for each of `media`, in order."""
    if sum(turn["content"].count(MARK) for turn in turns) != len(media):
        raise InputError(f"{source}: its text holds the noncharacter U+FDD0")
    places = ({"type": one.kind, "index": i} for i, one in enumerate(media))
    result = []
    for turn in turns:
        if MARK in turn["content"]:
            pieces = filter(None, re.split(f"({MARK})", turn["content"]))
            parts = [next(places) if piece == MARK else piece for piece in pieces]
            turn = turn | {"content": turn["content"].replace(MARK, ""), PARTS: parts}
        result.append(turn)
    return result


def placed(turns: Messages, media: Sequence[Media], source: str = "a prompt") -> Messages:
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
