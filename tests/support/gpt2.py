"""GPT-2, its student, and copies of it with rounded weights."""

import copy
from pathlib import Path
from typing import Any

from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.support.smollm import cached

TEACHER, STUDENT = "openai-community/gpt2", "distilbert/distilgpt2"
PROMPT = "The best way to learn is"
GROUP = 32  # weights that share a scale in the 4-bit copy


def in_8_bits(model: Any) -> Any:
    """Each block's matrices rounded to 255 levels, with a scale for each output."""
    rounded = copy.deepcopy(model)
    for weight in rounded.transformer.h.parameters():
        if weight.ndim == 2:
            step = weight.data.abs().amax(0) / 127
            weight.data = (weight.data / step).round() * step
    return rounded


def in_4_bits(model: Any) -> Any:
    """Each block's matrices rounded to 15 levels, with a scale for every GROUP inputs."""
    rounded = copy.deepcopy(model)
    for weight in rounded.transformer.h.parameters():
        if weight.ndim == 2:
            groups = weight.data.view(-1, GROUP, weight.shape[1])
            step = groups.abs().amax(1, keepdim=True) / 7
            groups.copy_((groups / step).round() * step)
    return rounded


def int8() -> Path:
    def save(folder: Path) -> None:
        in_8_bits(AutoModelForCausalLM.from_pretrained(TEACHER)).save_pretrained(folder)
        AutoTokenizer.from_pretrained(TEACHER).save_pretrained(folder)

    return cached("gpt2-int8", save)
