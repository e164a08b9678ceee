"""Ordinary pairs from the hub are told of nothing that they need not be."""

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from arcompare import compare
from tests.support import hub, smollm

pytestmark = pytest.mark.real

ASKED = {"prompt": "Hello there", "length": 1, "estimator": "exact"}
STUDENT = "distilbert/distilgpt2"


def test_a_student_differs_in_its_depth_alone():
    hub.require(teacher := "openai-community/gpt2", STUDENT)
    result = compare(teacher, STUDENT, **ASKED)
    assert result.notices == []
    assert [(x["what"], x["measured"]) for x in result.differences] == [("config: n_layer", True)]


@pytest.mark.parametrize("chat", [False, True])
def test_a_base_beside_its_instruct_model_is_told_only_of_their_stop_ids(instruct, chat):
    hub.require(smollm.PRETRAINED)
    (notice,) = compare(smollm.PRETRAINED, instruct, chat=chat, **ASKED).notices
    assert "stop ids differ" in notice


def test_a_model_that_is_saved_again_differs_in_nothing(instruct, tmp_path):
    for kind in (AutoModelForCausalLM, AutoTokenizer):
        kind.from_pretrained(instruct).save_pretrained(tmp_path)
    result = compare(instruct, tmp_path, chat=True, as_used=True, max_tv=0.01, **ASKED)
    assert (result.differences, result.gate) == ([], "passed")


@pytest.mark.parametrize("lora", [False, True])
def test_a_fine_tune_by_trl_gets_no_notice(instruct, lora, tmp_path):
    import datasets
    import peft
    import trl

    chat = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": "Hi"}]
    brief = {"max_steps": 1, "optim": "sgd", "learning_rate": 0.1, "save_strategy": "no"}
    torch.manual_seed(0)
    trainer = trl.SFTTrainer(
        instruct,
        trl.SFTConfig(str(tmp_path), use_cpu=True, bf16=False, report_to=[], **brief),
        train_dataset=datasets.Dataset.from_list([{"messages": chat}]),
        peft_config=peft.LoraConfig(task_type="CAUSAL_LM") if lora else None,
    )
    trainer.train()
    trainer.save_model()
    assert compare(instruct, tmp_path, chat=True, **ASKED).notices == []
