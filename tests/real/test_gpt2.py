"""A real teacher and student, by hub id. Under a small top_k, plain transformers gives the truth.

Each test names a model to arcompare first, so that an empty cache is arcompare's to fill.
"""

import math
from functools import cache
from pathlib import Path

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    TopKLogitsWarper,
    Trainer,
    TrainingArguments,
    default_data_collator,
)

from arcompare import DriftCallback, Result, compare, record
from tests import truth
from tests.support import hub
from tests.support.gpt2 import STUDENT, TEACHER

pytestmark = pytest.mark.real

PROMPTS, LENGTH, TOP_K = ["The best way to learn is", "She opened the door and"], 3, 3
ASKED = {"prompts": PROMPTS, "length": LENGTH, "top_k": TOP_K}
SURE = {"epsilon": 0.05, "delta": truth.FALSE_ALARM}
TEXT = "The best way to learn is to teach a friend, and then to let the friend teach you."


@pytest.fixture(autouse=True)
def both_are_served():
    hub.require(TEACHER, STUDENT)


@cache
def laws(name, adapter=None):
    """Of the outputs after each prompt."""
    model, tokenizer = load(name), AutoTokenizer.from_pretrained(name)
    if adapter:
        model = PeftModel.from_pretrained(model, adapter).eval()
    stop, warpers = [tokenizer.eos_token_id], [TopKLogitsWarper(TOP_K)]
    return [truth.lm_sequences(model, tokenizer.encode(x), LENGTH, stop, warpers) for x in PROMPTS]


def load(name):
    return AutoModelForCausalLM.from_pretrained(name)


def distance(first, second):
    """One that neither a constant 0 nor a constant 1 would be near."""
    mean = sum(map(truth.distance, first, second)) / len(PROMPTS)
    assert 0.1 < mean < 0.9
    return mean


def test_exact_and_ratio_agree_with_plain_transformers(cli):
    sides = f"reference.path={TEACHER}", f"candidate.path={STUDENT}"
    Path("prompts.txt").write_text("\n".join(PROMPTS))
    asked = "prompts=prompts.txt", f"length={LENGTH}", f"top_k={TOP_K}"
    code, _, err = cli(*sides, *asked, "estimator=exact", "output=out")
    assert code == 0, err
    exact, ratio = Result.load("out"), compare(TEACHER, STUDENT, **ASKED, **SURE)

    expected = distance(laws(TEACHER), laws(STUDENT))
    assert exact.tv == pytest.approx(expected, abs=1e-4)
    assert (ratio.estimator, ratio.converged) == ("ratio", True)
    assert truth.covers(ratio, expected)
    assert exact.notices == ratio.notices == []


def test_distestimate_holds_over_the_whole_vocabulary():
    asked = {"prompt": PROMPTS[1], "length": 1, "delta": 0.01}
    result = compare(TEACHER, STUDENT, **asked, estimator="distestimate")
    ids = AutoTokenizer.from_pretrained(TEACHER).encode(PROMPTS[1])
    assert truth.covers(result, truth.lm_distance(load(TEACHER), load(STUDENT), [ids], 1))


def test_a_recording_stands_in_for_the_teacher(tmp_path):
    recording = record(TEACHER, tmp_path, **ASKED, sequences=1500, texts=[TEXT])
    result = compare(recording, STUDENT, **SURE)
    assert result.converged
    assert truth.covers(result, distance(laws(TEACHER), laws(STUDENT)))

    ids = AutoTokenizer.from_pretrained(TEACHER).encode(TEXT, return_tensors="pt")
    for side, name in (("reference", TEACHER), ("candidate", STUDENT)):
        with torch.no_grad():
            expected = math.exp(load(name)(ids, labels=ids).loss)
        assert result.text_figures[f"{side}_perplexity"]["value"] == pytest.approx(expected, 1e-3)


def test_the_callback_follows_a_lora_and_its_checkpoints_are_compared(tmp_path):
    asked = ASKED | SURE | {"epsilon": 0.1, "every": 2, "sequences": 500}
    from_start, from_teacher = DriftCallback(**asked), DriftCallback(TEACHER, name="gap", **asked)
    train_lora(tmp_path, [from_start, from_teacher])

    for callback, reference in ((from_start, STUDENT), (from_teacher, TEACHER)):
        assert [look["step"] for look in callback.history] == [2, 4]
        for look in callback.history:
            tuned = laws(STUDENT, tmp_path / f"checkpoint-{look['step']}")
            assert look["low"] <= distance(laws(reference), tuned) <= look["high"]
            assert look["high"] - look["low"] <= 0.2 + 1e-9

    adapter = tmp_path / "checkpoint-4"  # it names its base by hub id
    expected = distance(laws(STUDENT), laws(STUDENT, adapter))
    for tuned in (adapter, {"path": STUDENT, "adapter": adapter}):
        result = compare(STUDENT, tuned, **ASKED, estimator="exact")
        assert result.tv == pytest.approx(expected, abs=1e-4)


def train_lora(folder, callbacks):
    torch.manual_seed(0)
    config = LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True, task_type="CAUSAL_LM")
    tokenizer = AutoTokenizer.from_pretrained(STUDENT)
    ids = tokenizer.encode(TEXT)
    arguments = {"max_steps": 4, "save_steps": 2, "learning_rate": 0.01, "use_cpu": True}
    Trainer(
        model=get_peft_model(load(STUDENT), config),
        args=TrainingArguments(str(folder), **arguments, disable_tqdm=True, report_to=[]),
        data_collator=default_data_collator,
        train_dataset=[{"input_ids": ids, "labels": ids}],
        processing_class=tokenizer,
        callbacks=callbacks,
    ).train()
