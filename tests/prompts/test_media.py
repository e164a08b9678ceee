"""Clips and pictures are decoded to what was put in, or refused by their names."""

import io
import pickle
import struct
import sys
import tracemalloc

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image

from arcompare.errors import InputError
from arcompare.prompts import media, pictures, sounds
from arcompare.prompts.sources import gather_prompts

RED, WHITE = (255, 0, 0), (255, 255, 255)


def tone(rate, seconds=1.0):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(int(rate * seconds)) / rate)


def read(**record):
    (prompt,) = gather_prompts(None, [record], None, None, takes=lambda kind: True)
    (one,) = prompt.media
    return one


@pytest.mark.parametrize(
    ("name", "subtype", "rate", "channels", "error"),
    [
        ("a.wav", "PCM_16", 16000, 1, 1e-4),
        ("a.wav", "PCM_24", 44100, 2, 1e-3),
        ("a.wav", "FLOAT", 96000, 6, 1e-3),
        ("a.wav", "ULAW", 8000, 1, 0.02),
        ("a.flac", "PCM_16", 22050, 2, 1e-3),
        ("a.mp3", "MPEG_LAYER_III", 44100, 2, 0.03),
        ("a.ogg", "VORBIS", 32000, 2, 0.03),
        ("a.ogg", "OPUS", 48000, 1, 0.03),
    ],
)
def test_a_clip_is_the_mean_of_its_channels_at_the_rate_asked(
    tmp_path, name, subtype, rate, channels, error
):
    gains = np.linspace(0.5, 1.5, channels) if channels > 1 else np.ones(1)
    soundfile.write(tmp_path / name, np.outer(tone(rate), gains), rate, subtype)
    clip = read(audio=tmp_path / name)
    sound = clip.sound(16000)
    assert (clip.kind, clip.seconds, sound.dtype, sound.shape) == ("audio", 1, "float32", (16000,))
    assert np.abs(sound - tone(16000))[800:-800].max() < error


@pytest.mark.parametrize(
    "record",
    [
        {"audio": {"array": tone(8000), "sampling_rate": 8000}},
        {"audio": {"array": tone(8000).tolist(), "sampling_rate": 8000.0, "path": "gone.wav"}},
        {"audio": tone(8000), "sampling_rate": 8000},
        {"audio": (np.stack([tone(8000) * 2, tone(8000) * 0]), 8000)},
        {"audio": (8000, np.stack([tone(8000) * 32768] * 2, 1).astype(np.int16))},
        {"audio": (torch.tensor(tone(8000), requires_grad=True)[None], 8000)},
        {"speech": {"raw": tone(8000), "sampling_rate": 8000}},
    ],
)
def test_an_array_comes_with_its_rate(record):
    clip = read(**record)
    assert np.abs(clip.sound(8000) - tone(8000)).max() < 1e-4
    assert clip == read(**record) == pickle.loads(pickle.dumps(clip))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (tone(8000), "needs its rate"),
        ((tone(8000), 0), "needs its rate"),
        ((tone(8000) * 32768, 8000), "far outside -1 to 1"),
        ((np.full(9, np.nan), 8000), "NaN"),
        ((np.arange(9), 8000), "not int64"),
        (7, "must be a path"),
        ("https://example.com/a.wav", "is not fetched"),
        ("gone.wav", "no such file: .*gone.wav"),
        ("data:audio/wav;base64,A", "base64 is broken"),
        (b"not a sound", "cannot be read as WAV"),
    ],
)
def test_what_is_no_clip_is_refused(value, message):
    with pytest.raises(InputError, match=f"prompt 1.*{message}"):
        read(audio=value)


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "ogg"])
def test_half_a_clip_is_refused(tmp_path, suffix):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 80000)
    soundfile.write(path := tmp_path / f"a.{suffix}", noise, 16000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"a.{suffix} is (cut short|broken)"):
        read(audio=path)


def test_a_clip_that_would_be_read_only_in_part_is_refused():
    loud_start = np.random.default_rng(0).uniform(-0.5, 0.5, 80000) * (np.arange(80000) < 16000)
    mp3, tag = sounds.as_mp3(loud_start, 16000), b"TAG".ljust(128)
    soundfile.write(ogg := io.BytesIO(), loud_start, 16000, format="OGG")
    without_length = mp3[mp3.index(mp3[:2], 4) :]
    for data in without_length, mp3 * 2, (mp3 + tag) * 2, ogg.getvalue() * 2:
        with pytest.raises(InputError, match="only the first"):
            read(audio=data)
    assert read(audio=mp3 + tag).seconds == 5


def test_a_wav_that_was_written_to_a_pipe_is_whole():
    data = sounds.as_wav(tone(8000), 8000, "")
    assert read(audio=data[:40] + struct.pack("<I", 0x7FFFF000) + data[44:]).seconds == 1


def test_limits_are_named(tmp_path, monkeypatch):
    soundfile.write(clip := tmp_path / "a.flac", np.zeros(3601 * 100), 100)
    with pytest.raises(InputError, match=r"a\.flac is longer than the limit"):
        read(audio=clip)
    Image.new("1", (9000, 9000)).save(picture := tmp_path / "a.png")
    with pytest.raises(InputError, match=r"a\.png is larger than the limit of .* pixels"):
        read(image=picture)
    monkeypatch.setattr(media, "MAX_BYTES", 10)
    with pytest.raises(InputError, match=r"a\.png is larger than the limit of .* MB"):
        read(image=picture)


def test_sound_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "soxr", None)
    with pytest.raises(InputError, match=r"arcompare\[audio\]"):
        read(audio=(tone(8000), 8000))


def test_a_file_that_changes_within_a_run_is_refused(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", tone(8000), 8000)
    clip = read(audio=path)
    soundfile.write(path, -tone(8000), 8000)
    with pytest.raises(InputError, match=r"a\.wav has changed"):
        clip.sound(8000)


def test_memory_does_not_hold_the_clips():
    given = ((tone(16000) / i, 16000) for i in range(1, 201))  # 12.8 MB in all
    read(audio=(tone(8000), 8000)).sound(16000)
    tracemalloc.start()
    prompts = gather_prompts(None, given, None, None, takes=lambda kind: True)
    assert all(len(prompt.media[0].sound(8000)) == 8000 for prompt in prompts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


def saved(image, kind="PNG", **options):
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "WEBP"])
@pytest.mark.parametrize("opened", [False, True])
def test_a_turned_picture_is_upright(kind, opened):
    upright = Image.new("RGB", (32, 64), WHITE)
    upright.paste(RED, (0, 0, 16, 16))
    exif = Image.Exif()
    exif[0x0112] = 6  # to be turned clockwise
    data = saved(upright.transpose(Image.Transpose.ROTATE_90), kind, exif=exif)
    seen = read(image=Image.open(io.BytesIO(data)) if opened else data).picture()
    assert seen.size == (32, 64)
    assert seen.getpixel((4, 4)) == pytest.approx(RED, abs=8)
    assert not seen.getexif()


def palette_picture():
    image = Image.new("P", (4, 4), 0)
    image.putpalette(RED)
    return image


@pytest.mark.parametrize(
    ("value", "colour"),
    [
        (saved(Image.new("L", (4, 4), 70)), (70,) * 3),
        (saved(Image.new("1", (4, 4), 1)), WHITE),
        (saved(Image.new("I;16", (4, 4), 70 * 257)), (70,) * 3),
        (saved(Image.new("I;16", (4, 4), 9), transparency=9), WHITE),
        (b"P5 1 1 65535 " + bytes([70, 70]), (70,) * 3),
        (saved(Image.new("F", (4, 4), 0.2), "TIFF"), (51,) * 3),
        (saved(Image.new("RGBA", (4, 4), (0, 0, 0, 0))), WHITE),
        (saved(Image.new("LA", (4, 4), (0, 51))), (204,) * 3),
        (saved(palette_picture()), RED),
        (saved(palette_picture(), transparency=0), WHITE),
        (saved(Image.new("CMYK", (4, 4), (0, 255, 255, 0)), "TIFF"), RED),
        (Image.new("RGBA", (4, 4), (255, 0, 0, 51)), (255, 204, 204)),
        (np.full((4, 4, 3), RED, np.uint8), RED),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_picture_has_the_colour_that_a_person_sees(value, colour):
    seen = read(image=value).picture()
    assert (seen.mode, seen.getpixel((0, 0))) == ("RGB", colour)


def test_what_is_no_picture_is_refused(tmp_path):
    whole = saved(Image.effect_noise((64, 64), 50), "JPEG")
    for data, message in (whole[:-900], "a broken"), (b"%!PS-Adobe", "cannot"), (b"", "empty"):
        (path := tmp_path / "a.jpg").write_bytes(data)
        with pytest.raises(InputError, match=rf"a\.jpg.* {message}"):
            read(image=path)
    with pytest.raises(InputError, match="uint8, channels last"):
        pictures.as_png(np.zeros((3, 8, 8)), "it")
