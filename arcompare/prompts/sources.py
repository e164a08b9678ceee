"""The prompts of a run, from whichever of a text, a file or a list the user gave."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from arcompare.errors import InputError
from arcompare.prompts.answers import QUESTIONS, to_text
from arcompare.prompts.files import placed_items, read_prompts, running_text
from arcompare.prompts.records import Prompt, to_prompt
from arcompare.prompts.template_inputs import ARGUMENTS
from arcompare.prompts.values import without_nulls

NAMED = 20  # fields in one notice


def gather_prompts(
    text: str | None,
    given: Any,
    field: str | None,
    encoding: str | None,
    notices: list[str],
    group_field: str | None = None,
) -> list[Prompt]:
    """`text` and `given` are the settings `prompt` and `prompts`."""
    if given is None:
        if text and os.path.isfile(text):
            notices.append(f"the prompt is the text {text!r}; for that file, use prompts")
        return [to_prompt(text or "", "the prompt", group_field=group_field)]
    if isinstance(given, str):
        prompts = _from_file(given, field, encoding, notices, group_field)
    else:
        prompts = _from_list(given, field, group_field)
    if unused := _unused(prompts):
        notices.append(f"these fields are not part of the prompts: {unused}")
    return prompts


def gather_texts(
    given: Any, field: str | None, encoding: str | None, notices: list[str]
) -> list[Prompt]:
    """Held-out text comes in the forms of prompts, but a plain file is one running text."""
    try:
        if not isinstance(given, str):
            items = _listed_items(given)
        elif not (path := Path(given).expanduser()).exists():
            raise InputError(f"no such file: {given}")
        elif (text := running_text(path, field, encoding, notices, QUESTIONS)) is not None:
            return [Prompt(text, given)]
        else:
            items = placed_items(path, field, encoding, notices, QUESTIONS)
        rows = [to_text(item, source, field) for source, item in items]
    except InputError as error:
        raise InputError(f"texts: {str(error).replace('prompt_field', 'text_field')}") from None
    unused = _unused(rows)
    if not (texts := [text for text in rows if text.content]):
        hint = f"; to score one of {unused}, set text_field" if unused else ""
        raise InputError(f"texts holds no token to score{hint}")
    if empty := len(rows) - len(texts):
        notices.append(f"texts: skipped {empty:,} of {len(rows):,} rows, whose text is empty")
    if unused:
        notices.append(f"these fields are not part of the held-out text: {unused}")
    return texts


def _unused(prompts: Sequence[Prompt]) -> str:
    names = sorted({name for prompt in prompts for name in prompt.unused})
    shown = " ".join(", ".join(name[:120] for name in names[:NAMED]).split())
    return f"{shown} and {len(names) - NAMED:,} more" if len(names) > NAMED else shown


def _from_file(
    name: str, field: str | None, encoding: str | None, notices: list[str], group_field: str | None
) -> list[Prompt]:
    if not os.path.exists(path := os.path.expanduser(name)):
        raise InputError(f"prompts: no such file: {name} (for one prompt's text, use prompt)")
    return read_prompts(Path(path), field, encoding, notices, group_field)


def _from_list(given: Any, field: str | None, group_field: str | None) -> list[Prompt]:
    items = _listed_items(given)
    prompts = [to_prompt(item, source, field, group_field=group_field) for source, item in items]
    if not prompts:
        raise InputError("prompts is empty; leave it out to generate from the start token")
    return prompts


def _listed_items(given: Any) -> Iterator[tuple[str, object]]:
    if hasattr(given, "columns") and hasattr(given, "to_dict"):  # iterating gives column names
        given = list(map(_from_table, given.to_dict("records")))
    elif hasattr(given, "features") and not isinstance(given, Mapping):  # a `datasets` data set
        given = map(_from_table, given)
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(f"prompts must be a file or a list, not {type(given).__name__}")
    return ((f"prompt {i}", item) for i, item in enumerate(given, 1))


def _from_table(row: object) -> object:
    """A template would print the nulls with which a table fills out tools and arguments."""
    if not isinstance(row, dict):
        return row
    return row | {name: without_nulls(row[name]) for name in ("tools", ARGUMENTS) if name in row}
