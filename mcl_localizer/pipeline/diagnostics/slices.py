"""What is left of a point cloud in its band of height."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.slicing import DIRECTIONS
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.attitude import tilt_of
from mcl_localizer.pipeline.adapters.cloud import Cloud, CloudAdapter, slice_of
from mcl_localizer.pipeline.adapters.ground import sample_of
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.diagnostics.floors import Floors

_LAYER, _LAYERS = 0.05, 400  # Heights are counted from 10 m below the base to 10 m above it.
_HEIGHTS = (np.arange(_LAYERS) - _LAYERS // 2) * _LAYER
_SAMPLED_POINTS, _FEWEST_DIRECTIONS = 5000, 20
_STEEP_LEAN = math.radians(15)  # It shortens steps by 3 %.


class Slices:
    """Sampled clouds of one sensor."""

    def __init__(self, name: str, adapter: CloudAdapter | None) -> None:
        self._name, self._adapter, self._floors = name, adapter, Floors(name)
        self._registered = self._levelled = self._leans = False
        self._clouds = self._points = self._directions = self._timed = 0
        self._layers = np.zeros(_LAYERS)
        self._band, self._height = (0.0, 0.0), 0.0

    def add(self, message: Any, mount: Transform | None, parameters: Parameters) -> None:
        if mount is None or (cloud := self._cloud(message)) is None:
            return
        count, self._registered = cloud.points.shape[1], cloud.registered
        points = sample_of(cloud.points, cloud.rotation, _SAMPLED_POINTS)
        if self._adapter is not None and self._leans != (self._adapter.ground.lean > 0):
            self._leans = not self._leans
            self._floors.reset()  # They were levelled otherwise.
        self._floors.add(points)
        self._band, self._height = (parameters.cloud_min_height, parameters.cloud_max_height), cloud.origin[2]
        self._clouds, self._points = self._clouds + 1, self._points + count
        self._directions += len(slice_of(cloud, parameters).ends)
        self._timed += cloud.times is not None
        heights = points[2] + self._height
        self._layers += np.histogram(heights, _LAYERS, (_HEIGHTS[0] - _LAYER / 2, _HEIGHTS[-1] + _LAYER / 2))[0]

    def ranges(self, message: Any, mount: Transform, parameters: Parameters) -> Array:
        """Return the distances that are used, at even steps of bearing, and NaN for the rest."""
        ranges = np.full(DIRECTIONS, np.nan)
        if (cloud := self._cloud(message)) is not None:
            rays = slice_of(cloud, parameters).ends - complex(*cloud.origin[:2])
            ranges[(np.angle(rays) / math.tau * DIRECTIONS).astype(int)] = np.abs(rays)
        return ranges

    def _cloud(self, message: Any) -> Cloud | None:
        """Take the message that the adapter has just placed."""
        if self._adapter is None or (moment := self._adapter.placed) is None:
            return None
        self._levelled |= tilt_of(moment.frames, self._adapter.ground, moment.stamp) is not rigid.IDENTITY
        try:
            return self._adapter.cloud(message, moment)
        except LocalizerError:
            return None  # The pipeline reports these.

    def findings(self, suffice: bool) -> Iterator[Finding]:
        """`suffice` says that the robot localizes with these clouds."""
        if not self._clouds:
            return
        (low, high), directions = self._band, round(self._directions / self._clouds)
        band = f"between {low:g} and {high:g} m above the base"
        timing = "have times" if self._timed > self._clouds / 2 else "have no usable times, so they are not de-skewed"
        if self._registered:
            timing = "are in the odometry's frame, so deskew and laser_timing do not apply"
        yield Finding(
            "cloud_layout",
            f"Clouds on {self._name} have about {round(self._points / self._clouds):,} points, which {timing}. Those "
            f"{band} give a scan of {directions} directions.",
            "info",
        )
        if self._adapter is not None and (lean := self._adapter.ground.lean):
            yield Finding(
                "odometry_leans",
                f"The odometry's frame leans by {math.degrees(lean):.0f}° against the floor that {self._name} sees. "
                "Clouds are levelled by that floor, but the steps are a little off. Start the odometry with its sensor "
                "level, or put a level frame above it with a static transform, and name that in odom_frame_id.",
                "warning" if lean > _STEEP_LEAN else "info",
            )
        yield from self._floors.findings(self._levelled)
        cure = "Check the sensor's transform, and cloud_min_height and cloud_max_height."
        if directions < _FEWEST_DIRECTIONS and not suffice:
            seen = _HEIGHTS[self._layers > 0]
            where = f"its points are at {seen[0]:.2f} to {seen[-1]:.2f} m" if len(seen) else "it has no valid point"
            yield Finding("invalid_beams", f"Hardly anything on {self._name} is {band}: {where}. {cure}")
        elif (level := self._level_surface()) is not None:
            yield Finding(
                "cloud_sees_floor",
                f"Clouds on {self._name} show a level surface {level:.2f} m above the base, in the band that is used. "
                f"A floor or ceiling there hides the walls. {cure}",
                "info" if suffice else "warning",
            )

    def _level_surface(self) -> float | None:
        """Return the height of a layer in the band that stands out. At the sensor's own height, far walls do too."""
        layers, (low, high) = self._layers, self._band
        around = np.maximum(np.roll(layers, 3), np.roll(layers, -3))
        marked = (layers > 0.05 * layers.sum()) & (layers > 4 * around) & (np.abs(_HEIGHTS - self._height) > 0.15)
        marked &= (low <= _HEIGHTS) & (high >= _HEIGHTS)
        return float(_HEIGHTS[(layers * marked).argmax()]) if marked.any() else None
