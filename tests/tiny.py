"""Tiny random models of unlike families, and a tokenizer of whole words."""

import torch
from tokenizers import Tokenizer, models, pre_tokenizers, processors
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from arcompare import MADE, Markov, from_sampler

WORDS = ["<s>", "</s>", "<unk>", "a", "b", "c", "user", "system"]
TEMPLATE = "<s> {% for m in messages %}{{ m.role }} {{ m.content }} {% endfor %}c"

SMALL = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
LLAMA = SMALL | {"intermediate_size": 32, "num_key_value_heads": 1, "max_position_embeddings": 64}
FAMILIES = {
    "gpt2": SMALL | {"n_positions": 64},  # absolute positions
    "opt": SMALL | {"ffn_dim": 32, "word_embed_proj_dim": 16},  # positions from the mask
    "llama": LLAMA,  # rotary
    "bloom": SMALL,  # ALiBi
    "mistral": LLAMA | {"sliding_window": 3},
    "gemma2": LLAMA
    | {"head_dim": 8, "sliding_window": 3, "final_logit_softcapping": 1.5}
    | {"attn_implementation": "eager"},  # which has the soft cap
    "granite": LLAMA | {"logits_scaling": 3.0},
    "mixtral": LLAMA | {"num_local_experts": 4, "num_experts_per_tok": 2},
    "mamba": {"hidden_size": 16, "num_hidden_layers": 2, "state_size": 4},
    "lfm2": LLAMA | {"layer_types": ["conv", "full_attention"]},  # hybrid
    "jamba": LLAMA  # hybrid, with experts
    | {"attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 2, "mamba_d_state": 4}
    | {"use_mamba_kernels": False},
}


def model(family, seed, width=8, **more):
    ids = {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 1}
    config = AutoConfig.for_model(family, vocab_size=width, **(ids | FAMILIES[family] | more))
    return with_large_weights(AutoModelForCausalLM, config, seed)


def with_large_weights(auto, config, seed, spread=0.25):
    """Large enough that a wrong position or input changes the answer."""
    torch.manual_seed(seed)
    net = auto.from_config(config)
    with torch.no_grad():
        for weight in net.parameters():
            if weight.ndim > 1:
                weight.normal_(0, spread)
    return net.eval()


def tokenizer(words=WORDS, template=TEMPLATE, frame="<s> $A"):
    core = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, "<unk>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    special = [(word, words.index(word)) for word in ("<s>", "</s>")]
    core.post_processor = processors.TemplateProcessing(single=frame, special_tokens=special)
    names = {"bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}
    return PreTrainedTokenizerFast(tokenizer_object=core, chat_template=template, **names)


def save(net, folder, words=None):
    net.save_pretrained(folder)
    (words or tokenizer()).save_pretrained(folder)
    return folder


def side(net, words=None, **settings):
    return {"path": net, "tokenizer": words or tokenizer(), **settings}


def made(seed, order=None, size=6):
    torch.manual_seed(seed)
    net = MADE(size, [12, 12], order)
    with torch.no_grad():
        for weight in net.parameters():
            weight.mul_(2.5)
    return net


def chains(pair):
    return [Markov(*chain) for chain in pair]


def samplers(pair):
    return [from_sampler(chain.draw, chain.alphabet_size) for chain in chains(pair)]
