"""A tokenizer of single bytes, so that a test can read what the models are given."""

from datetime import datetime

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from arcompare.prompts.sources import gather_prompts, gather_texts
from arcompare.prompts.templates import PromptEncoder
from arcompare.system.notices import collecting


def template(content="{{ m.content }}", opening="[assistant]"):
    """Each turn is its role in brackets, what `content` prints, and a full stop token."""
    turns = f"{{% for m in messages %}}[{{{{ m.role }}}}]{content}</s>{{% endfor %}}"
    return f"{turns}{{% if add_generation_prompt %}}{opening}{{% endif %}}"


def user(content, **more):
    return {"role": "user", "content": content, **more}


def assistant(content, **more):
    return {"role": "assistant", "content": content, **more}


def tokenizer(source, merges=()):
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokens = [*alphabet, *map("".join, merges)]
    core = Tokenizer(models.BPE({token: i for i, token in enumerate(tokens)}, [*merges]))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=core, eos_token="</s>", chat_template=source)


def encoder(prompts, source=None, chat=False, arguments=None, merges=()):
    words, now = tokenizer(source or template(), merges), datetime(2001, 1, 1)
    return PromptEncoder(words, prompts, now, chat=chat, template_arguments=arguments)


def asked(record, source=None, **settings):
    """The text that the models go on from, and the notices."""
    with collecting() as notices:
        (prompt,) = gather_prompts(None, [record], None, None)
    made = encoder([prompt], source, **settings)
    return made.tokenizer.decode(made.encode(prompt)), notices + made.notices


def scored(given, source=None, field=None, **settings):
    """Each passage with a bar before its first scored token, and the notices."""
    made = encoder([], source, **settings)
    with collecting() as notices:
        texts = gather_texts(given, field, None)
    passages = [passage for text in texts for passage in made.passages(text)]
    decode = made.tokenizer.decode
    shown = [f"{decode(ids[:first])}|{decode(ids[first:])}" for ids, first in passages]
    return shown, notices + made.notices
