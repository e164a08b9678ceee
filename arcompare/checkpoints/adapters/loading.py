"""PEFT adapters. The base is never altered, and its weights are shared wherever that is exact."""

import copy
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from arcompare.checkpoints.adapters import added_tokens
from arcompare.checkpoints.adapters.layouts import fitted
from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.weights.heads import scoring_head
from arcompare.errors import InputError
from arcompare.oracles.lm.twins import sharing_weights

# Other initialisations, such as PiSSA, OLoRA and LoftQ, rewrite the base when they are loaded.
HARMLESS_INITS = (True, False, "gaussian", "eva", "orthogonal")
SCORING_TASKS = ("SEQ_CLS", "TOKEN_CLS", "QUESTION_ANS")


def with_adapter(base: Any, adapter: Source, name: str, notices: list[str], tokens: int = 0) -> Any:
    """`tokens` is the size of the adapter's tokenizer, if it added to the base's."""
    import peft

    config = peft.PeftConfig.from_pretrained(adapter.place, **adapter.options)
    config.inference_mode = True
    as_saved = peft.load_peft_weights(adapter.place, device="cpu", **adapter.options)
    saved = fitted(as_saved, config, base)
    if config.task_type in SCORING_TASKS and (head := scoring_head([], saved)):
        raise InputError(f"{name}.adapter makes {head}; give the adapter of a causal LM")
    if as_saved and not saved:
        notices.append(f"{name}.adapter tunes no layer that text passes through")
        return base

    rows = added_tokens.rows_trained(base, saved, config, tokens)
    added = rows - added_tokens.rows(base)
    shares = not added and shares_base(config, saved)
    model = sharing_weights(base) if shares else copy.deepcopy(base)
    if added:
        added_tokens.resize(model, rows)
    if added > 0 and not added_tokens.holds_new_rows(base, saved):
        notices.append(
            f"{name}.adapter adds {added} tokens, but does not hold both embedding tables whole; "
            "any row that it lacks is the mean of the others, as after resize_token_embeddings"
        )

    _disarm_saving_hooks(model)
    model = peft.get_peft_model(model, config)
    if saved.keys() == as_saved.keys():
        report = model.load_adapter(adapter.place, "default", **adapter.options)
    else:
        report = _load_renamed(model, saved)
    _require_whole(report, saved, name)
    return model


def base_under(adapted: Any, name: str) -> Any:
    """The base of a loaded PeftModel. PEFT has put the adapter into the base's own object."""
    if all(config.is_prompt_learning for config in adapted.peft_config.values()):
        return adapted.get_base_model()
    if not all(map(_leaves_base_alone, adapted.peft_config.values())) or any(
        getattr(module, "merged", False) for module in adapted.modules()
    ):
        raise InputError(
            f"the {name} was altered when the other side's adapter was loaded into it, and "
            "disabling the adapter would not undo that; load the base again, or give its path"
        )
    twin = sharing_weights(adapted)
    twin.base_model.disable_adapter_layers()
    return twin.get_base_model()


def shares_base(config: Any, weight_names: Iterable[str]) -> bool:
    return _leaves_base_alone(config) and all(".lora_" in name for name in weight_names)


def rewrites_base(config: Any) -> bool:
    return getattr(config, "init_lora_weights", True) not in HARMLESS_INITS


def _disarm_saving_hooks(model: Any) -> None:
    """PEFT reads state_dict(), and on some CPUs bitsandbytes' version of that scrambles weights."""
    for module in model.modules():
        if hasattr(getattr(module, "weight", None), "quant_state"):
            module._save_to_state_dict = partial(nn.Module._save_to_state_dict, module)


def _load_renamed(model: Any, weights: dict[str, Tensor]) -> Any:
    """Through a file, since only PEFT's own loader knows which missing weights matter."""
    with TemporaryDirectory() as folder:
        torch.save(weights, Path(folder, "adapter_model.bin"))
        return model.load_adapter(folder, "default")


def _require_whole(report: Any, saved: dict[str, Tensor], name: str) -> None:
    # Older releases of PEFT list a prompt-tuning adapter's weight, though they do load it.
    stray = [key for key in report.unexpected_keys if key != "prompt_embeddings"]
    placed = [weight for key, weight in saved.items() if key not in stray]
    stray = [key for key in stray if not _is_second_copy(key, saved, placed)]
    faults = {"lacks": report.missing_keys, "has no place in its base for": stray}
    for fault, keys in faults.items():
        if keys:
            raise InputError(f"{name}.adapter {fault} {len(keys)} weights, such as {keys[0]}")


def _is_second_copy(key: str, saved: dict[str, Tensor], placed: list[Tensor]) -> bool:
    """After a resize, PEFT saves the trained embeddings twice, once under a name it never loads."""
    wrapped = any(part in key for part in (".modules_to_save.", ".token_adapter."))
    return wrapped and key in saved and any(torch.equal(saved[key], other) for other in placed)


def _leaves_base_alone(config: Any) -> bool:
    return config.peft_type == "LORA" and config.bias == "none" and not rewrites_base(config)
