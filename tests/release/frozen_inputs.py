"""Tiny models that read a text, a clip or a picture. Their weights are the same in any version."""

import numpy as np
import torch
import transformers as tf
from PIL import Image
from tokenizers import Tokenizer, models, pre_tokenizers

from tests.release.frozen_third import between

WORDS = ["<s>", "</s>", "<unk>", "a", "b"]
SPOKEN = [*WORDS, "<|en|>", "<|de|>", "<|transcribe|>", "<|translate|>", "<|notimestamps|>"]
SPECIAL = {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 2}
LAYER = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
RATE = 16000


def _tokenizer(words):
    core = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, "<unk>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    names = {"bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}
    return tf.PreTrainedTokenizerFast(tokenizer_object=core, **names)


@torch.no_grad()
def _seeded(model, seed):
    for name, weight in model.named_parameters():
        rng = np.random.default_rng([seed, *name.rpartition("vision_model.")[2].encode()])
        mean = 1.0 if weight.ndim == 1 and name.endswith("weight") else 0.0  # a norm's gain
        weight.copy_(torch.from_numpy(rng.normal(mean, 0.3, weight.shape)))
    return model.eval()


def t5(seed):
    """With its tokenizer. Its decoder starts at 2."""
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = tf.T5Config(vocab_size=len(WORDS), decoder_start_token_id=2, **SPECIAL, **sizes)
    return _seeded(tf.T5ForConditionalGeneration(config), seed), _tokenizer(WORDS)


def whisper(seed):
    """With its processor, whose window is one second."""
    sizes = {"d_model": 8, "num_mel_bins": 8, "max_source_positions": 50}
    for part in ("encoder", "decoder"):
        sizes |= {f"{part}_layers": 1, f"{part}_attention_heads": 2, f"{part}_ffn_dim": 8}
    start = {"decoder_start_token_id": 0, **SPECIAL}
    config = tf.WhisperConfig(vocab_size=len(SPOKEN), begin_suppress_tokens=None, **start, **sizes)
    model = _seeded(tf.WhisperForConditionalGeneration(config), seed)
    model.generation_config = tf.GenerationConfig(
        **start,
        is_multilingual=True,
        lang_to_id={"<|en|>": 5, "<|de|>": 6},
        task_to_id={"transcribe": 7, "translate": 8},
        no_timestamps_token_id=9,
    )
    extractor = tf.WhisperFeatureExtractor(feature_size=8, chunk_length=1)
    return model, tf.WhisperProcessor(extractor, _tokenizer(SPOKEN))


def llava(seed):
    """With its processor. It has no chat template."""
    words = _tokenizer([*WORDS, "<image>"])
    words.add_special_tokens({"additional_special_tokens": ["<image>"]})
    config = tf.LlavaConfig(
        text_config=LAYER | SPECIAL | {"model_type": "llama", "vocab_size": len(words)},
        vision_config=LAYER | {"model_type": "clip_vision_model", "image_size": 8, "patch_size": 4},
        image_token_index=len(WORDS),
        vision_feature_layer=-1,
    )
    sizing = tf.CLIPImageProcessor(size={"shortest_edge": 8}, crop_size=8)
    options = {"vision_feature_select_strategy": "default", "num_additional_image_tokens": 1}
    model = _seeded(tf.LlavaForConditionalGeneration(config), seed)
    return model, tf.LlavaProcessor(sizing, words, 4, **options)


def save(made, folder):
    for part in made:
        part.save_pretrained(folder)
    return folder


def clip(pitch):
    """A twentieth of a second, which a 16-bit file holds exactly."""
    wave = np.sin(2 * np.pi * pitch * np.arange(RATE // 20) / RATE)
    return (np.round(wave * 2**14) / 2**15).astype("float32")


def picture(seed):
    return Image.fromarray(np.random.default_rng(seed).integers(256, size=(9, 9, 3), dtype="uint8"))


@torch.no_grad()
def first_token(model, **inputs):
    """{token: probability}, by a plain pass."""
    return dict(enumerate(model(**inputs).logits[0, -1].double().softmax(-1).tolist()))


def after_encoder(model, start, **inputs):
    """The law of two tokens."""

    def after(*tokens):
        return first_token(model, decoder_input_ids=torch.tensor([[*start, *tokens]]), **inputs)

    outputs = {}
    for token, p in after().items():
        seconds = {None: 1} if token == SPECIAL["eos_token_id"] else after(token)
        outputs |= {(token, second): p * q for second, q in seconds.items()}
    return outputs


def whispers_distance(pitch, starts):
    """Between whisper(0) and whisper(1) over two tokens, each after its own start."""
    laws = []
    for seed, start in enumerate(starts):
        model, processor = whisper(seed)
        heard = processor.feature_extractor(clip(pitch), sampling_rate=RATE, return_tensors="pt")
        laws.append(after_encoder(model, start, **heard))
    return between(*laws)
