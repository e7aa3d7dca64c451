"""Reads a sensor_msgs/PointCloud2, whatever the layout of its points."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError

MAX_POINTS = 4_000_000  # Chosen: bounds the memory and time that one cloud takes.
_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), start=1))  # PointField's codes.
_TIME_FIELDS = ("time", "t", "timestamp", "offset_time", "time_stamp")
_MAX_TIME_OFFSET_S = 0.5  # Chosen: between the stamp and any point.
LARGE = 500_000  # Bytes. Derived: just under the 512 kB of Fast DDS's shared memory segment.
LOSS_ADVICE = (
    "Have the driver publish reliably (Ouster: use_system_default_qos), or start it with the Fast DDS profile "
    "config/large_clouds.xml: see lasers.md."
)
# Where to sample a cloud, from 0 to 1. Golden-ratio spacing avoids aliasing with any number of rings or columns.
_SAMPLE_FRACTIONS = np.append(np.sort(np.arange(400) * (5**0.5 - 1) / 2 % 1), 1.0)


class TimeSpan(NamedTuple):
    """A cloud's earliest and latest point time: in the driver's own unit and epoch, and in seconds after the stamp."""

    times: tuple[float, float]
    seconds: tuple[float, float]


def coordinates(message: Any, centre: Sequence[float] | None = None) -> Array:
    """Return the points as float32 rows x, y and z. `centre` is subtracted before rounding, to keep precision."""
    if (count := message.width * message.height) > MAX_POINTS:
        raise LocalizerError(f"it has {count:,} points, above the limit of {MAX_POINTS:,}; thin it out")
    fields = {field.name: field for field in message.fields}
    if missing := [axis for axis in "xyz" if axis not in fields]:
        raise LocalizerError(f"it has no field {missing[0]}, only {', '.join(map(repr, fields)) or 'none':.200}")
    rows = np.empty((3, message.height, message.width), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for number, axis in enumerate("xyz"):
            values = _values(message, fields[axis])
            rows[number] = values if centre is None else values.astype(np.float64) - centre[number]
    return rows.reshape(3, count)


def point_times(message: Any) -> Array | None:
    """Return each point's time, in the driver's own unit and epoch, or None if the cloud has no time field."""
    fields = {field.name: field for field in message.fields}
    name = next((name for name in _TIME_FIELDS if name in fields), None)
    with np.errstate(invalid="ignore"):
        return None if name is None else _values(message, fields[name]).astype(np.float64).ravel()


def time_span_of(stamp: int, points: Array, times: Array) -> TimeSpan | None:
    """Return the span of `times`, if plausible. Points with no return often have no time, so they are ignored."""
    if not len(times):
        return None
    sample = _sample_indices(len(times))
    times = times.take(sample)[np.abs(points[0].take(sample)) > 0]
    if not len(times):
        return None
    ends = float(times.min()), float(times.max())
    seconds = seconds_after(stamp, *ends)
    return None if seconds is None else TimeSpan(ends, seconds)


@lru_cache(maxsize=8)
def _sample_indices(count: int) -> Array:
    return (_SAMPLE_FRACTIONS * (count - 1)).astype(np.intp)


def seconds_after(stamp: int, first: float, last: float) -> tuple[float, float] | None:
    """Convert the earliest and latest point time to seconds after the stamp, or return None if they are implausible.

    Velodyne's driver counts seconds from the stamp, Ouster's nanoseconds from it, and Livox's nanoseconds from the
    clock's epoch. The field's name does not tell which, but only one interpretation gives a plausible sweep.
    """
    for unit, epoch in ((1.0, 0), (1.0, stamp), (1e-9, stamp), (1e-9, 0)):
        start, end = first * unit - epoch / 1e9, last * unit - epoch / 1e9
        # Seconds misread as nanoseconds give a sweep of almost no duration.
        if -_MAX_TIME_OFFSET_S <= start < end - 1e-4 and end <= _MAX_TIME_OFFSET_S:
            return start, end
    return None


def loss_advice(size: int) -> str:
    """Return advice on message loss for clouds of `size` bytes, or "" if they are too small to be at risk."""
    if size < LARGE:
        return ""
    return f"A cloud has {size / 1e6:.1f} MB, and such messages get lost if their QoS is best effort. {LOSS_ADVICE}"


def _values(message: Any, field: Any) -> Array:
    """Return a (height, width) view of one field."""
    if field.datatype not in _TYPES:
        raise LocalizerError(f"its field {field.name} has the unknown datatype {field.datatype}")
    kind = np.dtype(("<", ">")[bool(message.is_bigendian)] + _TYPES[field.datatype])
    height = message.height
    width = message.width
    step = message.point_step
    if not height * width:
        return np.empty((height, width), kind)
    if field.offset + kind.itemsize > step:
        raise LocalizerError(f"its field {field.name} at byte {field.offset} does not fit a point_step of {step}")
    row_step = max(message.row_step, width * step)  # Some publishers leave it at 0.
    if len(message.data) == height * width * step:  # Others give the size of the whole cloud.
        row_step = width * step
    if len(message.data) < (height - 1) * row_step + width * step:
        raise LocalizerError(f"its {len(message.data)} bytes are too few for {width} x {height} points of {step}")
    return np.ndarray((height, width), kind, message.data, field.offset, (row_step, step))
