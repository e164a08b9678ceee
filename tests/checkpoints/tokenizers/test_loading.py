import base64
import json

import pytest
from transformers import AutoTokenizer

from arcompare import compare
from arcompare.checkpoints.description import inspect_checkpoint
from arcompare.settings.schema import SideSettings
from tests import tiny
from tests.checkpoints.common import EXACT


def tokenizer_of(folder):
    return inspect_checkpoint(SideSettings(path=str(folder)), "reference", {}).tokenizer


def test_a_vocabulary_in_mistrals_own_file_is_read(tmp_path):
    pytest.importorskip("transformers.integrations.mistral.tokenizer")
    tiny.model("mistral", 0, 260).save_pretrained(tmp_path)
    assert tokenizer_of(tmp_path) is None
    pieces = [bytes([i]) for i in range(256)] + [b"ab"]
    vocab = [{"rank": i, "token_bytes": base64.b64encode(x).decode()} for i, x in enumerate(pieces)]
    special = [{"rank": i, "token_str": x} for i, x in enumerate(["<s>", "</s>", "<unk>"])]
    config = {"pattern": r"\w+|\s", "default_vocab_size": 260, "default_num_special_tokens": 3}
    tekken = {"config": config | {"version": "v7"}, "vocab": vocab, "special_tokens": special}
    (tmp_path / "tekken.json").write_text(json.dumps(tekken))
    tokenizer = tokenizer_of(tmp_path)
    assert tokenizer.encode("ab c") == AutoTokenizer.from_pretrained(tmp_path).encode("ab c")
    assert tokenizer.encode("ab c", add_special_tokens=False) == [259, 3 + ord(" "), 3 + ord("c")]


@pytest.mark.parametrize(
    ("other", "chat", "count"),
    [("a", True, 1), ("a", False, 0), (tiny.TEMPLATE + "{# #}", True, 0)],
)
def test_a_processors_other_template_is_not_used_and_is_named(tmp_path, other, chat, count):
    tiny.save(tiny.model("llama", 0), tmp_path)
    (tmp_path / "chat_template.json").write_text(json.dumps({"chat_template": other}))
    assert tokenizer_of(tmp_path).chat_template == tiny.TEMPLATE
    notices = compare(tmp_path, tmp_path, chat=chat, **EXACT).notices
    assert sum("and the tokenizer's is used" in notice for notice in notices) == count


@pytest.mark.parametrize("content", [b"", b"[]", b'{"chat_template": "\xe9"}'])
def test_a_damaged_file_of_a_processor_is_named(tmp_path, content):
    tiny.save(tiny.model("llama", 0), tmp_path, tiny.tokenizer(template=None))
    (tmp_path / "chat_template.json").write_bytes(content)
    (notice,) = inspect_checkpoint(SideSettings(path=str(tmp_path)), "reference", {}).notices
    assert "chat_template.json is no JSON object" in notice
