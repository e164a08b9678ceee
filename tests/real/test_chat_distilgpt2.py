"""DistilGPT2 behind a chat endpoint on loopback, which trims its text and gives no scores."""

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from arcompare import compare
from benchmarks import toy_chat

pytestmark = pytest.mark.real

NAME, PROMPTS = "distilbert/distilgpt2", ["She opened the door and", "In recent years, scientists"]


class Served(toy_chat.Chat):
    def __init__(self, **hidden):
        super().__init__(toy_chat.chains()[0], "openai", **hidden)
        self.model = AutoModelForCausalLM.from_pretrained(NAME)
        self.tokenizer = AutoTokenizer.from_pretrained(NAME)
        self.tokenizer.chat_template = "{{ messages[0].content }}"

    def complete(self, prompt, request):
        with self.lock:
            torch.manual_seed(request["seed"])
            asked = {"do_sample": True, "max_new_tokens": request["max_tokens"], "top_k": 0}
            drawn = self.model.generate(torch.tensor([prompt]), **asked | self.faults)[0]
            text = self.tokenizer.decode(drawn[len(prompt) :], skip_special_tokens=True).strip()
        ending = "stop" if drawn[-1] == self.tokenizer.eos_token_id else "length"
        return {"choices": [{"message": {"content": text}, "finish_reason": ending}]}


def test_a_hidden_top_k_of_40_fails_a_gate_within_50_replies_and_is_named():
    with Served(top_k=40) as chat:
        local = {"path": NAME, "tokenizer": chat.tokenizer}
        result = compare(local, chat.side, prompts=PROMPTS, chat=True, max_sequences=50, max_tv=0.6)
    print(result, result.notices)
    assert (result.gate, result.lower_only) == ("failed", True)
    assert result.judgement["guess"] == "top_k"
    assert 30 <= result.judgement["value"] <= 50
