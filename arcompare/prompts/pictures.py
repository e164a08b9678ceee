"""Pictures as a person sees them: upright, in 8-bit colour, and on white."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from arcompare.errors import InputError, first_line

MAX_PIXELS = 80_000_000
# Pillow knows others, some of which it hands to outside programs.
FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF", "PPM", "AVIF")


def decoded(data: bytes, name: str) -> Image.Image:
    Image.init()
    formats = [kind for kind in FORMATS if kind in Image.OPEN]
    with _reading(name), Image.open(io.BytesIO(data), formats=formats) as image:
        return _as_seen(image)


def as_png(picture: Any, name: str) -> bytes:
    """Of a PIL image, or of an array of rows."""
    with _reading(name):
        image = picture if isinstance(picture, Image.Image) else _from_array(np.asarray(picture))
        file = io.BytesIO()
        _as_seen(image).save(file, "PNG", compress_level=1)
        return file.getvalue()


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd metadata, and of size
            yield
    except UnidentifiedImageError:
        raise InputError(f"{name} cannot be read as PNG, JPEG, WebP, GIF, BMP or TIFF") from None
    except Image.DecompressionBombError:
        raise InputError(f"{name} is larger than the limit of {MAX_PIXELS:,} pixels") from None
    except Exception as error:  # each decoder raises its own kinds
        raise InputError(f"{name} is a broken picture: {first_line(error)}") from None


def _from_array(array: Any) -> Image.Image:
    if array.dtype != np.uint8 or array.ndim < 2 or array.shape[2:] not in ((), (3,), (4,)):
        raise ValueError(f"an array must be uint8, channels last, not {array.dtype} {array.shape}")
    return Image.fromarray(array)


def _as_seen(image: Image.Image) -> Image.Image:
    if image.width * image.height > MAX_PIXELS:
        raise Image.DecompressionBombError
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        image = _in_eight_bits(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    seen = image.convert("RGB")
    seen.info = {}  # so that nothing turns it again
    return seen


def _in_eight_bits(image: Image.Image) -> Image.Image:
    """Pillow's own conversion clips at 255, which makes 16-bit grey all white."""
    values = np.nan_to_num(np.asarray(image, np.float32))
    # Floats and 32-bit integers have no agreed white.
    whites = (65535,) if image.mode.startswith("I;16") else (1, 255, 65535)
    white = next((x for x in whites if values.max() <= x), values.max())
    if (clear := image.info.get("transparency")) is not None:
        values = np.where(values == clear, white, values)
    return Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
