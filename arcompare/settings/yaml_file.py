"""YAML as plain data in which every scalar is still the text that was written.

That text, or an override's, stays text unless its setting calls for more.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from arcompare.errors import InputError
from arcompare.prompts.text_encodings import read_text
from arcompare.prompts.values import MAX_DEPTH
from arcompare.settings.schema import kind_of

MAX_BYTES = 2**24
MAX_VALUES = 1_000_000  # after aliases are expanded

TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
TYPED_FIELDS = ("chat_template_kwargs", "tools")  # of a prompt's record


class Scalar(str):
    """YAML would make 007 a 7 and `no` false. Here the setting's type decides instead."""

    source: str
    quoted: bool


def read_yaml(path: Path) -> dict[Scalar, Any]:
    text = read_text(path, MAX_BYTES)
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise InputError(f"{_at(path, event)}: nested deeper than {MAX_DEPTH} levels")
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        advice = "; indent with spaces" if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{path}, line {line}: broken YAML ({error.problem}){advice}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}, line {line}: YAML does not allow this character") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}, line 1: a config must hold `key: value` settings")
    if _size(root, {}, MAX_DEPTH) > MAX_VALUES:
        raise InputError(
            f"{path}: its aliases nest too deeply or expand past {MAX_VALUES:,} values"
        )
    data: dict[Scalar, Any] = _plain(root, path)
    return data


def _plain(node: yaml.Node, path: Path) -> Any:
    if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
        raise InputError(f"{_at(path, node)}: the tag {node.tag} is not read; put text in quotes")
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, path) for item in node.value]
    if isinstance(node, yaml.ScalarNode):
        if node.tag.endswith(":null"):
            return None
        scalar = Scalar(node.value)
        scalar.source, scalar.quoted = _at(path, node), bool(node.style)
        return scalar
    merged: dict[Scalar, Any] = {}
    own: dict[Scalar, Any] = {}
    for key_node, value_node in node.value:
        key, value = _plain(key_node, path), _plain(value_node, path)
        if key_node.tag.endswith(":merge") and isinstance(value, dict):
            merged |= value
        elif not isinstance(key, Scalar):
            raise InputError(f"{_at(path, key_node)}: a key must be a name; put text in quotes")
        elif key in own:
            raise InputError(f"{key.source}: {key} is given twice")
        else:
            own[key] = value
    return merged | own


def _size(node: yaml.Node, known: dict[int, int], levels: int) -> int:
    if isinstance(node, yaml.ScalarNode):
        return 1
    if id(node) not in known:
        known[id(node)] = MAX_VALUES + 1  # what an alias to itself comes to
        if levels:
            pairs = isinstance(node, yaml.MappingNode)
            children = [x for pair in node.value for x in pair] if pairs else node.value
            known[id(node)] = 1 + sum(_size(child, known, levels - 1) for child in children)
    return known[id(node)]


def _at(path: Path, thing: Any) -> str:
    return f"{path}, line {thing.start_mark.line + 1}"


def typed(key: str, text: str) -> object:
    """Text as the setting's type, where it reads as one. A count may be written as 1e9."""
    kind = kind_of(key)
    if kind is bool:
        return TRUTHS.get(text.lower(), text)
    for convert in (int, float) if kind in (int, float) else ():
        with suppress(ValueError):
            return convert(text)
    return text


def as_text(value: Any, ids: bool = False) -> Any:
    """A YAML list or mapping as plain text; with `ids`, whole numbers are numbers."""
    if isinstance(value, dict):
        return {
            str(key): literal(item) if key in TYPED_FIELDS else as_text(item, ids)
            for key, item in value.items()
        }
    if isinstance(value, list):  # a list within a list of prompts may be one of ids
        return [as_text(item, ids or (isinstance(item, list) and _numbers(item))) for item in value]
    return int(value) if ids and _numbers([value]) else value and str(value)


def literal(value: Any) -> Any:
    """For a chat template, where "false" would be true: unquoted truths and numbers are such."""
    if isinstance(value, dict):
        return {str(key): literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(literal, value))
    if value is None or getattr(value, "quoted", False):
        return value and str(value)
    if value.lower() in ("true", "false"):
        return TRUTHS[value.lower()]
    with suppress(ValueError):
        read = json.loads(value)
        if not isinstance(read, int | float) or str(read) == value:  # so 1.10 stays text
            return read
    return str(value)


def _numbers(items: list[Any]) -> bool:
    return all(isinstance(x, Scalar) and x.isdecimal() and not x.quoted for x in items)


def dump_yaml(values: Mapping[str, Any]) -> str:
    """Text that holds `${` goes in quotes, where it is not taken for an interpolation."""
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, width=2**30)


class _Dumper(yaml.SafeDumper):
    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, '"' if "${" in value else style)
