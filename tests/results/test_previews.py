"""A result names the clips and pictures that it shows, and keeps a small copy of each."""

import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from PIL import Image

import arcompare
from arcompare.prompts.sources import gather_prompts
from arcompare.results.findings import prompt_text
from arcompare.results.previews import media_figures


@pytest.fixture(scope="module")
def result():
    prompts = [f"Act {i}" for i in range(20)]
    return arcompare.compare(
        "bundled:base", "bundled:tuned", prompts=prompts, length=2, max_sequences=32
    )


def with_media(result, records):
    prompts = gather_prompts(None, records, None, None, takes=lambda kind: True)
    return replace(result, media=media_figures(result, prompts))


def shown(result, folder, tag):
    """The bytes behind each such tag among the examples, once stored and loaded."""
    result.save(folder)
    arcompare.Result.load(folder).save(folder)
    page = (folder / "report.html").read_text()
    urls = re.findall(f'"example"><div class="media"><{tag} [^>]*src="data:[^,]*,([^"]*)"', page)
    assert len(urls) == len(result.examples) > 1
    return [io.BytesIO(base64.b64decode(url)) for url in urls]


def test_each_example_shows_its_own_picture(result, tmp_path):
    result = with_media(result, [Image.new("L", (1000, 1000), 10 * i) for i in range(20)])
    assert len(result.media) <= len(result.examples) + 5
    for example, file in zip(result.examples, shown(result, tmp_path, "img"), strict=True):
        picture, grey = Image.open(file), 10 * int(example["prompt"].split()[1])
        assert picture.size == (240, 240)
        assert picture.getpixel((9, 9)) == pytest.approx([grey] * 3, abs=2)


def test_each_example_plays_its_own_clip(result, tmp_path):
    times = np.arange(8000) / 8000
    clips = [(0.5 * np.sin(2 * np.pi * (200 + 50 * i) * times), 8000) for i in range(20)]
    result = with_media(result, clips)
    for example, file in zip(result.examples, shown(result, tmp_path, "audio"), strict=True):
        pitch = np.abs(np.fft.rfft(soundfile.read(file)[0])).argmax()
        assert pitch == 200 + 50 * int(example["prompt"].split()[1])
    assert "media-src data:" in (tmp_path / "report.html").read_text()


def test_a_file_is_named_by_its_end_and_may_be_gone(result, tmp_path):
    Image.new("L", (1, 1)).save(path := tmp_path / f"{'long' * 20}-7.png")
    record = {"image": path, "prompt": "Why?"}
    (prompt,) = gather_prompts(None, [record], None, None, takes=lambda kind: True)
    assert re.fullmatch(r"….{29}-7\.png: Why\?", prompt_text(prompt))
    path.unlink()
    assert {one["preview"] for one in media_figures(result, [prompt] * 20)} == {None}


def test_a_page_refers_to_nothing_outside(result):
    result = with_media(result, [Image.new("L", (1, 1))] * 20)
    edited = [one | {"preview": "https://example.com/x.png"} for one in result.media]
    assert "example.com" not in replace(result, media=edited)._repr_html_()
