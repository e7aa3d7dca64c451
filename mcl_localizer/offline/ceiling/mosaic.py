"""Builds an image of the ceiling from brightness readings along a localized path."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import yaml
from PIL import Image

from mcl_localizer.core.maps.features import Ceiling
from mcl_localizer.core.maps.grid import check_size
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.offline.bags.bag import Topic
from mcl_localizer.offline.bags.records import Record
from mcl_localizer.pipeline.adapters.ceiling import brightness_of
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.tf.frames import Frames
from mcl_localizer.pipeline.tf.transforms import TransformUnavailable

_MAX_GAP_S = 1.0  # Chosen: between the two poses from which a reading's position is interpolated.
_MAX_STEP_M = 1.0  # Chosen: between the same two poses.


class CeilingSurvey:
    """Collects the readings on one topic, and the poses around them."""

    def __init__(self, topic: Topic, frames: Frames) -> None:
        self._topic = topic
        self._frames = frames
        self._readings: list[tuple[float, ...]] = []  # Seconds, the sensor's x and y on the robot, and brightness.
        self._poses: list[tuple[float, ...]] = []  # Seconds, x, y, yaw, and whether it was tracking.
        self._problem = "the robot was never tracking while they came. Give --initial-pose, or run `check` on the bag"

    def take_readings(self, records: Iterable[Record]) -> Iterator[Record]:
        """Keep the readings, and yield the other records."""
        for record in records:
            if (record.topic, record.type) == (self._topic.name, self._topic.type):
                self._read(record.message)
            else:
                yield record

    def _read(self, message: Any) -> None:
        try:
            x, y, _ = self._frames.mount(frame_name(message.header.frame_id), stamp_of(message)).translation
            self._readings.append((stamp_of(message) / 1e9, x, y, brightness_of(message)))
        except (LocalizerError, TransformUnavailable) as error:
            self._problem = str(error)

    def add(self, result: Result) -> None:
        if result.pose is not None and result.odometry is not None:
            self._poses.append((result.stamp / 1e9, *result.pose.tolist(), result.state == "tracking"))

    def placed(self) -> tuple[Array, Array]:
        """Return the (n, 2) position in the map frame, and the brightness, of each reading between tracked poses."""
        readings = np.reshape(self._readings, (-1, 4))
        poses = np.reshape(sorted(self._poses), (-1, 5))
        after = np.searchsorted(poses[:, 0], readings[:, 0], side="right")
        inside = (after > 0) & (after < len(poses))
        readings = readings[inside]
        first = poses[after[inside] - 1]
        second = poses[after[inside]]
        steps = se2.between(first[:, 1:4], second[:, 1:4])
        gaps = second[:, 0] - first[:, 0]
        valid = (first[:, 4] * second[:, 4] > 0) & (gaps < _MAX_GAP_S) & (np.hypot(*steps[:, :2].T) < _MAX_STEP_M)
        if not valid.any():
            raise LocalizerError(f"no message on {self._topic.name} could be used: {self._problem}.")
        base = se2.compose(first[:, 1:4], steps * ((readings[:, 0] - first[:, 0]) / gaps)[:, np.newaxis])
        return se2.compose(base, readings[:, [1, 2, 2]])[valid, :2], readings[valid, 3]


def paint(places: Array, values: Array, resolution: float, reach: float) -> Ceiling:
    """Interpolate by inverse distance weighting, within `reach` metres of each reading. `places` are in metres."""
    radius = math.ceil(reach / resolution)
    corner = np.floor(places.min(axis=0) / resolution) - radius - 1
    cells = (np.floor(places / resolution) - corner).astype(int)
    width, height = (cells.max(axis=0) + radius + 2).tolist()
    check_size(width, height)
    # One mean for each cell first, so that a parked robot does not outweigh the rest.
    cells, owner = np.unique(cells, axis=0, return_inverse=True)
    means = np.bincount(owner.ravel(), values) / np.bincount(owner.ravel())
    total, weights = np.zeros((2, height, width))
    for up, right in np.ndindex(2 * radius + 1, 2 * radius + 1):
        if (distance := resolution * math.hypot(up - radius, right - radius)) <= max(reach, resolution):
            at = (cells[:, 1] + up - radius, cells[:, 0] + right - radius)
            weight = (distance**2 + 0.06**2) ** -2
            total[at] += weight * means
            weights[at] += weight
    x, y = (corner * resolution).tolist()
    return Ceiling(total / np.where(weights > 0, weights, np.nan), resolution, (round(x, 6), round(y, 6), 0.0))


def encode(ceiling: Ceiling, image_name: str) -> tuple[str, bytes]:
    """Return the YAML text and the PNG, in which the brightest cell is white and unknown ones are transparent."""
    levels = ceiling.levels[::-1]
    grey = np.rint(np.nan_to_num(levels) * 255 / (np.nanmax(levels) or 1)).astype(np.uint8)
    if np.ptp(grey[~np.isnan(levels)]) == 0:
        raise LocalizerError("the brightness never changes, so it tells no place from another. Check the sensor.")
    bands = [Image.fromarray(band) for band in (grey, np.where(np.isnan(levels), 0, 255).astype(np.uint8))]
    Image.merge("LA", bands).save(content := io.BytesIO(), "PNG")
    entries = {
        "image": image_name,
        "resolution": ceiling.resolution,
        "origin": [*map(float, ceiling.origin)],
        "negate": 0,
    }
    return yaml.safe_dump(entries, sort_keys=False, default_flow_style=None), content.getvalue()
