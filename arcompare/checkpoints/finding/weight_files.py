"""A checkpoint's weight files, read directly where transformers would not read them right."""

import json
import zipfile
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


def weight_files(source: Source) -> list[Path]:
    """The one file of weights or its shards, if the source has them under a usual name."""
    first = next(filter(None, map(source.file, WEIGHT_FILES)), None)
    if first is None or first.suffix != ".json":
        return [first] if first else []
    shards = {}
    for name in shard_names(first):
        if not (shard := source.file(name)):
            raise FileNotFoundError(f"its shard {name} is missing")
        shards[name] = shard
    return list(shards.values())


def shard_names(index: Path) -> list[str]:
    return sorted(set(json.loads(index.read_bytes())["weight_map"].values()))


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
