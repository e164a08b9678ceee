"""Every setting, with its type and its range. The same schema serves Hydra and Python."""

import difflib
import json
import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, get_args

from arcompare.errors import InputError
from arcompare.oracles.roles import SIDES
from arcompare.settings.behaviours import as_mapping, make_behaviours

ENDPOINT = "openai"
SERVERS = ("vllm", "llamacpp", ENDPOINT)
POLICY = ("temperature", "top_k", "top_p", "min_p")
SAMPLING = (*POLICY, "repetition_penalty")
ESTIMATORS = ("auto", "ratio", "distestimate", "sandwich", "exact", "histogram")
LOCATIONS = (
    "path",
    "adapter",
    "tokenizer",
    "prompts",
    "texts",
)  # the settings that can name a file
# The settings whose own keys are the user's.
MAPPINGS = ("chat_template_kwargs", "behaviours", *(f"{side}.extra_body" for side in SIDES))
OF_FILES = ("revision", "subfolder", "gguf_file", "dtype", "device", "device_map")
MAX_LENGTH = 2**17


@dataclass
class SideSettings:
    """One model. Where a policy setting is None, the top-level one applies."""

    kind: str = "local"
    path: Any = None  # in Python also a loaded model or an oracle
    adapter: Any = None  # a path, or a list of them
    revision: str | None = None
    subfolder: str | None = None
    gguf_file: str | None = None
    tokenizer: Any = None  # in Python also a loaded tokenizer
    dtype: str = "auto"
    device: str = "auto"
    device_map: str | None = None
    trust_remote_code: bool = False
    trust_pickle: bool = False
    temperature: float | None = None
    top_k: int | None = None
    top_p: float | None = None
    min_p: float | None = None
    repetition_penalty: float | None = None
    system: str | None = None
    language: str | None = None
    task: str | None = None
    access: str | None = None
    url: str | None = None
    model: str | None = None
    api_key_env: str | None = None
    concurrency: int = 8
    timeout: float = 120.0
    retries: int = 6
    extra_body: Any = None  # a mapping

    @property
    def adapters(self) -> list[str]:
        """Each is applied on top of those before it."""
        return [self.adapter] if isinstance(self.adapter, str) else list(self.adapter or ())

    def refuse(self, keys: Iterable[str], name: str, why: str) -> None:
        for key in keys:
            if getattr(self, key) != getattr(SideSettings, key):
                raise InputError(f"{name}.{key} {why}")


@dataclass
class Settings:
    reference: SideSettings = field(default_factory=SideSettings)
    candidate: SideSettings = field(default_factory=SideSettings)

    prompt: str | None = None
    prompts: Any = None  # a file, or a list
    prompt_field: str | None = None
    prompt_encoding: str | None = None
    chat: bool = False
    system: str | None = None
    language: str | None = None
    task: str | None = None
    template: str = "auto"
    chat_template_kwargs: Any = None  # a mapping
    length: int | None = None
    unit: str = "auto"
    stop: Any = "auto"  # or "none", or a list of tokens
    temperature: float = 1.0
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0
    repetition_penalty: float = 1.0
    as_used: bool = False
    texts: Any = None  # a file, or a list
    text_field: str | None = None
    text_window: int | None = None

    estimator: str = "auto"
    access: str = "auto"
    epsilon: float | None = None
    delta: float = 0.05
    seed: int = 0
    max_tv: float | None = None
    behaviours: Any = None  # a mapping, or a list of bundled names
    behaviour_epsilon: float = 0.1
    max_shift: float | None = None
    suspects: Any = None  # a side or a list of them; once checked, a list of SideSettings
    group_field: str | None = None
    group_epsilon: float = 0.05
    max_group_tv: float | None = None
    worst_prompts: int = 0
    by: str | None = None  # into what parts `arcompare layers` cuts the models
    max_sequences: int = 1_000_000
    max_queries: int = 1_000_000_000
    max_seconds: float | None = None

    sequences: int | None = None  # to record
    output: str | None = None
    progress: bool = True
    batch_size: int | None = None
    memory_gb: float | None = None
    check_memory: bool = True
    workers: int = 1
    ray_address: str | None = None
    gpus_per_worker: float = 0.0

    @property
    def sides(self) -> tuple[SideSettings, SideSettings]:
        return self.reference, self.candidate

    @property
    def on_ray(self) -> bool:
        """One worker without an address stays in this process."""
        return self.workers > 1 or bool(self.ray_address)

    @property
    def workers_have_gpus(self) -> bool:
        return self.on_ray and self.gpus_per_worker > 0

    @property
    def stop_tokens(self) -> list[int | str] | None:
        """The stop set that the user chose, as ids or text; None for the models' own."""
        if isinstance(self.stop, list):
            return self.stop
        word = str(self.stop).lower()
        return (
            None
            if word == "auto"
            else []
            if word in ("none", "false", "off", "no")
            else [self.stop]
        )

    def chose(self, key: str, written: Collection[str]) -> bool:
        """Whether a top-level setting is the user's. `written` names those that they gave."""
        value = getattr(self, key)
        return value is not None and (key in written or value != getattr(Settings, key))

    def with_side(self, index: int, **changes: Any) -> "Settings":
        side: dict[str, Any] = {SIDES[index]: replace(self.sides[index], **changes)}
        return replace(self, **side)

    def of(self, side: SideSettings, key: str) -> Any:
        """A setting that a side may have for itself."""
        own = getattr(side, key)
        return getattr(self, key) if own is None else own


TOP_KEYS = [entry.name for entry in fields(Settings)]
SIDE_KEYS = [entry.name for entry in fields(SideSettings)]
_TYPES = {entry.name: entry.type for entry in fields(Settings)}
_TYPES |= {f"{side}.{entry.name}": entry.type for side in SIDES for entry in fields(SideSettings)}
KEYS = list(_TYPES)

Rule = tuple[Callable[[Any], object], str]


def _one_of(*names: str) -> Rule:
    return names.__contains__, f"one of {', '.join(names)}"


_POSITIVE: Rule = (lambda x: x > 0, "above 0")
_NOT_NEGATIVE: Rule = (lambda x: x >= 0, "0 or more")
_RULES: dict[str, Rule] = {
    "kind": _one_of("local", *SERVERS),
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


def make_settings(values: Mapping[str, Any]) -> Settings:
    """Checked settings. A side is a mapping of its settings, or just its `path`."""
    sides = {name: _side(name, values.get(name)) for name in SIDES}
    settings = Settings(**_checked(TOP_KEYS, {**values, **sides}, ""))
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


def kind_of(key: str) -> Any:
    """A setting's type, None aside."""
    return (get_args(_TYPES[key]) or [_TYPES[key]])[0]


def check_value(key: str, value: Any) -> Any:
    """The value as its setting's type, if it is in range."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if kind_of(key) in (Any, SideSettings) or (value is None and get_args(_TYPES[key])):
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
