"""What an adapter does to its base, by its config or in a loaded model, which is never altered."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from arcompare.checkpoints.finding.sources import ADAPTER_CONFIG, Source
from arcompare.errors import InputError
from arcompare.oracles.lm.probe import ShortPass, checked_copy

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


def adapter_layers(model: nn.Module) -> dict[str, Any]:
    """By their paths. PEFT's wrappers of every kind can be switched on and off."""
    return {
        path: layer
        for path, layer in model.named_modules()
        if hasattr(type(layer), "enable_adapters") and hasattr(layer, "_disable_adapters")
    }


def is_wrapper(model: Any) -> bool:
    """Whether it is PEFT's object around a model, which hands on all that it is asked."""
    return any(kind.__module__.startswith("peft.") for kind in type(model).__mro__)


def innermost(model: Any) -> Any:
    while is_wrapper(model):
        model = model._modules.get("base_model") or model.model
    return model


def base_under(adapted: Any, base: Any, name: str) -> Any:
    """`base` as it was before PEFT put the adapters of `adapted` into its very object."""
    layers = adapter_layers(base).values()
    configs = [x for x in adapted.peft_config.values() if not x.is_prompt_learning]
    if not configs:
        return base
    if not all(map(leaves_base_alone, configs)) or any(getattr(x, "merged", 0) for x in layers):
        raise InputError(
            f"the {name} was altered when the other side's adapter was loaded into it, and "
            "disabling the adapter would not undo that; load the base again, or give its path"
        )
    replica = checked_copy(base, f"the {name}")
    for layer in adapter_layers(replica).values():
        layer.enable_adapters(False)
    return replica


def leftover_notices(model: Any, name: str) -> list[str]:
    """The object that was handed to PEFT or to a trainer looks like the base, and is not."""
    if is_wrapper(model) or getattr(model, "_hf_peft_config_loaded", False):
        return []
    if all(layer.disable_adapters for layer in adapter_layers(model).values()):
        return []
    untrained = [not weight.any() for key, weight in model.named_parameters() if ".lora_B." in key]
    if untrained and all(untrained):
        return []
    return [
        f"the {name} is measured with an adapter that PEFT has put into its object; for the base "
        "alone, give its path or load it again"
    ]


def merged(model: Any, name: str) -> Any:
    """A copy with no adapters, whose weights hold what those now do."""
    refusal = f"{name}.adapter cannot go on top of the adapter before it, which"
    if any(config.is_prompt_learning for config in model.peft_config.values()):
        raise InputError(f"{refusal} learns a prompt and so cannot be merged into its base")
    before = ShortPass.of(model)
    replica = innermost(checked_copy(model, f"the {name}", shares=False))
    for path, layer in reversed(adapter_layers(replica).items()):  # those inside others first
        parent, _, child = path.rpartition(".")
        setattr(replica.get_submodule(parent), child, _unloaded(layer))
    vars(replica).pop("peft_config", None)
    replica._hf_peft_config_loaded = False
    if fault := before.mismatch(ShortPass.of(replica)):
        raise InputError(f"{refusal} gives another model once merged into its base: {fault}")
    return replica


def _unloaded(layer: Any) -> Any:
    on = not layer.disable_adapters
    if hasattr(layer, "original_module") and not on:
        return layer.original_module or layer.token_adapter.get_base_layer()
    if hasattr(layer, "unload_and_optionally_merge_module"):
        return layer.unload_and_optionally_merge_module(on, False, None)
    if on and not layer.merged:
        layer.merge()
    return layer.get_base_layer()
