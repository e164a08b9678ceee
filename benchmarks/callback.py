"""DriftCallback's share of the training time. Under three minutes on two cores.

    python -m benchmarks.callback

The callback's time and the steps' come from one run. What it costs does not grow with the steps
between looks, so the share at a longer interval follows from the same run.
"""

import tempfile
from statistics import mean
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from arcompare import DriftCallback
from arcompare.system.files import shipped
from benchmarks.common import print_machine, print_table, timed
from tests.support import smollm
from tests.support.prompts import PROMPTS

BATCH, TOKENS, LENGTH = 8, 128, 32
PLANNED_LOOKS, PLANNED_EVERY = 10, 500  # the Trainer's default interval


def measure(path: Any, lora: bool, looks: int, every: int, rate: float) -> list[object]:
    tokenizer = AutoTokenizer.from_pretrained(path)
    model = AutoModelForCausalLM.from_pretrained(path, dtype="float32")
    if lora:
        model = get_peft_model(model, LoraConfig(r=8, target_modules=["q_proj", "v_proj"]))
    ids = torch.tensor(tokenizer.encode("\n".join(PROMPTS * 4))).unfold(0, TOKENS, 16)
    # Each look gets the δ that it would have among the planned number.
    delta = 0.05 * looks / PLANNED_LOOKS
    drift = DriftCallback(prompts=PROMPTS[::5], length=LENGTH, every=every, delta=delta)
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            max_steps=looks * every,
            per_device_train_batch_size=BATCH,
            learning_rate=rate,
            save_strategy="no",
            disable_tqdm=True,
            use_cpu=True,
        )
        data = [{"input_ids": row, "labels": row} for row in ids]
        trainer = Trainer(model, arguments, train_dataset=data, callbacks=[drift])
        # The Trainer's clock stops before the callback draws its plot.
        _, total = timed(trainer.train)
    step = (total - drift.seconds) / (looks * every)
    look = mean(one["seconds"] for one in drift.history)
    once = drift.seconds - looks * look
    planned = once + PLANNED_LOOKS * look
    return [
        round(mean(one["sequences"] for one in drift.history)),
        step,
        once / step,
        look / step,
        f"{drift.seconds / total:.0%} ({looks} looks in {looks * every} steps)",
        f"{planned / (planned + PLANNED_LOOKS * PLANNED_EVERY * step):.1%}",
    ]


def main() -> None:
    torch.manual_seed(0)
    rows = [
        ["bundled base, in full", *measure(shipped("models") / "base", False, 4, 50, 2e-5)],
        ["SmolLM2-135M, LoRA", *measure(smollm.base(), True, 2, 2, 1e-3)],
    ]
    header = ["training", "sequences a look", "seconds a step", "once, in steps"]
    header += ["a look, in steps", "share, measured", "share at 10 looks in 5,000 steps"]
    print_machine()
    print_table(header, rows)


if __name__ == "__main__":
    main()
