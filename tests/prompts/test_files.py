import codecs
import csv
import io
import json
import sys

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from arcompare import InputError
from arcompare.prompts import files
from arcompare.prompts.sources import gather_prompts

CLEAN = ["007", "Café, s'il vous plaît; merci", 'She said "no"', "NA"]
CHAT = [{"role": "user", "content": "Hi"}]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prompts")

    def read(name, data, field=None, encoding=None):
        (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
        found = gather_prompts(None, str(folder / name), field, encoding)
        return [prompt.content for prompt in found]

    return read


def table(prompts, delimiter=",", header="prompt"):
    text = io.StringIO()
    rows = [["id", header], *enumerate(prompts)]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


WRITERS = {
    "p.txt": "\n".join,
    "p.jsonl": lambda xs: "\n\n".join(json.dumps({"text": x}, ensure_ascii=False) for x in xs),
    "p.json": lambda xs: json.dumps([{"Prompt": x} for x in xs], indent=1, ensure_ascii=False),
    "strings.JSON": json.dumps,
    "wrapped.json": lambda xs: json.dumps({"name": [1, {"a": "]"}], "prompts": xs}),
    "lines.json": lambda xs: "\n".join(json.dumps({"prompt": x}) for x in xs),
    "p.csv": table,
    "semicolons.CSV": lambda xs: table(xs, ";", " PROMPT "),
    "hinted.csv": lambda xs: "sep=;\n" + table(xs, ";"),
    "titled.csv": lambda xs: "Our prompts,\n,\n" + table(xs) + ",\n\n",
    "p.tsv": lambda xs: table(xs, "\t", "Text"),
}
ENCODINGS = {
    "utf-8": lambda text: text.encode(),
    "marked": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
}
LINES = st.text(st.characters(exclude_categories=("Cc", "Cs", "Cf")), min_size=1).filter(str.strip)


@given(
    prompts=st.lists(LINES | st.sampled_from(CLEAN), min_size=1, max_size=5),
    name=st.sampled_from(sorted(WRITERS)),
    encoding=st.sampled_from(sorted(ENCODINGS)),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_prompts_come_back_however_they_are_saved(read, prompts, name, encoding, newline):
    assert read(name, ENCODINGS[encoding](WRITERS[name](prompts).replace("\n", newline))) == prompts


@given(
    st.lists(st.text('a,;\t"\n ', min_size=1).filter(str.strip), min_size=1),
    st.sampled_from(",;\t"),
)
def test_cells_may_hold_delimiters_quotes_and_line_breaks(read, prompts, delimiter):
    assert read("p.csv", table(prompts, delimiter)) == prompts


@given(
    st.lists(st.text('a,\t"\r\n\x01\x06\x1b\ufeff', min_size=1).filter(str.strip), min_size=1),
    st.sampled_from([("p.csv", ","), ("p.tsv", "\t")]),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_a_quoted_cell_stays_as_it_is_written(read, prompts, kind, row_end):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=kind[1], lineterminator=row_end, quoting=csv.QUOTE_ALL)
    writer.writerows([["prompt"], *zip(prompts)])
    assert read(kind[0], text.getvalue()) == prompts


@given(
    st.text('{}[]",;:\t\n prompt\\0', max_size=40) | st.binary(), st.sampled_from(sorted(WRITERS))
)
def test_any_bytes_give_prompts_or_an_error_that_names_the_file(read, data, name):
    try:
        outcome = bool(read(name, data))
    except InputError as error:
        outcome = name in str(error)
    assert outcome


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", WRITERS)
def test_unmarked_encodings(read, name, encoding):
    assert read(name, WRITERS[name](CLEAN).encode(encoding)) == CLEAN


def test_a_guess_is_announced_and_another_code_page_must_be_named(read, notices):
    read("p.txt", "café".encode("cp1252"))
    assert "Windows-1252" in notices[0]
    with pytest.raises(InputError, match=r"line 2.*prompt_encoding"):
        read("p.txt", "hi\nпривет".encode("cp1251"))
    assert read("p.txt", "привет".encode("cp1251"), encoding="cp1251") == ["привет"]


@pytest.mark.parametrize(
    ("name", "text", "field", "expected"),
    [
        ("p.jsonl", '{"instruction": "Add", "input": "1 2"}', None, ["Add\n\n1 2"]),
        ("p.csv", "instruction,input\nAdd,\n", None, ["Add"]),
        ("p.jsonl", json.dumps({"messages": CHAT, "text": "rendered"}), None, [CHAT]),
        ("p.json", json.dumps(CHAT), None, [CHAT]),
        ("p.csv", table([json.dumps(CHAT)], header="messages"), None, [CHAT]),
        ("p.csv", "Question,prompt\nwhy,no\n", "question", ["why"]),
        ("p.txt", '{"prompt": "a"}\n{"prompt": "b"}', None, ["a", "b"]),
        ("p.txt", " a\u2028b \n", None, [" a\u2028b "]),
        ("p.tsv", 'prompt\tid\n"Hi" he said\t1\n', None, ['"Hi" he said']),
        ("p.csv", ",prompt,type\n0,Hi,text\n1,Yo,code\n", None, ["Hi", "Yo"]),
        ("p.json", '[{"role": "poet", "prompt": "a"}]', None, ["a"]),
        ("p.jsonl", '{"instruction": "Sum up", "context": "Text"}', None, ["Sum up\n\nText"]),
        ("p.csv", "prompt\n10%\r20%\nb\x01\n", None, ["10%\r20%", "b\x01"]),
        ("p.csv", "prompt,id\r\na\r,1\r\n\ufeffb,2\r", None, ["a\r", "b"]),
        ("p.txt", "a\x01b\n\x02", None, ["a\x01b", "\x02"]),
        ("p.csv", "Prompt\nid,prompt\n1,a\n", None, ["a"]),
        ("p.csv", "Conversations\nprompt\na\n", None, ["a"]),
        ("p.json", '{"turns": 1, "prompts": ["a"]}', None, ["a"]),
        ("p.csv", "prompt\nprompt\ntext\n", None, ["prompt", "text"]),
    ],
)
def test_fields_are_found(read, name, text, field, expected):
    assert read(name, text, field) == expected


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("p.txt", "\n \n", "no prompts"),
        ("p.txt", b"ok\n\x00\x01\x02 binary bytes", "line 2.*not text"),
        ("p.txt", "é\n".encode() + b"\xe9", "line 2: not valid UTF-8"),
        ("p.txt", "カタカナ".encode("cp932"), "line 1: not valid UTF-8"),
        ("p.txt", "привет".encode("utf-16-le"), "line 1.*not text"),
        ("p.csv", "id,prompt\r\r\n1,a\r\r\n2,\r\r\n", "line 3: the field prompt is empty"),
        ("p.xlsx", "PK", "save it as"),
        ("p.jsonl", '{"prompt": "a"}\n{"prompt": "b', "line 2: broken JSON"),
        ("p.jsonl", '{"prompt": "a"}\n{"query": "b"}', "line 2: no field.*query"),
        ("p.jsonl", '{"prompt": "a", "prompt": "b"}', "line 1.*twice"),
        ("p.json", '[\n"a",\n{"prompt": 7}]', "line 3: a prompt must be text"),
        ("p.json", '[\n{"prompt": null}]', "line 2: the field prompt is empty"),
        ("p.json", '["\\ud800"]', "line 1.*not valid Unicode"),
        ("p.jsonl", '{"messages": [{"from": "human"}]}', "message 1 needs a role"),
        ("p.json", "[" * 100_000, "nested deeper"),
        ("p.json", "[" * 40 + "]" * 40, "nested deeper"),
        ("p.txt", "a" * 4_000_001, "line 1: longer than"),
        ("p.csv", "prompt\nHello, world\n", "line 2: 2 cells.*quotes"),
        ("p.csv", 'id,prompt\n1,"open\n2,b\n', "line 2: a quote is unclosed"),
        ("p.csv", "id,prompt\n1,\n", "line 2: the field prompt is empty"),
        ("p.csv", "prompt,id\na,1\ncut sho", "line 3: only 1"),
        ("p.csv", "prompt,Prompt\na,b\n", "line 1: two columns"),
        ("p.csv", "id,conversations\n1,[{from: human}]\n", "line 2.*conversations is not JSON"),
        ("p.csv", "a,b\n1,2\n", "no header.*prompt_field"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_broken_file_is_named_with_its_line_and_cause(read, name, data, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(name, data)


def test_too_large_a_file_is_refused_unread(tmp_path):
    with (tmp_path / "p.txt").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1024 MB"):
        gather_prompts(None, str(tmp_path / "p.txt"), None, None)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_under_a_memory_cap_a_small_file_is_read_and_a_large_one_refused(read, tmp_path):
    import resource

    with (tmp_path / "p.txt").open("wb") as file:
        file.truncate(files.MAX_BYTES)
    before = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(
        resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 2**27, before[1])
    )
    try:
        assert read("p.txt", "a\nb") == ["a", "b"]
        with pytest.raises(InputError, match="not enough memory to read the prompts"):
            gather_prompts(None, str(tmp_path / "p.txt"), None, None)
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)
