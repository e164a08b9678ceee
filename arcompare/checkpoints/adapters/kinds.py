"""What an adapter's config says that it will do to its base."""

from collections.abc import Iterable
from typing import Any

from arcompare.checkpoints.finding.sources import ADAPTER_CONFIG, Source

# Other initialisations, such as PiSSA, OLoRA and LoftQ, rewrite the base when they are loaded.
HARMLESS_INITS = (True, False, "gaussian", "eva", "orthogonal")
# With these, what a LoRA adds depends on its base's weights or on which tokens have come.
VARIANTS = ("use_dora", "alora_invocation_tokens", "arrow_config", "layer_replication")


def read_config(adapter: Source) -> Any:
    import peft

    file = adapter.file(ADAPTER_CONFIG)
    assert file
    return peft.PeftConfig.from_pretrained(str(file.parent))


def shares_base(config: Any, weight_names: Iterable[str]) -> bool:
    return leaves_base_alone(config) and all(".lora_" in name for name in weight_names)


def only_adds(config: Any, weight_names: Iterable[str]) -> bool:
    """Whether it only adds a term to each layer's output, so that several can be summed."""
    plain = not any(getattr(config, name, None) for name in (*VARIANTS, "target_parameters"))
    return plain and shares_base(config, weight_names)


def leaves_base_alone(config: Any) -> bool:
    return config.peft_type == "LORA" and config.bias == "none" and not rewrites_base(config)


def loads_alike(config: Any) -> bool:
    """Whether its random start is all written over, and its base is changed by no random method."""
    start = getattr(config, "init_lora_weights", None)
    return config.peft_type == "LORA" and start in (*HARMLESS_INITS, "pissa", "olora")


def rewrites_base(config: Any) -> bool:
    return getattr(config, "init_lora_weights", True) not in HARMLESS_INITS
