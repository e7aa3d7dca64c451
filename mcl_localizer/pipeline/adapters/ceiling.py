"""Converts a sensor_msgs/Image or Illuminance to recent brightness readings, placed in the base frame."""

from __future__ import annotations

import math
import re
from collections import deque
from typing import Any

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.sensors.ceiling import BrightnessHistory
from mcl_localizer.errors import LocalizerError
from mcl_localizer.pipeline.adapters.base import Adapter, MessageContext

_MIN_SPACING_M = 0.12  # Chosen: travel between stored readings.
_MAX_GAP_M = 2.0  # Chosen: a longer step between readings starts a new trail.
# Chosen: the stored readings that form an observation, counted from the newest.
_TRAIL_AGES = (0, 1, 3, 5, 8, 11, 15, 20)
_CENTRE_FRACTION = 0.02  # Chosen: half the side of the averaged square, as a fraction of the image's shorter side.
# For each encoding: the dtype, the channels per pixel, and which channels hold brightness.
_ENCODINGS = {
    "mono8|8uc1|bayer_[rgb]{4}8|nv12|nv21|nv24": ("u1", 1, slice(None)),
    "mono16|16uc1|bayer_[rgb]{4}16": ("u2", 1, slice(None)),
    "rgb8|bgr8|8uc3": ("u1", 3, slice(None)),
    "rgb16|bgr16|16uc3": ("u2", 3, slice(None)),
    "rgba8|bgra8|8uc4": ("u1", 4, slice(3)),
    "rgba16|bgra16|16uc4": ("u2", 4, slice(3)),
    "yuv422|uyvy": ("u1", 2, slice(1, 2)),
    "yuv422_yuy2|yuyv": ("u1", 2, slice(1)),
    "32fc1": ("f4", 1, slice(None)),
}


class CeilingAdapter(Adapter):
    model = "ceiling"
    noun = "brightness reading"
    empty_is_evidence = True  # While the robot stands.
    pace = 0.0

    def __init__(self) -> None:
        # The sensor's x and y in the odometry frame, and the brightness. Newest first.
        self._trail: deque[tuple[float, float, float]] = deque(maxlen=_TRAIL_AGES[-1] + 1)

    def read(self, message: Any, moment: MessageContext) -> BrightnessHistory | None:
        """Return None until the sensor has moved, since readings of one patch of ceiling are not independent."""
        value = brightness_of(message)
        x, y, _ = se2.compose(moment.odometry, (*moment.mount.translation[:2], 0.0)).tolist()
        moved = math.dist((x, y), self._trail[0][:2]) if self._trail else math.inf
        if moved < _MIN_SPACING_M:
            return None
        if moved > _MAX_GAP_M:
            self._trail.clear()
        self._trail.appendleft((x, y, value))
        rows = np.array([self._trail[age] for age in _TRAIL_AGES if age < len(self._trail)])
        return BrightnessHistory(se2.transform(se2.invert(moment.odometry), rows[:, :2]), rows[:, 2])


def brightness_of(message: Any) -> float:
    value = float(message.illuminance) if hasattr(message, "illuminance") else _centre_brightness(message)
    if not 0 <= value < 1e30:
        raise LocalizerError(f"its brightness is {value:g}")
    return value


def _centre_brightness(image: Any) -> float:
    layout = next((it for names, it in _ENCODINGS.items() if re.fullmatch(names, image.encoding.lower())), None)
    if layout is None:
        raise LocalizerError(
            f"its encoding {image.encoding!r:.40} is not supported; send mono8, mono16, rgb8, bgr8, rgba8, bgra8, "
            "yuv422 or a Bayer pattern"
        )
    kind, channels, brightness_channels = layout
    dtype = np.dtype("<>"[bool(image.is_bigendian)] + kind)
    height = image.height
    width = image.width
    step = image.step
    if not (height and width and step >= width * channels * dtype.itemsize and len(image.data) >= height * step):
        raise LocalizerError(f"its {len(image.data)} bytes are not {width} x {height} pixels with a step of {step}")
    strides = step, channels * dtype.itemsize, dtype.itemsize
    pixels: np.ndarray = np.ndarray((height, width, channels), dtype, memoryview(image.data), 0, strides)
    half = max(round(_CENTRE_FRACTION * min(height, width)), 1)  # An even square holds whole Bayer cells.
    rows, columns = (slice(max(side // 2 - half, 0), side // 2 + half) for side in (height, width))
    return float(pixels[rows, columns, brightness_channels].mean(dtype=float))
