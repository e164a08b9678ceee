"""Where clips and pictures are found, and that a stored prompt is read as the same again."""

import base64
import json
from datetime import datetime
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import soundfile
from PIL import Image
from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerFast

from arcompare.errors import InputError
from arcompare.prompts.inputs import Inputs
from arcompare.prompts.records import to_prompt
from arcompare.prompts.sources import gather_prompts, gather_texts
from arcompare.prompts.templates import PromptEncoder
from arcompare.system.notices import collecting

SPEECH, OCR, VISION = (
    {"audio"}.__contains__,
    {"image"}.__contains__,
    {"image", "text"}.__contains__,
)
PLACE = {"type": "image"}
TEMPLATE = (
    "{% for m in messages %}{{ m.role }}:{% for p in m.content %}"
    "{{ '[P]' if p.type == 'image' else p.text }}{% endfor %};{% endfor %}"
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A clip's length in seconds and a picture's width tell them apart."""
    monkeypatch.chdir(tmp_path)
    for size, name in enumerate("ab", 1):
        soundfile.write(f"{name}.wav", np.zeros(800 * size), 800)
        Image.new("RGB", (size, 1)).save(f"{name}.png")
    Path("elsewhere").mkdir()


def sizes(prompt):
    return [one.seconds or one.picture().width for one in prompt.media]


def gather(given, takes, field=None, notices=None, **more):
    """A notice is a failure, unless there are `notices` to add it to."""
    with collecting() as said:
        prompts = gather_prompts(None, given, field, None, takes=takes, **more)
    if said:
        assert notices is not None, said
        notices += said
    return prompts


def user(*parts):
    return {"role": "user", "content": [text(x) if isinstance(x, str) else x for x in parts]}


def text(words):
    return {"type": "text", "text": words}


def rendered(prompt, template=TEMPLATE, system=None):
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=Tokenizer(models.BPE()))
    tokenizer.chat_template = template
    encoder = PromptEncoder(tokenizer, [prompt], datetime.now(), chat=True, system=system)
    words, media = encoder.rendered(prompt)
    assert not encoder.notices
    return words, [one.picture().width for one in media]


@pytest.mark.parametrize(
    ("item", "takes", "content", "expected"),
    [
        ({"audio": "b.wav"}, SPEECH, "", [2]),
        ({"Audio": "b.wav", "text": "what is said in it", "file": "a.wav"}, SPEECH, "", [2]),
        ({"audio_filepath": "a.wav", "prompt": "Names:"}, SPEECH, "Names:", [1]),
        ("b.wav", SPEECH, "", [2]),
        ((np.zeros(300), 100), SPEECH, "", [3]),
        ({"array": np.zeros(300), "sampling_rate": 100}, SPEECH, "", [3]),
        ({"image": "a.png", "text": "a line of print"}, OCR, "", [1]),
        ({"image": "a.png", "text": "Describe it."}, VISION, "Describe it.", [1]),
        ({"image": "a.png", "question": "Why?", "answer": "So."}, VISION, "Why?", [1]),
        ({"images": ["b.png", Image.new("L", (3, 3))], "prompt": ""}, VISION, "", [2, 3]),
        ({"images": [], "image": None, "prompt": "Hi"}, VISION, "Hi", []),
        (Path("b.png"), VISION, "", [2]),
        ("b.png", VISION, "", [2]),
        (Image.new("L", (3, 3)), VISION, "", [3]),
        ("Open b.png", VISION, "Open b.png", []),
    ],
)
def test_an_item_is_read_and_read_again_elsewhere(item, takes, content, expected, monkeypatch):
    (prompt,) = gather([item], takes)
    assert (prompt.content, sizes(prompt)) == (content, expected)
    stored = json.dumps([prompt.plain(), prompt.plain(folder=Path("run"))])
    assert json.dumps(prompt.plain(folder=Path("run"))).count("data:") == 0
    assert "data:" not in json.dumps(prompt.plain(inline=False))
    monkeypatch.chdir("elsewhere")
    for again in gather(json.loads(stored), takes):
        assert again.same(prompt)
        assert [one.name for one in again.media] == [one.name for one in prompt.media]


def test_one_input_needs_no_list_but_an_array_needs_its_rate():
    assert list(map(sizes, gather((np.zeros(300), 100), SPEECH))) == [[3]]
    assert list(map(sizes, gather(Image.open("b.png"), OCR))) == [[2]]
    with pytest.raises(InputError, match="prompt 1 needs its rate"):
        gather([np.zeros(300)], SPEECH)
    with pytest.raises(InputError, match="takes no audio"):
        gather([{"audio": "a.wav"}], VISION)


def test_a_stored_prompt_knows_its_bytes():
    first, second = gather(["a.wav", "b.wav"], SPEECH)
    stored = first.plain()
    assert not first.same(second)
    Path("b.wav").replace("a.wav")
    assert gather(["a.wav"], SPEECH)[0].same(second)
    with pytest.raises(InputError, match=r"a\.wav has changed"):
        gather([stored], SPEECH)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.jsonl", '{"audio": "../a.wav"}\n{"audio": "..\\\\b.wav"}'),
        ("p.csv", "audio,speaker\n../a.wav,1\n../b.wav,2"),
        ("p.txt", "../a.wav\n../b.wav\n"),
        ("metadata.csv", "file_name,text\n../a.wav,one\n../b.wav,two"),
    ],
)
def test_paths_start_from_the_prompt_file(name, content):
    (path := Path("elsewhere", name)).write_text(content)
    given = path.parent if name.startswith("metadata") else path
    assert list(map(sizes, gather(str(given), SPEECH))) == [[1], [2]]
    Path("b.wav").unlink()
    with pytest.raises(InputError, match=rf"{name}, line [23]: no such file: .*b\.wav"):
        gather(str(given), SPEECH)


def test_a_folder_gives_its_files_and_names_those_left_out():
    Path("clips/loud").mkdir(parents=True)
    Path("a.wav").rename("clips/loud/x.WAV")
    Path("b.wav").rename("clips/b.wav")
    for name in "._b.wav", "c.m4a", "b.txt":
        Path("clips", name).write_text("two\n")
    prompts = gather("clips", SPEECH, notices=(notices := []))
    assert [(p.media[0].name, *sizes(p)) for p in prompts] == [("b.wav", 2), ("loud/x.WAV", 1)]
    assert notices == ["clips: left out 1 of its files, of kinds that are not read, such as c.m4a"]
    with pytest.raises(InputError, match=r"x\.WAV has no text to score"):
        gather_texts("clips", None, None, takes=SPEECH)
    (held_out,) = gather_texts("clips/b.wav", None, None, takes=SPEECH)
    assert held_out.texts == ["two"]
    with pytest.raises(InputError, match="takes no clips"):
        gather("clips", VISION)
    Path("clips/b.wav").unlink()
    assert gather("clips", SPEECH, notices=[], group_field="label")[0].group == "loud"


@pytest.mark.parametrize("form", ["memory", "column", "stream", "frame", "parquet", "saved"])
@pytest.mark.parametrize(
    ("column", "suffix", "feature", "takes"),
    [("audio", "wav", datasets.Audio, SPEECH), ("scan", "png", datasets.Image, OCR)],
)
def test_a_data_set_s_column_needs_no_decoder(form, column, suffix, feature, takes):
    cells = [{"bytes": Path(f"{x}.{suffix}").read_bytes(), "path": f"{x}.{suffix}"} for x in "ab"]
    features = datasets.Features({column: feature()})
    table = pa.table({column: cells}, features.arrow_schema)
    given = data = datasets.Dataset(table, datasets.DatasetInfo(features=features))
    if form == "parquet":
        data.to_parquet(given := "elsewhere/p.parquet")
    elif form == "saved":
        data.save_to_disk(given := "elsewhere/data")
    elif form != "memory":
        forms = {"column": data[column], "stream": data.to_iterable_dataset()}
        given = forms.get(form, pd.DataFrame({column: cells}))
    prompts = gather(given, takes)
    assert [(p.media[0].name, *sizes(p)) for p in prompts] == [
        (f"a.{suffix}", 1),
        (f"b.{suffix}", 2),
    ]
    assert data.features[column].decode


def chats():
    data = base64.b64encode(Path("b.png").read_bytes()).decode()
    first = {"type": "image", "path": "a.png"}
    for second in (
        {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{data}"}},
        {"type": "input_image", "image_url": Path("b.png").absolute().as_uri()},
        {"type": "image", "source": {"type": "base64", "data": data}},
        {"type": "image", "image": Image.open("b.png"), "text": None},
    ):
        yield [user("Is ", first, " like ", second)]
    yield {"messages": [user("Is ", PLACE, " like ", PLACE)], "images": ["a.png", "b.png"]}
    yield {"prompt": "Is <image> like <image>", "images": '["a.png", "b.png"]'}
    turns = [{"from": "human", "value": "Is <image>\n like \n<image>"}]
    yield {"conversations": turns, "image": ["a.png", "b.png"]}


def test_pictures_reach_the_template_in_their_places():
    for prompt in gather(list(chats()), VISION):
        (again,) = gather([json.loads(json.dumps(prompt.plain()))], VISION)
        assert rendered(prompt) == rendered(again) == ("user:Is [P] like [P];", [1, 2])


def test_a_picture_with_no_place_comes_before_the_user_s_words():
    turn, answer = {"role": "user", "content": "Why?"}, {"role": "assistant", "content": "So."}
    for item in {"messages": [turn, answer], "image": "b.png"}, [turn | {"images": ["b.png"]}]:
        (prompt,) = gather([item], VISION)
        assert rendered(prompt, system="Be brief.") == ("system:Be brief.;user:[P]Why?;", [2])


@pytest.mark.parametrize("template", ["{{ messages[0].content }}", TEMPLATE.replace("'[P]'", "''")])
def test_a_template_that_has_no_place_for_a_picture_is_refused(template):
    with pytest.raises(InputError, match="no place for a picture"):
        rendered(gather([{"image": "a.png", "prompt": "Why?"}], VISION)[0], template)


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ({"messages": [user(PLACE, PLACE)], "image": "a.png"}, "place for a missing picture"),
        ({"messages": [user(PLACE)], "images": ["a.png", "b.png"]}, "no place for the picture b"),
        ([user({"type": "image", "url": "http://localhost/a.png"})], "is not fetched"),
        ([user({"type": "video", "path": "a.mp4"})], "type 'video'"),
        ({"prompt": "<image><image>", "image": "a.png"}, "2 tags"),
        ({"messages": [user(PLACE, "\ufdd0")], "image": "a.png"}, "noncharacter"),
        ({"x": Image.new("L", (1, 1)), "y": Image.new("L", (1, 1))}, "any of the fields x, y"),
    ],
)
def test_pictures_and_places_must_agree(item, message):
    with pytest.raises(InputError, match=f"prompt 1: .*{message}"):
        rendered(gather([item], VISION)[0])


def test_what_the_models_do_not_take_is_named_and_never_opened():
    record = {"prompt": "Hi", "image": "a.png", "audio": "https://example.com/gone.wav"}
    (prompt,) = gather([record], VISION, notices=(notices := []))
    assert (sizes(prompt), notices) == ([1], ["these fields are not part of the prompts: audio"])
    assert to_prompt(record, "here").plain() == "Hi"
    with pytest.raises(InputError, match="type 'image'; only text is read"):
        to_prompt([user({"type": "image", "path": "a.png"})], "here", None, Inputs(SPEECH))
    assert gather([{"prompt": "Hi", "id": 1}, [user("Hi")]], takes=pytest.fail)


def test_a_clip_s_own_span_or_language_is_named():
    gather([{"audio": "b.wav", "offset": 0.5, "language": "de"}], SPEECH, notices=(notices := []))
    assert notices == ["these fields are not part of the prompts: language, offset"]


@pytest.mark.parametrize(
    ("record", "field", "takes", "texts"),
    [
        ({"audio": "a.wav", "text": "one"}, None, SPEECH, ["one"]),
        ({"audio": "a.wav", "sentence": "one"}, None, SPEECH, ["one"]),
        ({"audio": "a.wav", "text": "one", "German": "eins"}, "German", SPEECH, ["eins"]),
        ({"image": "a.png", "text": "A dot."}, None, VISION, ["A dot."]),
        ({"image": "a.png", "prompt": "What?", "caption": "Dot"}, None, VISION, ["What?", "Dot"]),
        (
            {"image": "a.png", "question": "How many?", "answer": 1},
            None,
            VISION,
            ["How many?", "1"],
        ),
        (
            {"image": "a.png", "prompt": "What?", "x": {"y": ["Dot"]}},
            "x.y.0",
            VISION,
            ["What?", "Dot"],
        ),
        (
            {"image": "a.png", "prompt": [user(PLACE, "What?")], "completion": "Dot"},
            *(None, VISION, ["What?", "Dot"]),
        ),
    ],
)
def test_a_held_out_record_has_a_target(record, field, takes, texts, notices):
    (row,) = gather_texts([record], field, None, takes=takes)
    assert (row.texts, sizes(row), notices) == (texts, [1], [])
    assert row.answer.turns[0]["content"] == texts[-1]
    assert gather_texts([row.plain(field)], field, None, takes=takes) == [row]


def test_a_held_out_chat_keeps_its_pictures_and_an_empty_target_is_skipped():
    chat = [user(PLACE, "What?"), {"role": "assistant", "content": "Dot"}]
    given = [{"messages": chat, "images": ["b.png"]}, {"image": "gone.png", "text": ""}]
    for field, rows in (None, given), ("messages", given[:1]):
        (row,) = gather_texts(rows, field, None, takes=VISION)
        assert (row.texts, sizes(row), row.answer) == (["What?", "Dot"], [2], None)
        assert gather_texts([row.plain(field)], field, None, takes=VISION)[0].same(row)
    with pytest.raises(InputError, match=r"no text to score beside a\.png"):
        gather_texts([{"image": "a.png"}], None, None, takes=VISION)
