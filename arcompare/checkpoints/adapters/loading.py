"""PEFT adapters. The base is never altered, and its weights are shared wherever that is exact."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from arcompare.checkpoints.adapters.layouts import PEFT_PREFIX, fitted
from arcompare.checkpoints.adapters.peft_models import (
    loads_alike,
    merged,
    only_adds,
    read_config,
    shares_base,
)
from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.finding.unread import listing
from arcompare.checkpoints.finding.weight_files import ADAPTER_FILES, adapter_files, fetched
from arcompare.checkpoints.pretrained import repeatably
from arcompare.checkpoints.weights.accounting import scoring_head
from arcompare.errors import InputError
from arcompare.oracles.lm.probe import checked_copy
from arcompare.system.notices import notify

SCORING_TASKS = ("SEQ_CLS", "TOKEN_CLS", "QUESTION_ANS")

# An adapter that was trained with added tokens needs its base resized as it was in training.
# What PEFT saves under an embedding table or an output layer, and the axis that counts tokens.
WHOLE_TABLES = ("weight", "base_layer.weight", "token_adapter.base_layer.weight")
TOKEN_AXES = dict.fromkeys(WHOLE_TABLES, 0) | {"lora_embedding_A": 1, "lora_B.weight": 0}


class SavedAdapter(NamedTuple):
    """An adapter under the names of one base."""

    config: Any
    weights: dict[str, Tensor]
    folder: str | None  # from which PEFT can read it, if the names are as it was saved


def with_adapters(base: Any, adapters: Sequence[Source], name: str, tokens: int = 0) -> Any:
    """Each on top of those before it. `tokens` is the size of their tokenizer, if it has grown."""
    read: list[SavedAdapter] = []

    def doubt(_: Any, has_drawn: bool) -> bool:
        return has_drawn and not all(loads_alike(saved.config) for saved in read)

    load = partial(_stacked, base, adapters, name, tokens, read)
    return repeatably(load, f"{name}.adapter", doubt)


def _stacked(
    model: Any, adapters: Sequence[Source], name: str, tokens: int, read: list[SavedAdapter]
) -> Any:
    """Plain LoRAs are summed, on the base's own weights. Any other goes on a merged copy."""
    summed_on = None  # the model without the plain LoRAs that are on it now, if that is all
    for number, adapter in enumerate(adapters, 1):
        size = tokens if number == len(adapters) else 0
        if summed_on is not None:
            saved = _read(adapter, summed_on, name)
            if saved.weights and _can_be_summed(saved, summed_on, size):
                _add(model, saved, name)
                continue
        if getattr(model, "peft_config", None):
            model = merged(model, name)
        read.append(saved := _read(adapter, model, name))
        if not saved.weights and not saved.folder:
            notify(f"{name}.adapter tunes no layer that text passes through")
            continue
        summed_on = model if _can_be_summed(saved, model, size) else None
        model = _applied(model, saved, name, size)
    return model


def _read(adapter: Source, base: Any, name: str) -> SavedAdapter:
    import peft

    if not (files := fetched(adapter, adapter_files(adapter))):
        raise InputError(
            f"{name}.adapter: {adapter} has neither {' nor '.join(ADAPTER_FILES)}, "
            f"only {listing(list(adapter.sizes or ['its config']))}"
        )
    config, folder = read_config(adapter), str(files[0].parent)
    config.inference_mode = True
    as_saved = peft.load_peft_weights(folder, device="cpu")
    weights = fitted(as_saved, config, base)
    if config.task_type in SCORING_TASKS and (head := scoring_head([], weights)):
        raise InputError(f"{name}.adapter makes {head}; give the adapter of a causal LM")
    return SavedAdapter(config, weights, folder if weights.keys() == as_saved.keys() else None)


def _can_be_summed(saved: SavedAdapter, base: Any, tokens: int) -> bool:
    return only_adds(saved.config, saved.weights) and not _added_rows(saved, base, tokens)


def _added_rows(saved: SavedAdapter, base: Any, tokens: int) -> int:
    return _rows_trained(base, saved.weights, saved.config, tokens) - _embedding_rows(base)


def _applied(base: Any, saved: SavedAdapter, name: str, tokens: int) -> Any:
    import peft

    added = _added_rows(saved, base, tokens)
    shares = not added and shares_base(saved.config, saved.weights)
    model = checked_copy(base, f"the {name}", shares)
    if added:
        _resize(model, _embedding_rows(base) + added)
    if added > 0 and not _holds_new_rows(base, saved.weights):
        notify(
            f"{name}.adapter adds {added} tokens, but does not hold both embedding tables whole; "
            "any row that it lacks is the mean of the others, as after resize_token_embeddings"
        )
    _disarm_saving_hooks(model)
    model = peft.get_peft_model(model, saved.config)
    _load(model, saved, "default", name)
    return model


def _add(model: Any, saved: SavedAdapter, name: str) -> None:
    labels = [*model.peft_config, f"stacked_{len(model.peft_config)}_"]
    model.add_adapter(labels[-1], saved.config)
    _load(model, saved, labels[-1], name)
    model.base_model.set_adapter(labels)


def _disarm_saving_hooks(model: Any) -> None:
    """PEFT reads state_dict(), and on some CPUs bitsandbytes' version of that scrambles weights."""
    for module in model.modules():
        if hasattr(getattr(module, "weight", None), "quant_state"):
            module._save_to_state_dict = partial(nn.Module._save_to_state_dict, module)


def _load(model: Any, saved: SavedAdapter, label: str, name: str) -> None:
    """Through a file, since only PEFT's own loader knows which missing weights matter."""
    with TemporaryDirectory() as scratch:
        if not saved.folder:
            torch.save(saved.weights, Path(scratch, "adapter_model.bin"))
        report = model.load_adapter(saved.folder or scratch, label)
    _require_whole(report, saved.weights, name)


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


def _rows_trained(base: Any, saved: dict[str, Tensor], config: Any, tokens: int) -> int:
    """The size of the vocabulary in training. `tokens` is the least that its tokenizer needs."""
    sizes = [
        weight.shape[axis]
        for table in _tables(base)
        for name, axis in TOKEN_AXES.items()
        if (weight := saved.get(f"{table}.{name}")) is not None
    ]
    if sizes:
        return sizes[0] if sizes[0] not in _sizes(base) else _embedding_rows(base)
    indices = getattr(config, "trainable_token_indices", None) or []
    lists = indices.values() if isinstance(indices, dict) else [indices]
    return max(_embedding_rows(base), tokens, *(i + 1 for ids in lists for i in ids))


def _embedding_rows(model: Any) -> int:
    return len(model.get_input_embeddings().weight)


def _resize(model: Any, size: int) -> None:
    """New rows are the mean of the old ones: transformers' default, without its faint noise."""
    old = _embedding_rows(model)
    model.resize_token_embeddings(size, mean_resizing=False)
    # PEFT sizes its layers by this, which transformers 5.0 leaves stale where the tables are tied.
    model.get_output_embeddings().out_features = size
    with torch.no_grad():
        for layer in (model.get_input_embeddings(), model.get_output_embeddings()):
            for weight in layer.parameters():
                weight[old:] = weight[:old].mean(0, dtype=torch.float32)


def _holds_new_rows(base: Any, saved: dict[str, Tensor]) -> bool:
    """Whether the adapter has both tables whole, so that no row is left as `_resize` made it."""
    held = [any(f"{table}.{name}" in saved for name in WHOLE_TABLES) for table in _tables(base)]
    return all(held)


def _tables(model: Any) -> list[str]:
    """The adapter's names for the embedding table and the output layer."""
    paths = {layer: PEFT_PREFIX + path for path, layer in model.named_modules()}
    layers = model.get_input_embeddings(), model.get_output_embeddings()
    return [paths[layer] for layer in layers if layer in paths]


def _sizes(model: Any) -> set[int]:
    """Some models can read more tokens than they can write."""
    return {_embedding_rows(model), getattr(model.get_output_embeddings(), "out_features", 0)}
