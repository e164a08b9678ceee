"""The trainer of docs/reference/outputs.md, in TRL's own loop, beside a sampler that is off."""

import re
from pathlib import Path

import pytest
import torch
from datasets import Dataset

import arcompare
from tests import tiny, truth

pytestmark = pytest.mark.real

PAGE = Path(__file__).parents[2] / "docs/reference/outputs.md"
LENGTH, ROWS = 3, 512


def test_grpo_logs_the_enumerated_distance(tmp_path, monkeypatch):
    trl = pytest.importorskip("trl")
    monkeypatch.setenv("TRL_EXPERIMENTAL_SILENCE", "1")
    names = {"GRPOTrainer": trl.GRPOTrainer, "arcompare": arcompare}
    exec(re.search(r"class Measured.*?(?=```)", PAGE.read_text(), re.DOTALL)[0], names)

    policy, sampler, tokenizer = tiny.model("llama", 0), tiny.model("llama", 0), tiny.tokenizer()
    sampler.lm_head.weight.data *= 0.6
    prompt, stop = tokenizer.encode("a"), tokenizer.eos_token_id
    tokenizer.pad_token = tokenizer.eos_token
    expected = truth.distance(
        *(truth.lm_sequences(model, prompt, LENGTH, [stop]) for model in (sampler, policy))
    )

    def rollout(prompts, trainer):
        ids, scores = torch.tensor([prompt] * len(prompts)), []
        for _ in range(LENGTH):
            log_probs = sampler(ids).logits[:, -1].detach().log_softmax(-1)
            ids = torch.cat([ids, drawn := log_probs.exp().multinomial(1)], 1)
            scores.append(log_probs.gather(1, drawn))
        outputs = ids[:, len(prompt) :].tolist()
        ends = [row.index(stop) + 1 if stop in row else LENGTH for row in outputs]
        return {
            "prompt_ids": [prompt] * len(prompts),
            "completion_ids": [row[:end] for row, end in zip(outputs, ends, strict=True)],
            "logprobs": [
                x[:end] for x, end in zip(torch.cat(scores, 1).tolist(), ends, strict=True)
            ],
        }

    trainer = names["Measured"](
        policy,
        lambda completions, **_: [float(len(text)) for text in completions],
        trl.GRPOConfig(
            tmp_path,
            per_device_train_batch_size=ROWS,
            max_completion_length=LENGTH,
            num_iterations=2,
            max_steps=2,
            logging_steps=1,
            use_cpu=True,
            bf16=False,
            report_to="none",
            save_strategy="no",
        ),
        Dataset.from_dict({"prompt": ["a"] * ROWS}),
        processing_class=tokenizer,
        rollout_func=rollout,
    )
    trainer.train()
    (logged,) = (entry for entry in trainer.state.log_history if "tv" in entry)
    print(expected, logged)
    assert {"loss", "reward"} <= logged.keys()  # in TRL's own entry, which has lost nothing
    assert abs(logged["tv"] - expected) < truth.hoeffding(ROWS)
    assert 0 < logged["tv_low"] < logged["tv"] < logged["tv_high"] < logged["tv_low"] + 0.15
