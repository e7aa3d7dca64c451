"""Map images as strips of grey levels, so that a large one is never held as floats or in several copies."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image

from mcl_localizer.core.maps.grid import check_size
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError

_STRIP_PIXELS = 1 << 18  # Chosen: bounds the memory of the temporary arrays.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "TGA", "WEBP")
_NETPBM_SEPARATOR = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM_HEADER = re.compile(rb"P([2356])" + (_NETPBM_SEPARATOR + rb"(\d{1,18})") * 3 + rb"(?:#[^\r\n]*)?\s")


@dataclass(frozen=True)
class Picture:
    """Each strip, from the top, is integer levels from 0 to `white`, and a mask of transparent pixels or None."""

    width: int
    height: int
    white: int
    strips: Iterator[tuple[Array, Array | None]]


def open_picture(file: BinaryIO, path: Path) -> Picture:
    """Read an image's header, whatever its name says, and check its size. Pixels are read as strips are taken."""
    header = _NETPBM_HEADER.match(file.read(1 << 16))
    try:
        return _open_netpbm(file, path, header) if header else _open_other(file, path)
    except LocalizerError as error:
        raise LocalizerError(f"{path}: {error}") from error


def _rows(width: int, height: int) -> Iterator[tuple[int, int]]:
    step = max(1, _STRIP_PIXELS // width)
    return ((top, min(top + step, height)) for top in range(0, height, step))


def _sum_colours(pixels: Array) -> Array:
    return pixels[..., 0].astype(np.uint32) + pixels[..., 1] + pixels[..., 2]


def _open_netpbm(file: BinaryIO, path: Path, header: re.Match[bytes]) -> Picture:
    """Pillow reads text and unusual depths only since 9.2, slowly, and rounds the levels."""
    kind, width, height, white = map(int, header.groups())
    check_size(width, height)
    if not 0 < white < 65536:
        raise LocalizerError(f"the header gives white as {white}; it must be 1 to 65535. Save the image again.")
    channels = 3 if kind in (3, 6) else 1
    dtype = np.dtype("u1" if white < 256 else ">u2")
    size = width * height * channels * (dtype.itemsize if kind > 3 else 1)
    stored = file.seek(0, 2) - header.end()
    truncated_message = f"the image ends before its {width} x {height} pixels do. Copy or save it again."
    if stored < size:
        raise LocalizerError(truncated_message)
    # A header written with Windows line ends has one more byte before the pixels.
    file.seek(header.end() + (stored == size + 1 and header.string.startswith(b"\r\n", header.end() - 1)))

    def strips() -> Iterator[tuple[Array, None]]:
        leftover, blocks = np.empty(0, np.uint16), _text_numbers(file, path)
        for top, bottom in _rows(width, height):
            count = (bottom - top) * width * channels
            if kind > 3:
                values = np.frombuffer(file.read(count * dtype.itemsize), dtype)
            else:
                while len(leftover) < count and (block := next(blocks, None)) is not None:
                    leftover = np.concatenate([leftover, block])
                values, leftover = leftover[:count], leftover[count:]
            if len(values) < count:
                raise LocalizerError(f"{path}: {truncated_message}")
            if values.max() > white:
                raise LocalizerError(f"{path}: a pixel is brighter than the header's white, {white}. Save it again.")
            pixels = values.reshape(bottom - top, width, channels)
            yield _sum_colours(pixels) if channels == 3 else pixels[..., 0], None

    return Picture(width, height, white * channels, strips())


def _text_numbers(file: BinaryIO, path: Path) -> Iterator[Array]:
    while lines := file.readlines(1 << 20):
        text = re.sub(rb"#[^\r\n]*", b"", b"".join(lines)).strip()
        if re.search(rb"[^\d\s]|\d{10}", text):
            raise LocalizerError(f"{path}: the pixels of this text image are not all grey levels. Save it again.")
        if text:
            yield np.fromstring(text, np.uint32, sep=" ")


def _open_other(file: BinaryIO, path: Path) -> Picture:
    file.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Its warning about large images; we have our own limit.
            image = Image.open(file, formats=_FORMATS)
    except Image.DecompressionBombError as error:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
        raise LocalizerError(
            f"the image is above the limit of {limit:,} pixels. Crop it or use larger cells."
        ) from error
    except MemoryError:
        raise
    except Exception as error:  # Pillow's decoders raise many types.
        raise LocalizerError("this is not an image that can be read. Save it as PGM or PNG.") from error
    width, height = image.size
    check_size(width, height)
    if image.mode == "F":
        raise LocalizerError("a floating-point image has no fixed white. Save it with 8 or 16 bits.")
    is_16_bit = image.mode.startswith("I")
    grey = image.mode in ("1", "L", "LA")

    def strips() -> Iterator[tuple[Array, Array | None]]:
        try:
            image.load()
        except MemoryError:
            raise
        except Exception as error:
            raise LocalizerError(f"{path}: the image is damaged ({error}). Copy or save it again.") from error
        transparent_level = image.info.get("transparency")
        has_alpha = transparent_level is not None or image.mode[-1] in "Aa" and image.mode != "LAB"
        for top, bottom in _rows(width, height):
            strip = image.crop((0, top, width, bottom))
            if is_16_bit:
                levels = np.asarray(strip).clip(0, 65535)
                yield levels, None if transparent_level is None else levels == transparent_level
            elif has_alpha:
                pixels = np.asarray(strip.convert("RGBA"))
                yield pixels[..., 0] if grey else _sum_colours(pixels), pixels[..., 3] < 255
            else:
                yield np.asarray(strip.convert("L")) if grey else _sum_colours(np.asarray(strip.convert("RGB"))), None
        image.close()

    return Picture(width, height, 65535 if is_16_bit else 255 if grey else 3 * 255, strips())
