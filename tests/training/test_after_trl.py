"""Models as TRL's trainers leave them give what their saved folders give."""

import pytest
from peft import LoraConfig, PeftModel
from transformers import AutoModelForCausalLM

from arcompare import compare
from tests import tiny
from tests.checkpoints.common import EXACT, expect, lora, train

trl = pytest.importorskip("trl")
datasets = pytest.importorskip("datasets")
pytestmark = pytest.mark.filterwarnings("ignore")

load = AutoModelForCausalLM.from_pretrained
PROMPTS = {"prompt": ["a b", "c a"] * 4}


def reward(completions, **_):
    return [float(text.count("a")) for text in completions]


def trainer_of(kind, model, teacher, folder, adapter, **settings):
    settings |= {"max_steps": 2, "per_device_train_batch_size": 4, "use_cpu": True}
    settings |= {"report_to": [], "save_strategy": "no", "disable_tqdm": True}
    short, answers = {"max_completion_length": 4}, [" c c b", " b a"] * 4
    rows, own, more = {
        "SFT": (PROMPTS | {"completion": answers}, {}, {}),
        "DPO": (PROMPTS | {"chosen": answers, "rejected": answers[::-1]}, {}, {}),
        "GRPO": (PROMPTS, short | {"num_generations": 4, "beta": 0.1}, {"reward_funcs": reward}),
        "Distillation": (PROMPTS, short, {"teacher_model": teacher}),
    }[kind]
    words = tiny.tokenizer()
    words.pad_token = "</s>"
    return getattr(trl, f"{kind}Trainer")(
        model=model,
        args=getattr(trl, f"{kind}Config")(str(folder), **settings | own),
        train_dataset=datasets.Dataset.from_dict(rows),
        processing_class=words,
        peft_config=LoraConfig(r=2, target_modules="all-linear") if adapter else None,
        **more,
    )


def state(model):
    layers = [(x.training, dict(vars(x)), dict(x._forward_hooks)) for x in model.modules()]
    weights = [(x.requires_grad, x.dtype, x.tolist()) for x in model.parameters()]
    return layers, weights


@pytest.mark.real
@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize("adapter", [False, True])
@pytest.mark.parametrize("kind", ["SFT", "DPO", "GRPO", "Distillation"])
def test_a_trained_object_gives_what_its_folder_gives(folders, tmp_path, kind, adapter, bf16):
    base, teacher = load(folders[0]), load(folders[1])
    trainer = trainer_of(kind, base, teacher, tmp_path, adapter, bf16=bf16, learning_rate=0.03)
    trainer.train()
    trainer.save_model(saved := tmp_path / "saved")
    plain = PeftModel.from_pretrained(load(folders[0]), saved) if adapter else load(saved)
    expected, before = expect(load(folders[0]), plain), state(trainer.model)
    assert expected.expected > 0.01

    pairs = [(folders[0], saved), (folders[0], trainer.model)]
    if adapter:
        pairs.append((base, trainer.model))
    if getattr(trainer, "ref_model", None):
        pairs.append((trainer.ref_model, trainer.model))
    for pair in pairs:
        result = compare(*pair, **EXACT)
        assert (result.tv, result.notices) == (expected, [])
    if kind == "Distillation":
        assert compare(teacher, trainer.model, **EXACT).tv == expect(load(folders[1]), plain)
    assert state(trainer.model) == before


def test_a_model_that_two_trainers_have_had_takes_an_adapter(folders, tmp_path):
    """The first one's autocast is then inside the second one's patch."""
    model = load(folders[0])
    for kind in ("SFT", "DPO"):
        trainer_of(kind, model, None, tmp_path, False, bf16=True, learning_rate=0.0).train()
    (tuned := train(load(folders[0]), lora())).save_pretrained(tmp_path / "lora")
    assert compare(folders[0], model, **EXACT).tv == pytest.approx(0, abs=1e-6)
    result = compare(model, {"path": model, "adapter": tmp_path / "lora"}, **EXACT)
    assert result.tv == expect(load(folders[0]), tuned)


def test_a_gate_fails_on_a_lora_that_has_moved_its_base(folders, tmp_path):
    base = load(folders[0])
    trainer = trainer_of("SFT", base, None, tmp_path, True, bf16=False, learning_rate=0.3)
    trainer.train()
    assert expect(load(folders[0]), trainer.model.eval()).expected > 0.4
    assert compare(base, trainer.model, prompt="a b", length=2, max_tv=0.2).gate == "failed"
