"""How a checkpoint is quantised, and which of that transformers does not apply here."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from transformers.quantizers import AutoHfQuantizer

from arcompare.checkpoints.finding.sources import Source
from arcompare.checkpoints.gguf.files import read_contents
from arcompare.checkpoints.library_warnings import silently

Scheme = dict[str, Any]
LIBRARIES = ("torchao", "torch.ao", "bitsandbytes", "optimum.quanto", "hqq")
PLAIN_IN_GGUF = ("F32", "F16", "BF16")


def scheme_of(config: Mapping[str, Any]) -> Scheme:
    """From a config's plain values, without a library's private copies and its version."""
    holders = config, config.get("text_config") or {}
    scheme: Scheme = next(filter(None, (x.get("quantization_config") for x in holders)), {})
    return {k: x for k, x in scheme.items() if not (k.startswith("_") or k.endswith("_version"))}


def quantisation_of(weights: Any, scheme: Scheme) -> str | None:
    """A short name, such as "bitsandbytes nf4". `weights` are a Source or a loaded model."""
    if scheme:
        return " ".join(
            filter(None, [str(scheme.get("quant_method", "quantised")), _width(scheme)])
        )
    if not isinstance(weights, Source):
        homes = {type(x).__module__ for x in (*weights.modules(), *weights.parameters())}
        return next((x for x in LIBRARIES if any(home.startswith(x) for home in homes)), None)
    sizes: Counter[str] = Counter()
    for tensor in read_contents(weights).tensors.values() if weights.gguf_file else ():
        sizes[tensor.kind.name] += tensor.size
    kinds = [kind for kind, _ in sizes.most_common() if kind not in PLAIN_IN_GGUF]
    return f"GGUF {'+'.join(kinds)}" if kinds else None


def left_out(scheme: Scheme) -> set[str]:
    """Its keys that ask for rounding which is not done here."""
    with silently():
        if "quant_method" in scheme and not AutoHfQuantizer.supports_quant_method(scheme):
            return {"quant_method"}
        unpacked = "activation_scheme" in scheme and will_be_dequantised(scheme)
    of_cache = {key for key, value in scheme.items() if key.startswith("kv_cache") and value}
    return of_cache | ({"activation_scheme"} if unpacked else set())


def will_be_dequantised(scheme: dict[str, Any]) -> bool:
    """transformers unpacks some formats where it has no kernels for them. Its quantizer knows."""
    if scheme.get("quant_method") == "compressed-tensors":
        return True  # by that library, at the first pass
    try:
        quantizer = AutoHfQuantizer.from_config(dict(scheme), pre_quantized=True)
        if not hasattr(quantizer.quantization_config, "dequantize"):
            return False
        quantizer.validate_environment(device_map=None, weights_only=True)
    except (ImportError, RuntimeError, ValueError):  # loading will say so
        return False
    return bool(quantizer.quantization_config.dequantize)


def _width(scheme: Scheme) -> str | None:
    if scheme.get("load_in_4bit"):
        return scheme.get("bnb_4bit_quant_type", "fp4")
    groups = (scheme.get("config_groups") or {}).values()
    weights = [x.get("weights") or {} for x in groups if isinstance(x, dict)]
    bits = [scheme.get("bits"), *(x.get("num_bits") for x in weights)]
    if scheme.get("load_in_8bit"):
        bits.append(8)
    return "+".join(f"{x}-bit" for x in sorted(set(filter(None, bits)))) or None
