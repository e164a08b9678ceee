import csv
import gzip
import json
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from datasets import Dataset, DatasetDict

from arcompare import InputError
from arcompare.prompts import arrow, files
from arcompare.prompts.sources import gather_prompts

USER = {"role": "user", "content": "Café"}
CALL = {"role": "assistant", "content": "", "tool_calls": [{"function": {"name": "f"}}]}
RECORDS = [
    {
        "messages": [USER],
        "tools": [{"name": "f", "parameters": {"properties": {"x": {"type": "string"}}}}],
        "chat_template_kwargs": {"enable_thinking": False},
    },
    {
        "messages": [USER, CALL],
        "tools": [{"name": "g", "description": "Adds"}],
        "chat_template_kwargs": {"effort": "low"},
    },
]
EXPECTED = [tuple(record.values()) for record in RECORDS]
MEGABYTE = "a" * 2**20


def read(given, field=None):
    given = given if isinstance(given, Dataset) else str(given)
    prompts = gather_prompts(None, given, field, None)
    return [(p.content, p.tools, p.template_arguments) for p in prompts]


def contents(*arguments, **keywords):
    return [content for content, _, _ in read(*arguments, **keywords)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.txt.gz", "a,b\n007\n"),
        ("p.gz", '{"turns": ["a,b"]}\n{"turns": ["007"]}'),
        ("p.JSON.GZ", '["a,b", "007"]'),
        ("p.csv.gz", 'id,prompt\r\n1,"a,b"\r\n2,007\r\n'),
        ("p.tsv.gz", "prompt\na,b\n007\n"),
    ],
)
def test_any_text_format_may_be_gzipped_in_pieces(tmp_path, name, text):
    data = text.encode("utf-16")
    (tmp_path / name).write_bytes(gzip.compress(data[:9]) + gzip.compress(data[9:]))
    assert contents(tmp_path / name) == ["a,b", "007"]


def test_a_json_file_may_be_one_sharegpt_chat_or_a_list_of_records(tmp_path):
    chat = [{"from": "human", "value": "Café"}]
    for value in (chat, [{"role": "poet", "conversations": chat}]):
        (tmp_path / "p.json").write_text(json.dumps(value))
        assert contents(tmp_path / "p.json") == [[USER]]


@pytest.mark.parametrize("field", [None, "conversations"])
def test_cells_hold_chats_and_tools_as_json(tmp_path, field):
    with (tmp_path / "p.csv").open("w", newline="") as file:
        rows = [map(json.dumps, record.values()) for record in RECORDS]
        csv.writer(file).writerows([["conversations", "tools", "chat_template_kwargs"], *rows])
    assert read(tmp_path / "p.csv", field) == EXPECTED


@pytest.mark.parametrize("options", [{}, {"row_group_size": 1}, {"use_dictionary": False}])
def test_parquet_gives_the_records_back_without_its_nulls(tmp_path, options):
    pq.write_table(pa.Table.from_pylist(RECORDS), tmp_path / "p.parquet", **options)
    assert read(tmp_path / "p.parquet") == EXPECTED


def test_json_and_map_columns_are_decoded(tmp_path):
    chats = pa.ListArray.from_arrays([0, 1], pa.array([json.dumps(USER)], pa.json_()))
    arguments = pa.array([[("effort", "low")]], pa.map_(pa.string(), pa.string()))
    table = pa.table({"messages": chats, "chat_template_kwargs": arguments})
    pq.write_table(table, tmp_path / "p.parquet")
    assert read(tmp_path / "p.parquet") == [([USER], None, {"effort": "low"})]


def test_a_saved_data_set_is_read_through_its_shards_and_splits(tmp_path, notices):
    data = Dataset.from_list(RECORDS)
    assert [own[1:] for own in read(data)] == [own[1:] for own in EXPECTED]
    splits = DatasetDict(train=data, test=data.select([1]))
    splits.save_to_disk(tmp_path, num_shards={"train": 2, "test": 1})
    assert (read(tmp_path / "train"), notices) == (EXPECTED, [])
    assert read(tmp_path) == [*EXPECTED, EXPECTED[1]]
    assert "all splits (train, test)" in notices[0]

    next((tmp_path / "train").glob("*00001-of*")).unlink()
    with pytest.raises(InputError, match="00001-of-00002"):
        read(tmp_path)


def repeated(path, wrap=lambda texts: texts, **options):
    texts = pa.DictionaryArray.from_arrays([0] * 40, [MEGABYTE]).cast(pa.string())
    pq.write_table(pa.table({"prompt": wrap(texts)}), path, compression="zstd", **options)


def nested(texts):
    return pa.ListArray.from_arrays([0, 40], pa.StructArray.from_arrays([texts], ["content"]))


DICTIONARY = {"dictionary_pagesize_limit": 2**22}
LARGE = {
    "p.txt.gz": lambda path: path.write_bytes(gzip.compress(MEGABYTE.encode()) * 40),
    "plain.parquet": lambda path: repeated(path, use_dictionary=False),
    "dictionary.parquet": lambda path: repeated(path, **DICTIONARY),
    "nested.parquet": lambda path: repeated(path, nested, **DICTIONARY),
    "json.parquet": lambda path: repeated(path, lambda x: x.cast(pa.json_()), **DICTIONARY),
    "saved": lambda path: Dataset.from_dict({"prompt": [MEGABYTE] * 5}).save_to_disk(path),
}


@pytest.mark.parametrize("name", LARGE)
def test_the_limit_is_on_what_is_unpacked_and_comes_before_it(tmp_path, monkeypatch, name):
    LARGE[name](tmp_path / name)
    monkeypatch.setattr(files, "MAX_BYTES", 4 * 2**20)
    held, measure = [0], arrow._unpacked_size
    before = pa.total_allocated_bytes()

    def watched(array):
        held.append(pa.total_allocated_bytes() - before)
        return measure(array)

    monkeypatch.setattr(arrow, "_unpacked_size", watched)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{name} .* limit of 4 MB when unpacked"):
            read(tmp_path / name)
        held.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    assert max(held) < 20 * 2**20


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("p.txt.gz", gzip.compress(b"a\n" * 99)[:-9], "gzip data is damaged"),
        ("p.tar.gz", gzip.compress(b"a"), ".tar is not read"),
        ("p.parquet", b"version 1 of a pointer to the file", "cannot be read as Parquet"),
        ("state.json", b"{}", "does not list _data_files"),
        ("notes.txt", b"a", "a folder that save_to_disk did not write"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_container_is_named(tmp_path, name, data, cause):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=f"{tmp_path.name}.*{cause}"):
        read(tmp_path / name if name.startswith("p.") else tmp_path)


def test_a_bad_row_is_named_and_so_is_the_missing_extra(tmp_path, monkeypatch):
    pq.write_table(pa.table({"prompt": ["a"] * 299 + [None]}), tmp_path / "p.parquet")
    with pytest.raises(InputError, match="parquet, row 300: the field prompt is empty"):
        read(tmp_path / "p.parquet")
    monkeypatch.setattr(arrow, "pa", None)
    with pytest.raises(InputError, match=r"arcompare\[parquet\]"):
        read(tmp_path / "p.parquet")
