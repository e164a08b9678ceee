"""Every setting, with its type and its default. The same schema serves Hydra and Python."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, get_args

from arcompare.errors import InputError
from arcompare.oracles.roles import SIDES

ENDPOINT = "openai"
SERVERS = ("vllm", "llamacpp", ENDPOINT)
KINDS = ("local", *SERVERS)
POLICY = ("temperature", "top_k", "top_p", "min_p")
SAMPLING = (*POLICY, "repetition_penalty")
ESTIMATORS = ("auto", "ratio", "distestimate", "sandwich", "exact", "histogram")
LOCATIONS = ("path", "adapter", "tokenizer", "prompts", "texts")  # these can name a file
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
class Schema:
    """The keys that users set."""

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


@dataclass
class Settings(Schema):
    written: frozenset[str] = frozenset()  # the keys that the user gave, be it with their defaults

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

    def goes_to_gpu_workers(self, side: SideSettings) -> bool:
        return self.workers_have_gpus and isinstance(side.path, str) and side.device != "cpu"

    def on_driver(self, side: SideSettings) -> SideSettings:
        """Where workers have the GPUs, the driver holds the same weights on its CPU."""
        if not self.goes_to_gpu_workers(side):
            return side
        dtype = "stored" if side.dtype == "auto" else side.dtype
        return replace(side, dtype=dtype, device="cpu", device_map=None)

    @property
    def stop_tokens(self) -> list[int | str] | None:
        """The stop set that the user chose, as ids or text; None for the models' own."""
        if isinstance(self.stop, list):
            return self.stop
        word = str(self.stop).lower()
        if word == "auto":
            return None
        return [] if word in ("none", "false", "off", "no") else [self.stop]

    def chose(self, key: str) -> bool:
        """Whether a top-level setting is the user's."""
        value = getattr(self, key)
        return value is not None and (key in self.written or value != getattr(Settings, key))

    def chosen_sampling(self, index: int) -> set[str]:
        """The settings of sampling that the user gave for a side, or for both."""
        own = self.sides[index]
        return {x for x in SAMPLING if getattr(own, x) is not None or self.chose(x)}

    def with_side(self, index: int, **changes: Any) -> "Settings":
        side: dict[str, Any] = {SIDES[index]: replace(self.sides[index], **changes)}
        return replace(self, **side)

    def of(self, side: SideSettings, key: str) -> Any:
        """A setting that a side may have for itself."""
        own = getattr(side, key)
        return getattr(self, key) if own is None else own


TOP_KEYS = [entry.name for entry in fields(Schema)]
SIDE_KEYS = [entry.name for entry in fields(SideSettings)]
_TYPES = {entry.name: entry.type for entry in fields(Schema)}
_TYPES |= {f"{side}.{entry.name}": entry.type for side in SIDES for entry in fields(SideSettings)}
KEYS = list(_TYPES)


def kind_of(key: str) -> Any:
    """A setting's type, None aside."""
    return (get_args(_TYPES[key]) or [_TYPES[key]])[0]


def is_optional(key: str) -> bool:
    return bool(get_args(_TYPES[key]))
