"""An adapter that was trained with added tokens needs its base resized as it was in training."""

from typing import Any

import torch
from torch import Tensor

from arcompare.checkpoints.adapters.layouts import PEFT_PREFIX

# What PEFT saves under an embedding table or an output layer, and the axis that counts tokens.
WHOLE_TABLES = ("weight", "base_layer.weight", "token_adapter.base_layer.weight")
TOKEN_AXES = dict.fromkeys(WHOLE_TABLES, 0) | {"lora_embedding_A": 1, "lora_B.weight": 0}


def rows_trained(base: Any, saved: dict[str, Tensor], config: Any, tokens: int) -> int:
    """The size of the vocabulary in training. `tokens` is the least that its tokenizer needs."""
    sizes = [
        weight.shape[axis]
        for table in _tables(base)
        for name, axis in TOKEN_AXES.items()
        if (weight := saved.get(f"{table}.{name}")) is not None
    ]
    if sizes:
        return sizes[0] if sizes[0] not in _sizes(base) else rows(base)
    indices = getattr(config, "trainable_token_indices", None) or []
    lists = indices.values() if isinstance(indices, dict) else [indices]
    return max(rows(base), tokens, *(i + 1 for ids in lists for i in ids))


def rows(model: Any) -> int:
    return len(model.get_input_embeddings().weight)


def resize(model: Any, size: int) -> None:
    """New rows are the mean of the old ones: transformers' default, without its faint noise."""
    old = rows(model)
    model.resize_token_embeddings(size, mean_resizing=False)
    # PEFT sizes its layers by this, which transformers 5.0 leaves stale where the tables are tied.
    model.get_output_embeddings().out_features = size
    with torch.no_grad():
        for layer in (model.get_input_embeddings(), model.get_output_embeddings()):
            for weight in layer.parameters():
                weight[old:] = weight[:old].mean(0, dtype=torch.float32)


def holds_new_rows(base: Any, saved: dict[str, Tensor]) -> bool:
    """Whether the adapter has both tables whole, so that no row is left as `resize` made it."""
    held = [any(f"{table}.{name}" in saved for name in WHOLE_TABLES) for table in _tables(base)]
    return all(held)


def _tables(model: Any) -> list[str]:
    """The adapter's names for the embedding table and the output layer."""
    paths = {layer: PEFT_PREFIX + path for path, layer in model.named_modules()}
    layers = model.get_input_embeddings(), model.get_output_embeddings()
    return [paths[layer] for layer in layers if layer in paths]


def _sizes(model: Any) -> set[int]:
    """Some models can read more tokens than they can write."""
    return {rows(model), getattr(model.get_output_embeddings(), "out_features", 0)}
