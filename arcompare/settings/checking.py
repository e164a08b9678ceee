"""From the values that a user gave to settings that are in range and fit together."""

import difflib
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from arcompare.errors import InputError
from arcompare.oracles.roles import SIDES
from arcompare.settings.behaviours import as_mapping, make_behaviours
from arcompare.settings.schema import (
    ENDPOINT,
    ESTIMATORS,
    KEYS,
    KINDS,
    MAX_LENGTH,
    SERVERS,
    SIDE_KEYS,
    TOP_KEYS,
    Settings,
    SideSettings,
    is_optional,
    kind_of,
)

Rule = tuple[Callable[[Any], object], str]


def _one_of(*names: str) -> Rule:
    return names.__contains__, f"one of {', '.join(names)}"


_POSITIVE: Rule = (lambda x: x > 0, "above 0")
_NOT_NEGATIVE: Rule = (lambda x: x >= 0, "0 or more")
_RULES: dict[str, Rule] = {
    "kind": _one_of(*KINDS),
    "dtype": _one_of("auto", "stored", "float32", "float16", "bfloat16"),
    "device": (re.compile(r"auto|cpu|mps|cuda(:\d+)?").fullmatch, "auto, cpu, mps, cuda or cuda:N"),
    "device_map": _one_of("auto", "balanced", "balanced_low_0", "sequential"),
    "access": _one_of("auto", "samples", "text"),
    "unit": _one_of("auto", "tokens", "bytes"),
    "template": _one_of("auto", *SIDES),
    "estimator": _one_of(*ESTIMATORS),
    "epsilon": (lambda x: 1e-4 <= x < 1, "at least 0.0001 and under 1"),
    "delta": (lambda x: 1e-100 < x < 1, "between 0 and 1"),
    **dict.fromkeys(
        ("behaviour_epsilon", "group_epsilon"),
        (lambda x: 1e-3 <= x < 1, "at least 0.001 and under 1"),
    ),
    "worst_prompts": (lambda x: 0 <= x <= 100, "from 0 to 100"),
    "by": _one_of("block", "module"),
    **dict.fromkeys(
        ("max_tv", "max_shift", "max_group_tv"), (lambda x: 0 < x < 1, "between 0 and 1")
    ),
    "top_p": (lambda x: 0 < x <= 1, "above 0 and at most 1"),
    "min_p": (lambda x: 0 <= x <= 1, "from 0 to 1"),
    "length": (lambda x: 1 <= x <= MAX_LENGTH, f"from 1 to {MAX_LENGTH}"),
    **dict.fromkeys(("temperature", "top_k", "seed", "retries", "gpus_per_worker"), _NOT_NEGATIVE),
    **dict.fromkeys(("max_sequences", "max_queries", "max_seconds", "batch_size"), _POSITIVE),
    **dict.fromkeys(("memory_gb", "workers", "concurrency", "timeout", "sequences"), _POSITIVE),
    "repetition_penalty": _POSITIVE,
    "text_window": (lambda x: 2 <= x <= MAX_LENGTH, f"from 2 to {MAX_LENGTH}"),
}
_ONLY_SERVERS = ("url", "model", "api_key_env", "concurrency", "timeout", "retries")
_ONLY_LOCAL = ("adapter", "dtype", "device", "device_map", "trust_pickle")


def make_settings(values: Mapping[str, Any], written: Iterable[str] = ()) -> Settings:
    """Checked settings. A side is a mapping of its settings, or just its `path`."""
    sides = {name: _side(name, values.get(name)) for name in SIDES}
    settings = Settings(**_checked(TOP_KEYS, {**values, **sides}, ""), written=frozenset(written))
    if settings.prompt is not None and settings.prompts is not None:
        raise InputError("prompt and prompts are both set; keep one (prompt=null clears it)")
    if not isinstance(settings.stop, str) and isinstance(settings.stop, Iterable):
        settings.stop = [int(x) if isinstance(x, Integral) else x for x in settings.stop]
    if not all(type(token) in (int, str) for token in settings.stop_tokens or ()):
        raise InputError(
            f"stop must be auto, none, or a list of ids or tokens, not {settings.stop}"
        )
    settings.chat_template_kwargs = _plain_mapping(
        "chat_template_kwargs", settings.chat_template_kwargs
    )
    settings.suspects = _suspects(settings.suspects)
    settings.behaviours = as_mapping(settings.behaviours) or None
    if not make_behaviours(settings.behaviours) and settings.max_shift is not None:
        raise InputError("max_shift needs a behaviour; name one with behaviours.NAME=PATTERN")
    if settings.max_group_tv is not None and not settings.group_field:
        raise InputError("max_group_tv needs groups; name the prompts' field with group_field")
    if isinstance(settings.prompts, Iterator):
        settings.prompts = list(settings.prompts)
    if isinstance(settings.texts, Iterator):
        settings.texts = list(settings.texts)
    return settings


def with_entry(setting: str, given: Any, name: str, value: Any) -> dict[str, Any]:
    """One of the MAPPINGS, with an entry set."""
    known = as_mapping(given) if setting == "behaviours" else _plain_mapping(setting, given)
    if setting.endswith("extra_body") and "." in name:  # a request's fields nest
        name, _, inner = name.partition(".")
        value = with_entry(setting, (known or {}).get(name), inner, value)
    return (known or {}) | {name: value}


def unknown_key(key: str) -> InputError:
    if "api_key" in key:
        return InputError(f"{key} is not a setting; name the key's variable with api_key_env")
    close = difflib.get_close_matches(key, KEYS, n=1) or [k for k in KEYS if k.endswith(f".{key}")]
    advice = f"did you mean {close[0]}?" if close else "arcompare --help lists them"
    return InputError(f"{key} is not a setting; {advice}")


def _plain_mapping(setting: str, given: Any) -> dict[str, Any] | None:
    """As JSON would hold them, so that a stored config gives them back."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        with suppress(TypeError, ValueError):
            return json.loads(json.dumps(dict(given)))
    example = "top_k=0" if setting.endswith("extra_body") else "enable_thinking=false"
    raise InputError(
        f"{setting} must map names to plain values, not {given!r:.60}; type {setting}.{example}"
    )


def _suspects(given: Any) -> list[SideSettings] | None:
    """Each is given as a candidate is."""
    try:
        listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
        suspects = [_side("candidate", one) for one in listed]
    except InputError as error:
        raise InputError(f"suspects: {str(error).removeprefix('candidate.')}") from None
    if any(suspect.url for suspect in suspects):
        raise InputError("suspects must be local models")
    return suspects or None


def _adapters(given: Any, name: str) -> str | list[str] | None:
    paths = given if isinstance(given, list | tuple) else [given] if given else []
    if not all(isinstance(path, str | os.PathLike) and path for path in paths):
        raise InputError(f"{name}.adapter must be a path or a list of paths, not {given!r:.60}")
    paths = [os.fspath(path) for path in paths]
    return paths if len(paths) > 1 else next(iter(paths), None)


def _side(name: str, given: object) -> SideSettings:
    values = given if isinstance(given, Mapping) else {"path": given}
    side = SideSettings(**_checked(SIDE_KEYS, values, f"{name}."))
    side.adapter = _adapters(side.adapter, name)
    side.extra_body = _plain_mapping(f"{name}.extra_body", side.extra_body) or None
    if side.kind != ENDPOINT:
        side.refuse(["extra_body"], name, f"applies only to {name}={ENDPOINT}")
    server = side.kind in SERVERS
    advice = f"leave it out for {side.kind}" if server else f"add {name}=vllm, llamacpp or openai"
    unusable = ("path", *_ONLY_LOCAL) if server else _ONLY_SERVERS
    side.refuse(unusable, name, f"does not apply to this kind of model; {advice}")
    if side.device_map and side.device != "auto":
        raise InputError(f"{name}.device and {name}.device_map are both set; keep one")
    if server and not re.fullmatch(r"https?://[^@?#\s]+", side.url or ""):
        # The value is not quoted: it may hold a secret.
        raise InputError(f"{name}.url must look like http://host:port, with no password or query")
    if side.api_key_env is not None and not os.environ.get(side.api_key_env):
        raise InputError(f"{name}.api_key_env must be the name of a variable that is set")
    if not server and (side.path is None or side.path == ""):
        raise InputError(f"{name}.path is not set")
    return side


def _checked(keys: list[str], values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    if unknown := [key for key in values if key not in keys]:
        raise unknown_key(f"{prefix}{unknown[0]}")
    return {key: check_value(prefix + key, value) for key, value in values.items()}


def check_value(key: str, value: Any) -> Any:
    """The value as its setting's type, if it is in range."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if kind_of(key) in (Any, SideSettings) or (value is None and is_optional(key)):
        return value
    value = _convert(value, kind_of(key), key)
    holds, wording = _RULES.get(key.split(".")[-1], (lambda _: True, ""))
    if not holds(value):
        raise InputError(f"{key} must be {wording}, not {value!r}")
    return value


def _convert(value: Any, kind: Any, key: str) -> Any:
    number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if kind is float and number:
        return float(value)
    if kind is int and number and (isinstance(value, Integral) or value == int(value)):
        return int(value)
    if kind in (str, bool) and isinstance(value, kind):
        return value
    wording = {float: "a number", int: "a whole number", str: "text", bool: "true or false"}[kind]
    raise InputError(f"{key} must be {wording}, not {value!r}")
