"""Real models with an encoder. Under a small top_k, plain transformers gives the truth."""

import copy

import pytest
import torch
import transformers as tf

from arcompare import compare
from tests import truth
from tests.support import hub
from tests.tiny_inputs import RATE, after_encoder, distance

pytestmark = pytest.mark.real

LENGTH, TOP_K = 3, 3
ASKED = {"length": LENGTH, "top_k": TOP_K}


def reading(model, features, start):
    """The encoder runs once, which transformers' own `generate` does too."""
    with torch.no_grad():
        return after_encoder(model, {"encoder_outputs": model.get_encoder()(**features)}, start)


def test_flan_t5_against_a_rounded_copy():
    name, prompts = "google/flan-t5-small", ["Translate to German: It is late.", "Name a colour."]
    hub.require(name)
    model, words = (
        tf.AutoModelForSeq2SeqLM.from_pretrained(name),
        tf.AutoTokenizer.from_pretrained(name),
    )
    rounded = copy.deepcopy(model)
    for weight in (x.data for x in rounded.parameters() if x.ndim > 1):
        step = weight.abs().amax(1, keepdim=True) / 31
        weight.copy_((weight / step).round() * step)
    texts = [words(prompt, return_tensors="pt") for prompt in prompts]
    pairs = [[reading(one, text, [0]) for one in (model, rounded)] for text in texts]
    expected = distance(pairs, LENGTH, top_k=TOP_K)

    exact = compare(name, rounded, prompts=prompts, estimator="exact", **ASKED)
    assert exact.tv == pytest.approx(expected, abs=1e-4)
    assert expected > 0.01
    assert not exact.notices
    drawn = compare(name, rounded, prompts=prompts, epsilon=0.05, delta=truth.FALSE_ALARM, **ASKED)
    assert drawn.low <= expected <= drawn.high


def test_whisper_tiny_against_base():
    """A voice-like buzz, so that no speech synthesiser is needed."""
    names, time = ("openai/whisper-base", "openai/whisper-tiny"), torch.arange(2 * RATE) / RATE
    hub.require(*names)
    buzz = sum((2 * torch.pi * k * (120 + 20 * time) * time).sin() / k for k in range(1, 20))
    sound = (0.1 * buzz * (3 * torch.pi * time).sin() ** 2).numpy()
    clip = {"audio": {"array": sound, "sampling_rate": RATE}}
    exact = compare(*names, prompts=[clip], language="en", estimator="exact", **ASKED)

    pair = []
    for name in names:
        model = tf.AutoModelForSpeechSeq2Seq.from_pretrained(name)
        processor = tf.AutoProcessor.from_pretrained(name)
        processor.tokenizer.set_prefix_tokens("en", "transcribe", predict_timestamps=False)
        features = processor(sound, sampling_rate=RATE, return_tensors="pt")
        pair.append(reading(model, features, processor.tokenizer.prefix_tokens))
    expected = distance([pair], LENGTH, stop=[processor.tokenizer.eos_token_id], top_k=TOP_K)
    assert exact.tv == pytest.approx(expected, abs=1e-4)
    assert 0.01 < expected < 0.999
    assert not exact.notices
