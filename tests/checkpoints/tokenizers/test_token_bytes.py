import pytest
from tokenizers import decoders
from transformers import AutoTokenizer

from arcompare import InputError
from arcompare.checkpoints.tokenizers.token_bytes import token_bytes
from arcompare.system.files import shipped
from tests import tiny
from tests.support import toy_texts as toy


@pytest.mark.parametrize("tokens", [toy.BYTE_LEVEL, toy.PIECES])
def test_each_token_gets_its_bytes_and_sentencepiece_drops_a_first_space(tokens):
    found = token_bytes(toy.tokenizer(tokens), "reference")
    assert list(found.within.values()) == list(tokens.values())
    dropped = [x.removeprefix(b" ") if "▁" in tokens else x for x in tokens.values()]
    assert list(found.opening.values()) == dropped


@pytest.mark.parametrize("name", ["base", "student-spm"])
def test_characters_split_over_tokens_join_up(name):
    tokenizer, text = AutoTokenizer.from_pretrained(shipped("models") / name), "Naïve 你好 🙂\n  x"
    found, (first, *rest) = (
        token_bytes(tokenizer, ""),
        tokenizer.encode(text, add_special_tokens=False),
    )
    assert found.opening[first] + b"".join(found.within[i] for i in rest) == text.encode()


@pytest.mark.parametrize(
    "decoder", [None, decoders.WordPiece(), decoders.BPEDecoder("b"), decoders.CTC()]
)
def test_a_tokenizer_whose_text_is_no_join_of_its_tokens_is_refused_by_name(decoder):
    tokenizer = tiny.tokenizer()
    if decoder:
        tokenizer.backend_tokenizer.decoder = decoder
    with pytest.raises(InputError, match=r"the candidate's tokenizer \(\w+\) cannot be measured"):
        token_bytes(tokenizer, "candidate")
