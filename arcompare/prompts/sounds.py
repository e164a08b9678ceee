"""Sound from a file's bytes or an array, at any rate and with any number of channels."""

import io
import re
import struct
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arcompare.errors import InputError, first_line

MAX_SECONDS, MAX_RATE = 3600, 768_000
BLOCK = 2**20  # samples that are decoded at a time
LOUDEST = 16  # full scale is 1; far past it are whole numbers that were never scaled
OPEN_ENDED = 0x7FFF_0000  # a WAV that was written to a pipe declares at least this many bytes
OGG_FIRST_PAGE, OGG_LATER_PAGE = b"OggS\0\2", b"OggS\0\0"
MP3_START, TAG_BYTES = b"ID3|\xff[\xe2-\xfb]", 128
MP3_PADDING = 2048  # bytes of silent frames that an encoder may leave at the end

Samples = NDArray[np.float32]

_SHORT_CHUNK = re.compile(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", re.MULTILINE)


def duration(data: bytes, name: str) -> float:
    """Decodes it all, since a header does not show that the rest is broken."""
    with _opened(stream := io.BytesIO(data), name) as file:
        frames = sum(map(len, _mono_blocks(file, name)))
        if _is_cut_short(file, frames, data):
            raise InputError(f"{name} is cut short: its sound breaks off before its end")
        if _goes_on(file, data, stream.tell()):
            raise InputError(
                f"only the first {frames / file.samplerate:.1f} seconds of {name} can be read, "
                "since it was joined or does not state its length; save it as WAV or FLAC"
            )
        if not frames:
            raise InputError(f"{name} holds no sound")
        return frames / file.samplerate


def decoded(data: bytes, name: str, rate: int) -> Samples:
    """The mean of the channels, at this rate."""
    with _opened(io.BytesIO(data), name) as file:
        samples, own_rate = np.concatenate(list(_mono_blocks(file, name))), file.samplerate
    return samples if own_rate == rate else _libraries()[1].resample(samples, own_rate, rate)


def as_wav(array: Any, rate: Any, name: str) -> bytes:
    """Lossless, and the same bytes each time: libsndfile would write the time into the header."""
    if not isinstance(rate, Real) or not 1 < float(rate) <= MAX_RATE or float(rate) % 1:
        raise InputError(
            f"{name} needs its rate in hertz, as in {{'array': x, 'sampling_rate': 16000}}"
            + (f", not {rate!r:.40}" if rate is not None else "")
        )
    body, hertz = _mono(array, name).astype("<f4").tobytes(), int(float(rate))
    layout = struct.pack("<IHHIIHH", 16, 3, 1, hertz, 4 * hertz, 4, 32)  # one channel of floats
    chunks = b"WAVEfmt " + layout + b"data" + struct.pack("<I", len(body))
    return b"RIFF" + struct.pack("<I", len(chunks) + len(body)) + chunks + body


def as_mp3(samples: Samples, rate: int) -> bytes:
    """Small, and played by every browser."""
    file = io.BytesIO()
    try:
        _libraries()[0].write(file, samples.clip(-1, 1), rate, format="MP3")
    except RuntimeError as error:  # a system's own libsndfile may lack it
        raise InputError(f"MP3 cannot be written: {first_line(error)}") from None
    return file.getvalue()


def _mono(array: Any, name: str) -> Samples:
    if hasattr(array, "detach"):
        array = (array.float() if array.is_floating_point() else array).detach().cpu()
    try:
        samples = np.asarray(array)
    except ValueError:  # rows of uneven lengths
        samples = np.asarray(None)
    if samples.dtype in (np.int16, np.int32):
        samples = samples / -float(np.iinfo(samples.dtype).min)
    elif samples.dtype == np.uint8:
        samples = samples / 128 - 1
    if samples.dtype.kind != "f" or samples.ndim not in (1, 2) or not samples.size:
        raise InputError(
            f"{name} must be floats or 16-bit integers, in one or two dimensions, "
            f"not {samples.dtype} of shape {samples.shape}"
        )
    if samples.ndim == 2:  # libraries differ in which axis has the channels
        samples = samples.mean(int(np.argmin(samples.shape)))
    return samples.astype(np.float32)


def _libraries() -> tuple[Any, Any]:
    try:
        import soundfile  # type: ignore[import-untyped, unused-ignore]
        import soxr  # type: ignore[import-untyped, unused-ignore]
    except (ImportError, OSError):
        raise InputError("sound needs soundfile and soxr: pip install 'arcompare[audio]'") from None
    return soundfile, soxr


def _opened(stream: io.BytesIO, name: str) -> Any:
    soundfile = _libraries()[0]
    try:
        return soundfile.SoundFile(stream)
    except soundfile.SoundFileError:
        raise InputError(f"{name} cannot be read as WAV, FLAC, MP3 or Ogg") from None


def _mono_blocks(file: Any, name: str) -> Iterator[Samples]:
    frames = 0
    try:
        while len(block := file.read(BLOCK // file.channels, "float32", always_2d=True)):
            if (frames := frames + len(block)) > MAX_SECONDS * file.samplerate:
                raise InputError(f"{name} is longer than the limit of {MAX_SECONDS:,} seconds")
            if not np.abs(block).max() <= LOUDEST:
                raise InputError(f"{name} has samples that are NaN, or far outside -1 to 1")
            yield block.mean(1)
    except RuntimeError as error:
        raise InputError(f"{name} is broken: {first_line(error)}") from None


def _goes_on(file: Any, data: bytes, position: int) -> bool:
    """libsndfile stops after an Ogg's first stream, and at its guess of an MP3's length."""
    if file.format == "OGG":
        return data.rfind(OGG_FIRST_PAGE) > data.find(OGG_LATER_PAGE) > 0
    rest = data[position + TAG_BYTES * data.startswith(b"TAG", position) :]
    return file.format == "MP3" and len(rest) > MP3_PADDING and bool(re.match(MP3_START, rest))


def _is_cut_short(file: Any, frames: int, data: bytes) -> bool:
    """libsndfile reads what is left of most such files, and only notes it in its log."""
    if chunk := _SHORT_CHUNK.search(file.extra_info):
        return int(chunk[2]) + 1 < int(chunk[1]) < OPEN_ENDED
    if file.format == "OGG":  # its last page lists the sizes of its segments
        page = data[data.rfind(b"OggS") :]
        return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
    if file.format == "MP3" and not re.search(b"(Xing|Info)\0\0\0", data):
        return False  # it does not say how long it is
    return frames < file.frames
