"""Hydra configs and overrides to settings.

Hydra's grammar and interpolation would reject or change ordinary prompts and paths. So such text
never enters Hydra: a stand-in goes through composition and sweeps, and is swapped back at the end.
"""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from arcompare.errors import InputError, first_line
from arcompare.oracles.roles import SIDES
from arcompare.settings.checking import check_value, make_settings, unknown_key, with_entry
from arcompare.settings.schema import (
    KEYS,
    KINDS,
    LOCATIONS,
    MAPPINGS,
    SERVERS,
    Schema,
    Settings,
    kind_of,
)
from arcompare.settings.yaml_file import Scalar, as_text, literal, read_yaml, typed
from arcompare.system.files import shipped

PROSE = ("prompt", "system")  # never split by a sweep, never interpolated
NAMES = (
    *LOCATIONS,
    *("revision", "subfolder", "gguf_file", "url", "model", "api_key_env"),
    *("prompt_field", "text_field", "group_field", "prompt_encoding"),
    *("output", "ray_address", "language", "task"),
)
LISTS = ("adapter", "suspects")  # of paths, as [a,b]
MAX_JOBS = 10_000

_STAND_IN = re.compile(r"__text(\d+)__")

ConfigStore.instance().store("schema", Schema)


class Job(NamedTuple):
    settings: Settings
    swept: dict[str, str]  # the overrides that differ between the jobs of a multirun


def packaged_configs() -> list[str]:
    return sorted(file.stem for file in shipped("configs").glob("*.yaml"))


def load_jobs(config: Path | str, overrides: Sequence[str], multirun: bool) -> list[Job]:
    """`config` is a user's file, or the name of a packaged one."""
    composer = _Composer()
    name = composer.register(config) if isinstance(config, Path) else _packaged(config)
    choices = [composer.choices(override, multirun) for override in overrides]
    combinations = list(itertools.islice(itertools.product(*choices), MAX_JOBS + 1))
    if len(combinations) > MAX_JOBS:
        raise InputError(f"the sweep has more than {MAX_JOBS:,} jobs")
    jobs = []
    with initialize_config_dir(str(shipped("configs")), version_base="1.3"):
        for chosen in combinations:
            swept = [one for one, all_ in zip(chosen, choices, strict=True) if len(all_) > 1]
            labels = dict(composer.restore(one).split("=", 1) for one in swept)
            jobs.append(Job(make_settings(composer.compose(name, chosen), composer.given), labels))
    return jobs


class _Composer:
    def __init__(self) -> None:
        self.hidden: list[Any] = []
        self.given: set[str] = set()
        self.open_files: list[Path] = []

    def hide(self, value: Any) -> str:
        self.hidden.append(value)
        return f"__text{len(self.hidden) - 1}__"

    def restore(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self.restore(item) for key, item in value.items()}
        if not isinstance(value, str):
            return value
        if whole := _STAND_IN.fullmatch(value):
            return self.hidden[int(whole[1])]
        return _STAND_IN.sub(lambda part: str(self.hidden[int(part[1])]), value)

    def compose(self, name: str, overrides: Sequence[str]) -> Any:
        entries = [override for override in overrides if _entry(override.partition("=")[0])]
        overrides = [override for override in overrides if override not in entries]
        try:
            values: Any = OmegaConf.to_container(
                compose(name, list(overrides)), resolve=True, throw_on_missing=True
            )
        except (HydraException, OmegaConfBaseException) as error:
            cause = (
                error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
            )
            key = getattr(cause, "full_key", None)
            raise InputError(self.restore(f"{key or 'config'}: {first_line(cause)}")) from error
        restored = self.restore(values)
        for side in SIDES:  # a server takes the place of the model that the config names
            overridden = any(override.startswith(f"{side}.path=") for override in overrides)
            if restored[side]["kind"] in SERVERS and not overridden:
                restored[side]["path"] = None
        for key, _, value in (entry.partition("=") for entry in entries):
            setting, name = _entry(key) or ("", "")
            side, _, leaf = setting.rpartition(".")
            holder = restored[side] if side else restored
            holder[leaf] = with_entry(setting, holder[leaf], name, self.restore(value))
        return restored

    def choices(self, override: str, multirun: bool) -> list[str]:
        """The override as Hydra should see it, once for each value of a sweep."""
        key, equals, value = override.partition("=")
        if not equals:
            raise InputError(
                f"{override!r} is not key=value; name a model as reference.path=FOLDER, and put "
                "quotes around text with spaces; arcompare --help has the subcommands"
            )
        self.given |= {key := key.lstrip("+"), key.partition(".")[0]}
        if _entry(key):
            return [f"{key}={self.hide(x)}" for x in _entry_values(key, value, multirun)]
        if key not in KEYS:
            if key.startswith("hydra."):
                raise InputError(f"{key} is not used; the output folder is set with output=")
            raise unknown_key(key)
        if (leaf := key.split(".")[-1]) in LISTS and (paths := _paths(leaf, value)):
            return [f"{key}={self.hide(paths)}"]
        if leaf in (*PROSE, *NAMES, *LISTS):
            splits = multirun and leaf in NAMES and not os.path.exists(value)
            texts = value.split(",") if splits else [value]
            return [f"{key}={'null' if text == 'null' else self.hide(text)}" for text in texts]
        if key in MAPPINGS and isinstance(as_json := literal(value), dict):
            return [f"{key}={self.hide(as_json)}"]
        try:
            parsed = OverridesParser.create().parse_overrides([f"{key}={value}"])[0]
        except HydraException as error:
            if key == "stop":  # tokens such as <|im_end|> and </s> are outside Hydra's grammar
                listed = value[1:-1] if value[:1] + value[-1:] == "[]" else value
                tokens = [token.strip() for token in listed.split(",")]
                return [f"stop={self.hide([int(x) if x.isdecimal() else x for x in tokens])}"]
            if key == "behaviours":
                raise InputError("name a pattern with behaviours.NAME=PATTERN") from error
            raise InputError(f"{override} cannot be read: {first_line(error)}") from error
        if key == "behaviours" and parsed.is_sweep_override() and not multirun:
            return [f"{key}=[{value}]"]
        values = [value]
        if parsed.is_sweep_override():
            if not multirun or not parsed.is_discrete_sweep():
                raise InputError(f"{override} gives several values; to sweep a list, add -m")
            values = list(itertools.islice(parsed.sweep_string_iterator(), MAX_JOBS + 1))
        if key in SIDES and not set(values) <= set(KINDS):
            raise InputError(f"{key} must be one of {', '.join(KINDS)}; did you mean {key}.path?")
        if kind_of(key) is int:  # Hydra would refuse 1e9
            values = [
                x if "$" in x or x == "null" else check_value(key, typed(key, x)) for x in values
            ]
        return [f"{key}={value}" for value in values]

    def register(self, path: Path) -> str:
        """Put a user's file into Hydra's store, on top of its `defaults`, and give its name."""
        if path.resolve() in self.open_files:
            raise InputError(f"{path} is among its own defaults")
        self.open_files.append(path.resolve())
        data = read_yaml(path)
        defaults = list(self._defaults(data.pop(Scalar("defaults"), None) or [], path))
        if not any(isinstance(entry, str) for entry in defaults):
            defaults.insert(0, "config")
        groups = [entry for entry in defaults if isinstance(entry, dict)]
        node = {"defaults": [*(e for e in defaults if e not in groups), "_self_", *groups]}
        name = f"user{self.hide(path)}"
        ConfigStore.instance().store(name, node | self._section(data, ""))
        self.open_files.pop()
        return name

    def _defaults(self, entries: object, path: Path) -> Iterator[str | dict[str, str]]:
        for entry in entries if isinstance(entries, list) else [entries]:
            if isinstance(entry, dict) and len(entry) == 1:
                ((group, kind),) = entry.items()
                if (side := group.removeprefix("override ")) in SIDES and kind in KINDS:
                    yield {f"override {side}": str(kind)}
                    continue
            if not isinstance(entry, Scalar):
                raise InputError(f"{path}: defaults takes config names and `candidate: vllm`")
            sibling = path.parent / f"{entry.removesuffix('.yaml')}.yaml"
            if sibling.is_file() and not sibling.samefile(path):
                yield self.register(sibling)
            elif entry != "_self_":
                yield _packaged(entry)

    def _section(self, data: dict[Scalar, Any], prefix: str) -> dict[str, Any]:
        section: dict[str, Any] = {}
        for key, value in data.items():
            if (full := prefix + key) not in KEYS:
                raise InputError(f"{key.source}: {unknown_key(full)}")
            self.given |= {full, full.partition(".")[0]}
            if "." in key:
                raise InputError(f"{key.source}: nest {key} as `{key.replace('.', ': {')}: …}}`")
            if full in SIDES:
                if not isinstance(value, dict):
                    leaf = "kind" if value in KINDS else "path"
                    self.given.add(f"{full}.{leaf}")
                    section[full] = {leaf: self._value(f"{full}.{leaf}", value, key.source)}
                else:
                    section[full] = self._section(value, f"{full}.")
            else:
                section[str(key)] = self._value(full, value, key.source)
        return section

    def _value(self, key: str, value: Any, source: str) -> Any:
        leaf = key.split(".")[-1]
        if leaf in ("chat_template_kwargs", "extra_body"):
            return self.hide(literal(value))
        if key == "suspects" and isinstance(value, dict | list):
            return self.hide(
                [self._suspect(x) for x in (value if isinstance(value, list) else [value])]
            )
        if isinstance(value, dict | list):
            if leaf not in ("prompts", "texts", "stop", *LISTS, *MAPPINGS):
                raise InputError(f"{source}: {key} takes one value; put text in quotes")
            return self.hide(as_text(value, ids=key == "stop"))
        if value is not None and leaf not in PROSE and "${" in value and not value.quoted:
            return str(value)  # for Hydra to interpolate
        if value is not None and leaf in (*PROSE, *NAMES, *LISTS):
            return self.hide(str(value))
        if key == "behaviours":
            return self.hide(as_text(value))
        if key == "stop":
            return as_text(value, ids=True)
        try:
            return check_value(key, value and typed(key, str(value)))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None

    def _suspect(self, entry: Any) -> Any:
        return (
            self.restore(self._section(entry, "candidate."))
            if isinstance(entry, dict)
            else as_text(entry)
        )


def _entry(key: str) -> tuple[str, str] | None:
    """The mapping and the name, if the key is of one entry, which Hydra's schema cannot know of."""
    named = ((x, key.removeprefix(f"{x}.")) for x in MAPPINGS if key.startswith(f"{x}."))
    return next((one for one in named if one[1]), None)


def _paths(leaf: str, text: str) -> list[str] | None:
    """Those of a list. Bare commas between adapters are a sweep's."""
    bracketed = text[:1] + text[-1:] == "[]"
    if os.path.exists(text) or not (bracketed or (leaf == "suspects" and "," in text)):
        return None
    return [path.strip() for path in (text[1:-1] if bracketed else text).split(",")]


def _entry_values(key: str, text: str, multirun: bool) -> list[Any]:
    if key.startswith("behaviours."):  # a pattern is taken as typed, commas and all
        return [None if text == "null" else text]
    splits = multirun and not text.startswith(("[", "{", '"'))
    return list(map(literal, text.split(",") if splits else [text]))


def _packaged(name: str) -> str:
    if (stem := name.removesuffix(".yaml")) not in packaged_configs():
        raise InputError(f"no config named {name}; there are {', '.join(packaged_configs())}")
    return str(stem)
