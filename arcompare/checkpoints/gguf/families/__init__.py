"""The architectures that can be read: how to get each one's config, and how to undo its layout."""

from collections.abc import Callable
from dataclasses import dataclass

from arcompare.checkpoints.gguf import layouts
from arcompare.checkpoints.gguf.families import early, gemmas, llamas, recurrent
from arcompare.checkpoints.gguf.families.parts import Fields
from arcompare.checkpoints.gguf.keys import Keys


@dataclass(frozen=True)
class GgufFamily:
    fields: Callable[[Keys], Fields]
    layout: layouts.Layout = layouts.unchanged
    keeps_half: bool = False  # whether a file of 16-bit floats is in that dtype by default


FAMILIES = {
    "llama": GgufFamily(llamas.llama, layouts.llama),
    "mistral3": GgufFamily(llamas.mistral3, layouts.llama),
    "gpt-oss": GgufFamily(llamas.gpt_oss, layouts.gpt_oss),
    "qwen2": GgufFamily(llamas.qwen2),
    "qwen2moe": GgufFamily(llamas.qwen2_moe),
    "qwen3": GgufFamily(llamas.qwen3),
    "qwen3moe": GgufFamily(llamas.qwen3_moe),
    "minimax-m2": GgufFamily(llamas.minimax_m2),
    "phi3": GgufFamily(llamas.phi3),
    "stablelm": GgufFamily(llamas.stablelm),
    "starcoder2": GgufFamily(llamas.starcoder2),
    "nemotron": GgufFamily(llamas.nemotron, layouts.shifted_norms),
    "gemma": GgufFamily(gemmas.gemma, layouts.shifted_norms),
    "gemma2": GgufFamily(gemmas.gemma2, layouts.shifted_norms),
    "gemma3": GgufFamily(gemmas.gemma3, layouts.shifted_norms),
    "gemma4": GgufFamily(gemmas.gemma4),
    "gpt2": GgufFamily(early.gpt2, layouts.gpt2),
    "bloom": GgufFamily(early.bloom, layouts.fused_by_head),
    "falcon": GgufFamily(early.falcon, layouts.fused_by_head),
    "mamba": GgufFamily(recurrent.mamba, layouts.mamba),
    "lfm2": GgufFamily(recurrent.lfm2, keeps_half=True),
    "qwen35": GgufFamily(recurrent.qwen35, layouts.qwen35, keeps_half=True),
    "qwen35moe": GgufFamily(recurrent.qwen35_moe, layouts.qwen35, keeps_half=True),
}
