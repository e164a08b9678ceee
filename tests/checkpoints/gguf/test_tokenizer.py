"""Ids, start tokens and stops. tests/real sets these against llama.cpp itself."""

import io

import pytest
from transformers import AutoTokenizer

from arcompare import InputError, compare
from arcompare.checkpoints.finding.sources import find_source
from arcompare.checkpoints.gguf import read_configs, read_tokenizer
from arcompare.system.files import shipped
from arcompare.system.notices import collecting
from tests.checkpoints.gguf.cases import source
from tests.checkpoints.gguf.writing import copy, write

NORMAL, UNKNOWN, CONTROL, USER_DEFINED, UNUSED, BYTE = range(1, 7)
TEXTS = ["the model", " leading", "two  spaces ", "a\n\n\tb", "naïve 你好 🙂", "1234", "   "]
BYTE_LEVEL = {
    "model": "gpt2",
    "tokens": ["<s>", "<e>", "1", "2", "12", "a", "b", "ab", "ba", "Ġ", "<|eot_id|>", "<x>", "<y>"],
    "token_type": [CONTROL] * 2 + [NORMAL] * 9 + [CONTROL] * 2,
    "merges": ["1 2", "a b"],
    "pre": "gpt-2",
    "bos_token_id": 0,
    "eos_token_id": 1,
}


def prefixed(keys):
    return {f"tokenizer.ggml.{key}": value for key, value in keys.items()}


@pytest.fixture
def read(tmp_path):
    def tokenizer(keys, **metadata):
        metadata = {"general.architecture": "llama"} | prefixed(keys) | metadata
        file = find_source(str(write(tmp_path / "words.gguf", metadata, {})), "candidate.path")
        return read_tokenizer(file, "candidate")

    return tokenizer


@pytest.mark.parametrize("prefix", [True, False])
def test_sentencepiece_splits_and_decodes_as_its_own_library_does(read, prefix, tmp_path):
    sentencepiece = pytest.importorskip("sentencepiece")
    trained = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        input=shipped("models") / "README.md",
        model_writer=trained,
        model_type="bpe",
        vocab_size=450,
        byte_fallback=True,
        add_dummy_prefix=prefix,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        minloglevel=2,
    )
    theirs, ids = sentencepiece.SentencePieceProcessor(model_proto=trained.getvalue()), range(450)
    keys = {"model": "llama", "add_space_prefix": None if prefix else False}
    keys["tokens"], keys["scores"] = theirs.id_to_piece([*ids]), theirs.get_score([*ids])
    keys["token_type"] = [UNKNOWN, CONTROL, CONTROL] + [BYTE] * 256 + [NORMAL] * 191
    ours = read(keys)
    ours.save_pretrained(tmp_path / "saved")
    for tokenizer in (ours, AutoTokenizer.from_pretrained(tmp_path / "saved")):
        for text in [*TEXTS, (shipped("models") / "README.md").read_text()]:
            assert tokenizer.encode(text) == theirs.encode(text, add_bos=True)
            assert tokenizer.decode(theirs.encode(text)) == text


def test_a_tie_goes_to_the_left_and_a_space_follows_each_special_token(read):
    tokens = ["<unk>", "<s>", "</s>", "▁", "▁▁", "▁▁▁", "▁▁▁▁", "a", "▁a"]
    keys = {"model": "llama", "tokens": tokens, "scores": [-9.0] * 8 + [0.0]}
    keys["token_type"] = [UNKNOWN, CONTROL, CONTROL] + [NORMAL] * 6
    assert read(keys).tokenize("a      ") == ["▁a", "▁▁▁▁", "▁▁"]
    assert read(keys).tokenize("a     ") == ["▁a", "▁▁▁▁", "▁"]
    assert read(keys).tokenize("a</s> a") == ["▁a", "</s>", "▁", "▁a"]
    assert read(keys, **{"general.name": "Phi3"}).encode("</s> a") == [1, 2, 8]


def test_tokens_are_spelt_as_in_the_source(read):
    keys = {"model": "llama", "add_space_prefix": False, "add_bos_token": False}
    keys["tokens"] = ["<unk>", "<s>", "</s>", "  ", "▁", "a", "▁a", "[PAD7]"]
    keys["token_type"] = [UNKNOWN, CONTROL, CONTROL, USER_DEFINED] + [NORMAL] * 3 + [UNUSED]
    tokenizer = read(keys)
    assert sorted(tokenizer.get_vocab()) == sorted(["<unk>", "<s>", "</s>", "▁▁", "▁", "a", "▁a"])
    assert tokenizer.encode("a  a a") == [5, 3, 5, 6]
    assert tokenizer.decode([5, 3, 5, 6]) == "a  a a"


@pytest.mark.parametrize(
    ("keys", "ids"),
    [
        ({}, [6, 5, 4]),
        ({"add_bos_token": True, "add_eos_token": True}, [0, 6, 5, 4, 1]),
        ({"pre": "smollm"}, [6, 5, 2, 3]),
        ({"pre": "llama-bpe"}, [0, 8, 4]),
        ({"pre": "llama-bpe", "add_bos_token": False}, [8, 4]),
    ],
)
def test_the_rule_of_splitting_sets_the_words_and_the_start(read, keys, ids):
    tokenizer = read(BYTE_LEVEL | keys)
    assert tokenizer.encode("ba12") == ids
    assert tokenizer.decode(tokenizer.encode("ab <|eot_id|>1", add_special_tokens=False)) == (
        "ab <|eot_id|>1"
    )


def test_chat_templates_are_kept(read):
    templates = {"tokenizer.chat_template": "{{ bos_token }}a", "tokenizer.chat_template.x": "b"}
    tokenizer, chat = read(BYTE_LEVEL, **templates), [{"role": "user", "content": ""}]
    assert tokenizer.apply_chat_template(chat, tokenize=False) == "<s>a"
    assert tokenizer.apply_chat_template(chat, chat_template="x", tokenize=False) == "b"


@pytest.mark.parametrize("key", ["model", "pre", "novelty"])
def test_an_unknown_tokenizer_is_refused_by_its_key(read, key):
    with pytest.raises(InputError, match=f"tokenizer.ggml.{key}.* set candidate.tokenizer"):
        read(BYTE_LEVEL | {key: "new"})


def test_a_file_without_a_rule_or_a_vocabulary(read):
    with collecting() as notices:
        read(BYTE_LEVEL | {"pre": None})
    assert "lacks tokenizer.ggml.pre" in notices[0]
    assert read({"model": "none"}) is None


@pytest.mark.parametrize(
    ("keys", "stops"),
    [
        ({}, [1, 10]),
        ({"eot_token_id": 11, "eom_token_id": 12}, [1, 10, 11, 12]),
        ({"fim_pad_token_id": 12, "fim_pre_token_id": 11, "eot_token_id": 99}, [1, 10, 12]),
        ({"tokens": ["<s>", "<e>", "<|end|>", "<|file_sep|>"]}, [1, 2, 3]),
        ({"tokens": ["<s>", "<|return|>", "<|end|>", "<|call|>"]}, [1, 3]),
    ],
)
def test_the_stops_are_those_of_llama_cpp(keys, stops, tmp_path):
    path = copy(source("llama"), "llama", tmp_path / "model.gguf", prefixed(BYTE_LEVEL | keys))
    _, generation = read_configs(find_source(str(path), "candidate.path"), "candidate")
    assert (generation.bos_token_id, generation.eos_token_id) == (0, stops)


def test_rows_of_padding_match_those_of_the_source(read, tmp_path):
    model, padding = source("llama"), [f"[PAD{i}]" for i in range(13, 24)]
    keys = BYTE_LEVEL | {"tokens": BYTE_LEVEL["tokens"] + padding}
    keys["token_type"] = BYTE_LEVEL["token_type"] + [UNUSED] * len(padding)
    reference = {"path": model, "tokenizer": read(BYTE_LEVEL)}
    path = copy(model, "llama", tmp_path / "model.gguf", prefixed(keys))
    assert compare(reference, path, prompt="ab", length=2, estimator="exact").tv < 1e-4
