"""The other fields of a record that has a clip or a picture: what is asked, and the target."""

from collections.abc import Mapping
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.fields import FIELDS, PUBLISHED, Found, find_prompt, follow
from arcompare.prompts.inputs import FILE_NAME, KINDS
from arcompare.prompts.media import AUDIO, NOUNS, Media
from arcompare.prompts.prompt import Prompt
from arcompare.prompts.values import is_blank, name_of

ASKED = (*FIELDS, *PUBLISHED, "question", "query", "problem")
TARGETS = (
    *("text", "transcript", "transcription", "sentence", "caption"),
    *("normalized_text", "raw_text", "raw_transcription"),
)
# Beside a clip these look as if they were heeded, but it is heard whole, and as the settings say.
UNHEEDED = ("offset", "start", "end", "start_time", "end_time", "begin_time", "language", "task")


def find_asked(record: Mapping[Any, Any], source: str, field: str | None, text: bool) -> Found:
    """Its prompt, which may be empty. `text` says whether the field of that name can be one."""
    if field and not (name_of(field) in KINDS or name_of(field) == FILE_NAME):
        return find_prompt(record, source, field)
    paths = (path for path in ASKED if text or path != "text")
    found = (follow(record, path, source) for path in paths)
    filled = next((x for x in found if x and not is_blank(x.value)), None)
    return filled or find_prompt({**record, "prompt": ""}, source, "prompt")


def without_targets(found: Found) -> Found:
    """Like other answers, they need no notice."""
    return found._replace(beside={k: x for k, x in found.beside.items() if k not in TARGETS})


def with_media(prompt: Prompt, media: tuple[Media, ...], found: Found) -> Prompt:
    """A chat that has places for its record's media has taken them already."""
    if prompt.media:
        if left := next((one for one in media if not _among(one, prompt.media)), None):
            raise InputError(
                f"{prompt.source}: the chat has no place for the {NOUNS[left.kind]} {left.name}"
            )
        return prompt
    has_sound = any(one.kind == AUDIO for one in media)
    named = [name for name in UNHEEDED if has_sound and found.filled(name)]
    return prompt._replace(media=media, unused=(*prompt.unused, *named)) if media else prompt


def _among(one: Media, others: tuple[Media, ...]) -> bool:
    """Files are read only if it is not the very same."""
    return any(one is other for other in others) or one in others
