"""The prompts of a run, from whichever of a text, a file or a list the user gave."""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from arcompare.errors import InputError, within_memory
from arcompare.prompts.answers import to_text
from arcompare.prompts.files import items_with_inputs, running_text
from arcompare.prompts.inputs import Inputs, Takes, text_only
from arcompare.prompts.media import kind_of
from arcompare.prompts.records import Prompt, to_prompt
from arcompare.prompts.template_inputs import ARGUMENTS
from arcompare.prompts.values import without_nulls
from arcompare.system.notices import notify

NAMED = 20  # fields in one notice


@within_memory("the prompts; give fewer of them")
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
        items, inputs = _items_in_memory(given), Inputs(takes)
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


@within_memory("the texts; give fewer of them")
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
            items, inputs = _items_in_memory(given), Inputs(takes)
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


def _items_in_memory(given: Any) -> Iterator[tuple[str, object]]:
    """Those of a Python list, a data frame, or a `datasets` data set or column."""
    if kind_of(given):  # one picture, or one array and its rate
        given = [given]
    elif hasattr(given, "columns") and hasattr(given, "to_dict"):  # iterating gives column names
        given = list(map(_from_table, given.to_dict("records")))
    elif hasattr(given, "column_name") and hasattr(given, "source"):
        given = _column(given)
    elif hasattr(given, "features") and not isinstance(given, Mapping):
        given = map(_from_table, _undecoded(given))
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(f"prompts must be a file or a list, not {type(given).__name__}")
    return ((f"prompt {i}", item) for i, item in enumerate(given, 1))


def _from_table(row: object) -> object:
    """A template would print the nulls with which a table fills out tools and arguments."""
    if not isinstance(row, dict):
        return row
    return row | {name: without_nulls(row[name]) for name in ("tools", ARGUMENTS) if name in row}


def _column(column: Any) -> Iterable[Any]:
    if not any(_decoders(getattr(column, "features", None))):
        return map(_from_table, column)
    source = column.source
    rows = _column(source) if hasattr(source, "column_name") else _undecoded(source)
    return (row[column.column_name] for row in rows)


def _undecoded(data_set: Any) -> Any:
    """With clips and pictures as their paths or bytes. To decode sound, it would need FFmpeg."""
    has_transform = getattr(data_set, "format", {}).get("type") == "custom"
    if has_transform or not any(_decoders(data_set.features)):
        return data_set
    if hasattr(data_set, "decode"):  # a streamed one
        return data_set.decode(False)
    twin = copy.deepcopy(data_set)  # which shares its table
    for feature in _decoders(twin.info.features):
        feature.decode = False
    return twin


def _decoders(feature: Any) -> Iterator[Any]:
    if type(feature).__name__ in ("Audio", "Image"):
        yield feature
    elif isinstance(feature, Mapping | list):
        for inner in feature.values() if isinstance(feature, Mapping) else feature:
            yield from _decoders(inner)
    elif hasattr(feature, "feature"):  # a list of them
        yield from _decoders(feature.feature)
