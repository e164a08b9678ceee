"""A checkpoint's weight files, read directly where transformers would not read them right."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import load_file

from arcompare.checkpoints.finding.sources import ADAPTER_CONFIG, Source
from arcompare.errors import InputError

# In transformers' order of preference.
WEIGHT_FILES = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
ADAPTER_FILES = ("adapter_model.safetensors", "adapter_model.bin")
WEIGHT_SUFFIXES = (  # of any tool's files
    *(".safetensors", ".bin", ".pt", ".pth", ".ckpt", ".distcp", ".pkl", ".npz"),
    *(".gguf", ".onnx", ".h5", ".msgpack", ".ot", ".tflite", ".nemo", ".engine"),
)

# MLX's folders have the file names of transformers and PEFT, with other things in them.
MLX_ADAPTER_FILES = ("adapters.safetensors", "adapters.npz")
MLX_ADAPTER_SETTINGS = {"lora_parameters", "fine_tune_type", "lora_layers"}


def model_files(source: Source, config: Any) -> list[str]:
    """The names of the files of weights that transformers would read. None is downloaded."""
    stated = getattr(config, "transformers_weights", None)
    return _first_set(source, [stated] if stated else WEIGHT_FILES)


def adapter_files(source: Source) -> list[str]:
    return _first_set(source, ADAPTER_FILES)


def _first_set(source: Source, names: Sequence[str]) -> list[str]:
    for name in names:
        if name.endswith(".json"):
            if index := source.file(name):
                return sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
        elif source.has(name):
            return [name]
    return []


def fetched(source: Source, names: Sequence[str]) -> list[Path]:
    files = {name: source.file(name) for name in names}
    for name, file in files.items():
        if not file:
            raise FileNotFoundError(f"its shard {name} is missing")
    return list(filter(None, files.values()))


def weight_names(files: list[Path]) -> list[str]:
    """Reads no tensor, and runs no pickled code."""
    names: list[str] = []
    for file in files:
        if is_pickle(file):
            names += torch.load(file, map_location="meta", weights_only=True)
        else:
            with safe_open(file, "pt") as opened:
                names += opened.keys()
    return names


def read_weights(files: list[Path], trust_pickle: bool) -> dict[str, Any]:
    weights: dict[str, Any] = {}
    for file in files:
        if is_pickle(file):
            mapped = zipfile.is_zipfile(file)  # the format before PyTorch 1.6 cannot be
            weights |= torch.load(file, "cpu", weights_only=not trust_pickle, mmap=mapped)
        else:
            weights |= load_file(file)
    return weights


def is_pickle(file: Path) -> bool:
    return file.suffix != ".safetensors"


def refuse_mlx_adapter(source: Source, key: str) -> None:
    file = source.file(ADAPTER_CONFIG)
    settings = json.loads(file.read_bytes()) if file else {}
    if "peft_type" in settings:
        return
    if MLX_ADAPTER_SETTINGS & set(settings) or any(map(source.has, MLX_ADAPTER_FILES)):
        raise InputError(
            f"{key} is an MLX adapter, which PEFT cannot read; merge it into its base with "
            "`mlx_lm.fuse`, dequantised, and give the merged folder as the path"
        )


def refuse_packed_mlx(source: Source, config: Any, files: list[Path], key: str) -> None:
    """transformers can read MLX's weights only where they are plain tensors in safetensors."""
    if not files and source.on_disk("weights.npz"):
        raise InputError(f"{key} is an MLX model in weights.npz; give the model it was made from")
    scheme = getattr(config, "quantization_config", None)
    if scheme and "quant_method" in dict(scheme):
        return
    declared = isinstance(getattr(config, "quantization", None), dict)
    if not (declared or mlx_wrote(files)):
        return
    if scheme or any(name.endswith(".scales") for name in weight_names(files)):
        raise InputError(
            f"{key} is quantised in MLX's format, which transformers cannot read; "
            "dequantise it with `mlx_lm.convert -d` and give that folder"
        )


def mlx_wrote(files: list[Path]) -> bool:
    if not files or is_pickle(files[0]):
        return False
    with safe_open(files[0], "pt") as opened:
        return (opened.metadata() or {}).get("format") == "mlx"
