"""A checkpoint's weight files, read directly where transformers would not read them right."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import load_file

from arcompare.checkpoints.finding.sources import Source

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
