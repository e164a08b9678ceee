"""Tiny random models that take inputs, and their laws from plain uncached passes."""

import numpy as np
import torch
import transformers as tf
from PIL import Image

from tests import tiny

IDS = {"vocab_size": 8, "bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 2}
STACKS = {"d_model": 16, "encoder_layers": 1, "decoder_layers": 2, "decoder_start_token_id": 1}
for part in ("encoder", "decoder"):
    STACKS |= {f"{part}_attention_heads": 2, f"{part}_ffn_dim": 16}
T5 = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 2, "num_heads": 2}
TEXT_TO_TEXT = {
    "bart": STACKS | {"max_position_embeddings": 32, "forced_eos_token_id": None},
    "m2m_100": STACKS,  # it leaves the padding token out when it counts positions
    "t5": T5 | {"decoder_start_token_id": 2},
}
VISION = tiny.SMALL | {"intermediate_size": 16, "image_size": 8, "patch_size": 4}
RATE = 16000

SPOKEN = [
    *tiny.WORDS[:5],
    "<|en|>",
    "<|de|>",
    "<|transcribe|>",
    "<|translate|>",
    "<|notimestamps|>",
]
SEEING = [*tiny.WORDS, "<image>"]
SEEING_TEMPLATE = (
    "<s> {% for m in messages %}{{ m.role }} {% for x in m.content %}"
    "{{ '<image>' if x.type == 'image' else x.text }} {% endfor %}{% endfor %}"
    "{{ 'c' if add_generation_prompt else '</s>' }}"
)


def random_model(auto, config, seed):
    return tiny.with_large_weights(auto, config, seed, spread=0.3)


def text_to_text(family, seed, **more):
    config = tf.AutoConfig.for_model(family, **(IDS | TEXT_TO_TEXT[family] | more))
    return random_model(tf.AutoModelForSeq2SeqLM, config, seed)


def closing_tokenizer():
    return tiny.tokenizer(frame="<s> $A </s>")


def whisper(seed, bins=8):
    """With its processor, whose window is one second."""
    sizes = {"num_mel_bins": bins, "max_source_positions": 50, "max_target_positions": 32}
    own = {"vocab_size": len(SPOKEN), "decoder_start_token_id": 0, "begin_suppress_tokens": None}
    config = tf.WhisperConfig(**(IDS | STACKS | sizes | own))
    model = random_model(tf.AutoModelForSpeechSeq2Seq, config, seed)
    model.generation_config = tf.GenerationConfig(
        decoder_start_token_id=0,
        eos_token_id=1,
        pad_token_id=2,
        is_multilingual=True,
        lang_to_id={"<|en|>": 5, "<|de|>": 6},
        task_to_id={"transcribe": 7, "translate": 8},
        no_timestamps_token_id=9,
    )
    extractor = tf.WhisperFeatureExtractor(feature_size=bins, chunk_length=1)
    return model, tf.WhisperProcessor(extractor, tiny.tokenizer(SPOKEN, None))


def trocr(seed, size=8):
    encoder = tf.ViTConfig(**VISION | {"image_size": size})
    decoder = tf.TrOCRConfig(**IDS, **STACKS, cross_attention_hidden_size=16)
    config = tf.VisionEncoderDecoderConfig.from_encoder_decoder_configs(encoder, decoder)
    config.decoder_start_token_id = 1
    model = random_model(tf.AutoModelForImageTextToText, config, seed)
    sizing = tf.ViTImageProcessor(size={"height": size, "width": size})
    return model, tf.TrOCRProcessor(sizing, tiny.tokenizer())


def llava(seed, size=8):
    config = tf.LlavaConfig(
        text_config=tiny.LLAMA | IDS | {"model_type": "llama", "vocab_size": len(SEEING)},
        vision_config=VISION | {"model_type": "clip_vision_model", "image_size": size},
        image_token_index=len(SEEING) - 1,
        vision_feature_layer=-1,
    )
    model = random_model(tf.AutoModelForImageTextToText, config, seed)
    words = tiny.tokenizer(SEEING, None)
    words.add_special_tokens({"additional_special_tokens": ["<image>"]})
    sizing = tf.CLIPImageProcessor(size={"shortest_edge": size}, crop_size=size)
    options = {"vision_feature_select_strategy": "default", "num_additional_image_tokens": 1}
    return model, tf.LlavaProcessor(sizing, words, 4, chat_template=SEEING_TEMPLATE, **options)


def sound(seed, seconds=0.5):
    rng, t = np.random.default_rng(seed), np.arange(int(seconds * RATE)) / RATE
    return (np.sin(2 * np.pi * rng.uniform(200, 6000) * t) * rng.random(len(t))).astype("float32")


def picture(seed, size=(12, 10)):
    return Image.fromarray(
        np.random.default_rng(seed).integers(256, size=(*size, 3), dtype="uint8")
    )


def save(made, folder):
    for part in made:
        part.save_pretrained(folder)
    return folder


def after_encoder(model, features, start):
    """A function from the tokens so far to the logits of the next."""

    def logits(tokens):
        ids = torch.tensor([[*start, *tokens]])
        return model(**features, decoder_input_ids=ids, use_cache=False).logits[0, -1]

    return logits


def after_pictures(model, features):
    """An output that holds the picture's own token has it as any other, as in `generate`."""

    def logits(tokens):
        ids = torch.tensor([[*features["input_ids"][0], *tokens]])
        rows = model.get_input_embeddings()(ids)
        rows[0, : features["input_ids"].shape[1]] = prompt
        return model(inputs_embeds=rows, use_cache=False).logits[0, -1]

    with torch.no_grad():
        prompt = model(**features, output_hidden_states=True).hidden_states[0][0]
    return logits


@torch.no_grad()
def law(logits, length, stop=(1,), top_k=None):
    done, live = {}, {(): 1.0}
    for _ in range(length):
        grown = {}
        for tokens, mass in live.items():
            row = logits(tokens).double()
            best = row.topk(top_k or len(row))
            for token, p in zip(
                best.indices.tolist(), best.values.softmax(0).tolist(), strict=True
            ):
                grown |= {(*tokens, token): mass * p} if p else {}
        done |= {x: p for x, p in grown.items() if x[-1] in stop}
        live = {x: p for x, p in grown.items() if x[-1] not in stop}
    return done | live


def distance(pairs, length, **more):
    """The mean over pairs of functions such as `after_encoder` gives."""
    laws = [[law(logits, length, **more) for logits in pair] for pair in pairs]
    return np.mean([sum(abs(p.get(x, 0) - q.get(x, 0)) for x in {*p, *q}) / 2 for p, q in laws])
