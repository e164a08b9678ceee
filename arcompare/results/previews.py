"""The clips and pictures of the prompts that a result shows, small enough to be stored in it."""

import base64
import io
from collections.abc import Sequence

from arcompare.errors import InputError
from arcompare.prompts.media import AUDIO, Media
from arcompare.prompts.records import Prompt
from arcompare.prompts.sounds import as_mp3
from arcompare.results.answer import Answer
from arcompare.results.parts import MediaFigure

RANKED, PER_PROMPT = 5, 4  # the first of a ranking, and of one prompt's media
RATE, SECONDS = 16_000, 30
THUMBNAIL = (480, 240)
NAME_CHARACTERS = 36


def media_figures(answer: Answer, prompts: Sequence[Prompt]) -> list[MediaFigure]:
    shown = [example["index"] for example in answer.examples if "index" in example]
    shown += [prompt["index"] for prompt in (answer.worst_prompts or answer.prompts)[:RANKED]]
    return [
        MediaFigure(
            index=index,
            kind=one.kind,
            name=one.name,
            sha256=one.digest,
            seconds=one.seconds,
            preview=_preview(one),
        )
        for index in sorted(set(shown))
        for one in prompts[index].media[:PER_PROMPT]
    ]


def with_names(prompt: Prompt, text: str) -> str:
    """The names come first and keep their ends, since long text is cut where it is shown."""
    names = ", ".join(
        name if len(name) <= NAME_CHARACTERS else f"…{name[1 - NAME_CHARACTERS :]}"
        for name in dict.fromkeys(one.name for one in prompt.media)
    )
    return f"{names}: {text}" if names and text else names or text


def _preview(one: Media) -> str | None:
    """A data URL. A file that has gone by the end of a run must not cost its answer."""
    try:
        kind, data = _excerpt(one) if one.kind == AUDIO else _thumbnail(one)
    except InputError:
        return None
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _excerpt(clip: Media) -> tuple[str, bytes]:
    return "audio/mpeg", as_mp3(clip.sound(RATE)[: RATE * SECONDS], RATE)


def _thumbnail(one: Media) -> tuple[str, bytes]:
    picture, file = one.picture(), io.BytesIO()
    picture.thumbnail(THUMBNAIL)
    picture.save(file, "JPEG", quality=80)
    return "image/jpeg", file.getvalue()
