"""The file's tensors as a model's weights. Each tensor has a place, and each place a tensor."""

import copy
import re
from collections.abc import Callable
from typing import Any

import gguf
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM

from arcompare.checkpoints.gguf.families import FAMILIES
from arcompare.checkpoints.gguf.files import Unreadable
from arcompare.checkpoints.gguf.keys import Keys
from arcompare.checkpoints.weights.compact import Compact, can_stay
from arcompare.checkpoints.weights.placement import Placement

# Weights of a block that the gguf package does not know by their names in transformers.
UNLISTED = {
    "linear_attn.dt_bias": "ssm_dt.bias",
    "mlp.e_score_correction_bias": "exp_probs_b.bias",
    "self_attn.sinks": "attn_sinks.weight",
    "layer_scalar": "layer_output_scale.weight",
    "router.scale": "ffn_gate_inp.scale",
    "router.per_expert_scale": "ffn_down_exps.scale",
}
HALVES = {"BF16": torch.bfloat16, "F16": torch.float16}
_OPTIONAL_BIAS = re.compile(r"blk\.\d+(\.(attn_(q|k|v|output)|ffn_(gate|up|down))\.bias)")
_IN_LAYER = re.compile(r"model\.layers\.(\d+)\.(.*)")
_EXPERTS = re.compile(r"model\.layers\.(\d+)\.(?:mlp\.)?experts\.(gate_up|down)_proj_?(bias)?")
_BLOCK = re.compile(r"blk\.(\d+)\.")


def load_model(keys: Keys, config: Any, placement: Placement) -> Any:
    """The model, and transformers' report of missing and unexpected weights."""
    with torch.device("meta"):
        skeleton = AutoModelForCausalLM.from_config(copy.deepcopy(config))
    shapes = {place: weight.shape for place, weight in skeleton.state_dict().items()}
    if config.tie_word_embeddings:
        del shapes["lm_head.weight"]
    sources = dict(zip(shapes, map(_namer(keys, config), shapes), strict=True))
    _require_match(keys, config, [name for names in sources.values() for name in names])

    precision = stored_dtype(keys) if placement.dtype == "auto" else getattr(torch, placement.dtype)
    weights = {}
    for place, names in sources.items():
        weight = _weight(keys, config, names, shapes[place]).to(precision)
        weights[place] = _narrowed(weight, keys, names[0]) if placement.compact else weight
    options = {"dtype": precision, "output_loading_info": True, **placement.options()}
    return type(skeleton).from_pretrained(None, config=config, state_dict=weights, **options)


def _namer(keys: Keys, config: Any) -> Callable[[str], list[str]]:
    """From a weight's name in transformers to the tensors that make it up."""
    known = {name: architecture for architecture, name in gguf.MODEL_ARCH_NAMES.items()}
    if keys.architecture not in known:
        raise Unreadable(f"is a {keys.architecture} model; pip install -U gguf to read it")
    table = gguf.get_tensor_name_map(known[keys.architecture], config.num_hidden_layers)

    def names(place: str) -> list[str]:
        if (inner := _IN_LAYER.fullmatch(place)) and inner[2] in UNLISTED:
            return [f"blk.{inner[1]}.{UNLISTED[inner[2]]}"]
        if experts := _EXPERTS.fullmatch(place):
            whole = f"blk.{experts[1]}.ffn_{experts[2]}_exps.{experts[3] or 'weight'}"
            if whole in keys.tensors or experts[2] == "down":
                return [whole]
            return [whole.replace("gate_up", half) for half in ("gate", "up")]
        spellings = place, place.removeprefix("transformer.")
        found = (table.get_name(spelling, (".weight", ".bias")) for spelling in spellings)
        return [next(filter(None, found), place)]

    return names


def _require_match(keys: Keys, config: Any, wanted: list[str]) -> None:
    accounted_for = keys.used.union(wanted)
    drafts = range(config.num_hidden_layers, keys.get("block_count"))
    for name in keys.tensors:
        block = _BLOCK.match(name)
        if name not in accounted_for and not (block and int(block[1]) in drafts):
            raise keys.refusal(name)
    for name in wanted:
        # transformers has one switch for several biases. One that no block has is zero.
        bias = _OPTIONAL_BIAS.fullmatch(name)
        if name not in keys.tensors and not (bias and not keys.has(bias[1])):
            raise Unreadable(f"lacks the tensor {name}; convert it again")


def _weight(keys: Keys, config: Any, names: list[str], shape: torch.Size) -> Tensor:
    if names[0] not in keys.tensors:
        return torch.zeros(shape)
    parts = [keys.tensors[name].read() for name in names]
    values = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)  # [expert, gate and up, in]
    if values.numel() == shape.numel():
        values = FAMILIES[keys.architecture].layout(names[0], values, config)
    if [n for n in values.shape if n > 1] != [n for n in shape if n > 1]:  # the file drops 1s
        raise Unreadable(
            f"has {names[0]} in the shape {list(values.shape)}, where its keys imply "
            f"{list(shape)}; convert it again"
        )
    return values.reshape(shape).contiguous()


def _narrowed(weight: Tensor, keys: Keys, name: str) -> Tensor:
    """Back in the file's half precision, unless laying the tensor out has changed its values."""
    half = HALVES.get(keys.tensors[name].kind.name) if name in keys.tensors else None
    if half and can_stay(half, weight.shape) and torch.equal(stored := weight.to(half), weight):
        return Compact.of(stored)
    return weight


def stored_dtype(keys: Keys) -> torch.dtype:
    kinds = {tensor.kind.name for tensor in keys.tensors.values()} - {"F32"}
    if FAMILIES[keys.architecture].keeps_half and len(kinds) == 1:
        return HALVES.get(kinds.pop(), torch.float32)
    return torch.float32
