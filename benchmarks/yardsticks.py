"""How far familiar changes move GPT-2, as yardsticks for other distances.

python -m benchmarks.yardsticks [bfloat16] [int8] [4-bit] [all-bfloat16] [lora] [student]
"""

import copy
import runpy
import sys
from collections.abc import Callable
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

from arcompare import Result, compare
from arcompare.report import wording
from benchmarks.common import print_machine, print_table
from tests.support.gpt2 import STUDENT, TEACHER, in_4_bits, in_8_bits
from tests.support.smollm import ROOT

# By its path, since python-sat installs a module named `models`.
EXAMPLES = runpy.run_path(str(ROOT / "models/recipes/lora.py"))["EXAMPLES"]
PROMPTS = ["The best way to learn is", "She opened the door and"]
PROMPTS += ["In recent years, scientists", "The city council voted on Tuesday to"]
SHORT, EPSILON = 8, 0.05
STEPS, BATCH, RATE = 16, 4, 1e-3


def in_bfloat16(model: Any) -> Any:
    """The blocks' weights rounded. As for the other copies, the arithmetic stays in float32."""
    rounded = copy.deepcopy(model)
    rounded.transformer.h.bfloat16().float()
    return rounded


def with_lora(model: Any) -> Any:
    """A few steps on short questions and their answers, none of which is among the prompts."""
    torch.manual_seed(0)
    words = AutoTokenizer.from_pretrained(TEACHER, pad_token="<|endoftext|>")
    config = LoraConfig(r=8, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True)
    tuned = get_peft_model(copy.deepcopy(model), config)
    optimizer = torch.optim.AdamW([x for x in tuned.parameters() if x.requires_grad], RATE)
    texts = [f"{question} {answer}" for question, answer in EXAMPLES.items()]
    for step in range(STEPS):
        start = step * BATCH % len(texts)
        batch = words(texts[start : start + BATCH], padding=True, return_tensors="pt")
        labels = batch.input_ids.masked_fill(batch.attention_mask == 0, -100)
        tuned(**batch, labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return tuned.merge_and_unload()


CANDIDATES: dict[str, Callable[[Any], Any]] = {
    "bfloat16": in_bfloat16,
    "int8": in_8_bits,
    "4-bit": in_4_bits,
    "all-bfloat16": lambda model: copy.deepcopy(model).bfloat16().float(),
    "lora": with_lora,
    "student": lambda _: STUDENT,
}


def cells(result: Result) -> list[str]:
    """The distance at a short length and at the whole, the half-life, KL and top-1 agreement."""
    points = (result.curve[SHORT - 1], vars(result))
    distances = [f"{x['tv']:.3f} ({wording.interval(x['low'], x['high'], 2)})" for x in points]
    life = wording.half_life_cell(result.half_life, result.length)
    kl = result.token_figures["kl_reference_candidate"]["mean"]["value"]
    agreement = result.token_figures["top1_agreement"]["value"]
    return [*distances, life, f"{kl:.2g}", f"{agreement:.1%}"]


if __name__ == "__main__":
    print_machine()
    base, rows = AutoModelForCausalLM.from_pretrained(TEACHER), []
    for name in sys.argv[1:] or CANDIDATES:
        result = compare(base, CANDIDATES[name](base), prompts=PROMPTS, epsilon=EPSILON)
        rows.append([name, *cells(result)])
    lengths = [f"distance at {length} tokens" for length in (SHORT, result.length)]
    print_table(["GPT-2 against", *lengths, "half-life", "KL per token", "top-1 agreement"], rows)
