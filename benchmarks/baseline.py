"""What one would write with plain transformers: `generate`, then score, at Hoeffding's count."""

import math
from typing import Any

import torch

DELTA, BATCH = 0.05, 64


def hoeffding(epsilon: float) -> int:
    return math.ceil(math.log(2 / DELTA) / (2 * epsilon**2))


def chat_texts(tokenizer: Any, prompts: list[str]) -> list[str]:
    chats = [[{"role": "user", "content": prompt}] for prompt in prompts]
    return tokenizer.apply_chat_template(chats, tokenize=False, add_generation_prompt=True)


@torch.inference_mode()
def values(p: Any, q: Any, tokenizer: Any, texts: list[str], length: int) -> list[float]:
    """max(0, 1 − Q/P) for one batch. P comes free from `generate`, so only Q is scored."""
    batch = tokenizer(texts, return_tensors="pt", padding=True, padding_side="left")
    plain = {"do_sample": True, "top_k": 0, "top_p": 1.0, "temperature": 1.0, "eos_token_id": None}
    out = p.generate(
        **batch, **plain, max_new_tokens=length, output_logits=True, return_dict_in_generate=True
    )
    mask = torch.nn.functional.pad(batch["attention_mask"], (0, length - 1), value=1)
    positions = (mask.cumsum(1) - 1).clamp(min=0)
    scored = q(
        out.sequences[:, :-1], attention_mask=mask, position_ids=positions, logits_to_keep=length
    )
    log_p, log_q = (
        logits.log_softmax(-1).gather(2, out.sequences[:, -length:, None]).sum((1, 2))
        for logits in (torch.stack(out.logits, 1), scored.logits)
    )
    return (1 - (log_q - log_p).exp()).clamp(min=0).tolist()
