"""The prompts of a run, from whichever of a text, a file or a list the user gave."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.answers import to_text
from arcompare.prompts.files import items_with_inputs, running_text
from arcompare.prompts.in_memory import listed_items
from arcompare.prompts.inputs import Inputs, Takes, text_only
from arcompare.prompts.records import Prompt, to_prompt
from arcompare.system.notices import notify

NAMED = 20  # fields in one notice


def gather_prompts(
    text: str | None,
    given: Any,
    field: str | None,
    encoding: str | None,
    group_field: str | None = None,
    *,
    takes: Takes = text_only,
) -> list[Prompt]:
    """`text` and `given` are the settings `prompt` and `prompts`. For `takes`, see `Inputs`."""
    if given is None:
        if text and os.path.isfile(text):
            notify(f"the prompt is the text {text!r}; for that file, use prompts")
        return [to_prompt(text or "", "the prompt", group_field=group_field)]
    if not isinstance(given, str):
        items, inputs = listed_items(given), Inputs(takes)
        nothing = "prompts is empty; leave it out to generate from the start token"
    elif os.path.exists(path := os.path.expanduser(given)):
        items, inputs = items_with_inputs(Path(path), field, encoding, takes)
        nothing = f"{path} holds no prompts"
    else:
        raise InputError(f"prompts: no such file: {given} (for one prompt's text, use prompt)")
    prompts = [to_prompt(x, source, field, inputs, group_field=group_field) for source, x in items]
    if not prompts:
        raise InputError(nothing)
    _check_media(prompts)
    notify_unused(prompts)
    return prompts


def gather_texts(
    given: Any,
    field: str | None,
    encoding: str | None,
    *,
    takes: Takes = text_only,
) -> list[Prompt]:
    """Held-out text comes in the forms of prompts, but a plain file is one running text."""
    try:
        if not isinstance(given, str):
            items, inputs = listed_items(given), Inputs(takes)
        elif not (path := Path(given).expanduser()).exists():
            raise InputError(f"no such file: {given}")
        elif (text := running_text(path, field, encoding)) is not None:
            return [Prompt(text, given)]
        else:
            items, inputs = items_with_inputs(path, field, encoding, takes, held_out=True)
        rows = [to_text(item, source, field, inputs) for source, item in items]
        _check_media(rows)
    except InputError as error:
        raise InputError(f"texts: {str(error).replace('prompt_field', 'text_field')}") from None
    if not (texts := [text for text in rows if text.content or text.answer]):
        unused = _unused(rows)
        hint = f"; to score one of {unused}, set text_field" if unused else ""
        raise InputError(f"texts holds no token to score{hint}")
    if empty := len(rows) - len(texts):
        notify(f"texts: skipped {empty:,} of {len(rows):,} rows, whose text is empty")
    notify_unused(rows, "the held-out text")
    return texts


def notify_unused(prompts: Sequence[Prompt], what: str = "the prompts") -> None:
    if unused := _unused(prompts):
        notify(f"these fields are not part of {what}: {unused}")


def _unused(prompts: Sequence[Prompt]) -> str:
    names = sorted({name for prompt in prompts for name in prompt.unused})
    shown = " ".join(", ".join(name[:120] for name in names[:NAMED]).split())
    return f"{shown} and {len(names) - NAMED:,} more" if len(names) > NAMED else shown


def _check_media(prompts: Sequence[Prompt]) -> None:
    for prompt in prompts:
        for one in prompt.media:
            try:
                one.check()
            except InputError as error:
                if prompt.source in str(error):
                    raise
                raise InputError(f"{prompt.source}: {error}") from None
