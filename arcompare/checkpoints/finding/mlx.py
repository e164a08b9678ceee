"""MLX's folders have the file names of transformers and PEFT, with other things in them."""

import json
from pathlib import Path
from typing import Any

from safetensors import safe_open

from arcompare.checkpoints.finding.sources import ADAPTER_CONFIG, Source
from arcompare.checkpoints.finding.weight_files import is_pickle, weight_names
from arcompare.errors import InputError

ADAPTER_FILES = ("adapters.safetensors", "adapters.npz")
ADAPTER_SETTINGS = {"lora_parameters", "fine_tune_type", "lora_layers"}


def refuse_adapter(source: Source, key: str) -> None:
    file = source.file(ADAPTER_CONFIG)
    settings = json.loads(file.read_bytes()) if file else {}
    if "peft_type" in settings:
        return
    if ADAPTER_SETTINGS & set(settings) or any(map(source.has, ADAPTER_FILES)):
        raise InputError(
            f"{key} is an MLX adapter, which PEFT cannot read; merge it into its base with "
            "`mlx_lm.fuse`, dequantised, and give the merged folder as the path"
        )


def refuse_packed(source: Source, config: Any, files: list[Path], key: str) -> None:
    """transformers can read MLX's weights only where they are plain tensors in safetensors."""
    if not files and source.on_disk("weights.npz"):
        raise InputError(f"{key} is an MLX model in weights.npz; give the model it was made from")
    scheme = getattr(config, "quantization_config", None)
    if scheme and "quant_method" in dict(scheme):
        return
    declared = isinstance(getattr(config, "quantization", None), dict)
    if (declared or wrote(files)) and (scheme or _has_scales(files)):
        raise InputError(
            f"{key} is quantised in MLX's format, which transformers cannot read; "
            "dequantise it with `mlx_lm.convert -d` and give that folder"
        )


def wrote(files: list[Path]) -> bool:
    if not files or is_pickle(files[0]):
        return False
    with safe_open(files[0], "pt") as opened:
        return (opened.metadata() or {}).get("format") == "mlx"


def _has_scales(files: list[Path]) -> bool:
    return any(name.endswith(".scales") for name in weight_names(files))
