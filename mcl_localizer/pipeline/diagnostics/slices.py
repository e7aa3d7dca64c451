"""Checks what remains of a point cloud after slicing it to the height band."""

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
from mcl_localizer.pipeline.adapters.attitude import base_tilt
from mcl_localizer.pipeline.adapters.cloud import Cloud, CloudAdapter, slice_cloud
from mcl_localizer.pipeline.adapters.ground import sample_points
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.diagnostics.floors import CloudTiltCheck

_LAYER_HEIGHT_M = 0.05  # Chosen: the bin size of the height histogram.
_LAYERS = 400  # Chosen: covers 10 m below the base to 10 m above it.
_LAYER_CENTRES_M = (np.arange(_LAYERS) - _LAYERS // 2) * _LAYER_HEIGHT_M
_SAMPLED_POINTS = 5000  # Chosen: per cloud.
_MIN_DIRECTIONS = 20  # Chosen: a slice with fewer bearings is nearly empty.
_WARNING_TILT_RAD = math.radians(15)  # Chosen: an odometry frame tilted this much shortens planar steps by 3%.


class CloudStatistics:
    """Accumulates over sampled clouds of one sensor."""

    def __init__(self, name: str, adapter: CloudAdapter | None) -> None:
        self._name = name
        self._adapter = adapter
        self._tilt_check = CloudTiltCheck(name)
        self._registered = False
        self._levelled = False
        self._frame_is_tilted = False
        self._clouds = 0
        self._points = 0
        self._directions = 0
        self._clouds_with_times = 0
        self._height_histogram = np.zeros(_LAYERS)
        self._band = (0.0, 0.0)
        self._height = 0.0

    def add(self, message: Any, mount: Transform | None, parameters: Parameters) -> None:
        if mount is None or (cloud := self._cloud(message)) is None:
            return
        count = cloud.points.shape[1]
        self._registered = cloud.registered
        points = sample_points(cloud.points, cloud.rotation, _SAMPLED_POINTS)
        if self._adapter is not None and self._frame_is_tilted != (self._adapter.leveller.frame_tilt > 0):
            self._frame_is_tilted = not self._frame_is_tilted
            self._tilt_check.reset()  # Its normals were measured under the previous levelling.
        self._tilt_check.add(points)
        self._band = (parameters.cloud_min_height, parameters.cloud_max_height)
        self._height = cloud.origin[2]
        self._clouds += 1
        self._points += count
        self._directions += len(slice_cloud(cloud, parameters).ends)
        self._clouds_with_times += cloud.times is not None
        heights = points[2] + self._height
        self._height_histogram += np.histogram(
            heights, _LAYERS, (_LAYER_CENTRES_M[0] - _LAYER_HEIGHT_M / 2, _LAYER_CENTRES_M[-1] + _LAYER_HEIGHT_M / 2)
        )[0]

    def ranges(self, message: Any, mount: Transform, parameters: Parameters) -> Array:
        """Return the slice's ranges at evenly spaced bearings, with NaN where it has no point."""
        ranges = np.full(DIRECTIONS, np.nan)
        if (cloud := self._cloud(message)) is not None:
            rays = slice_cloud(cloud, parameters).ends - complex(*cloud.origin[:2])
            ranges[(np.angle(rays) / math.tau * DIRECTIONS).astype(int)] = np.abs(rays)
        return ranges

    def _cloud(self, message: Any) -> Cloud | None:
        """Decode the message whose transforms the adapter has just looked up."""
        if self._adapter is None or (moment := self._adapter.last_moment) is None:
            return None
        self._levelled |= base_tilt(moment.frames, self._adapter.leveller, moment.stamp) is not rigid.IDENTITY
        try:
            return self._adapter.cloud(message, moment)
        except LocalizerError:
            return None  # The pipeline reports these.

    def findings(self, localizes: bool) -> Iterator[Finding]:
        """`localizes` is whether the robot localizes with these clouds."""
        if not self._clouds:
            return
        low, high = self._band
        directions = round(self._directions / self._clouds)
        band = f"between {low:g} and {high:g} m above the base"
        timing = (
            "have times"
            if self._clouds_with_times > self._clouds / 2
            else "have no usable times, so they are not de-skewed"
        )
        if self._registered:
            timing = "are in the odometry's frame, so deskew and laser_timing do not apply"
        yield Finding(
            "cloud_layout",
            f"Clouds on {self._name} have about {round(self._points / self._clouds):,} points, which {timing}. Those "
            f"{band} give a scan of {directions} directions.",
            "info",
        )
        if self._adapter is not None and (frame_tilt := self._adapter.leveller.frame_tilt):
            yield Finding(
                "odometry_leans",
                f"The odometry's frame leans by {math.degrees(frame_tilt):.0f}° against the floor that "
                f"{self._name} sees. "
                "Clouds are levelled by that floor, but the steps are a little off. Start the odometry with its sensor "
                "level, or put a level frame above it with a static transform, and name that in odom_frame_id.",
                "warning" if frame_tilt > _WARNING_TILT_RAD else "info",
            )
        yield from self._tilt_check.findings(self._levelled)
        advice = "Check the sensor's transform, and cloud_min_height and cloud_max_height."
        if directions < _MIN_DIRECTIONS and not localizes:
            seen = _LAYER_CENTRES_M[self._height_histogram > 0]
            where = f"its points are at {seen[0]:.2f} to {seen[-1]:.2f} m" if len(seen) else "it has no valid point"
            yield Finding("invalid_beams", f"Hardly anything on {self._name} is {band}: {where}. {advice}")
        elif (level := self._horizontal_surface_height()) is not None:
            yield Finding(
                "cloud_sees_floor",
                f"Clouds on {self._name} show a level surface {level:.2f} m above the base, in the band that is used. "
                f"A floor or ceiling there hides the walls. {advice}",
                "info" if localizes else "warning",
            )

    def _horizontal_surface_height(self) -> float | None:
        """Return the height of a histogram peak in the band. Far walls peak at the sensor's height, so skip that."""
        layers = self._height_histogram
        low, high = self._band
        around = np.maximum(np.roll(layers, 3), np.roll(layers, -3))
        peaks = (
            (layers > 0.05 * layers.sum()) & (layers > 4 * around) & (np.abs(_LAYER_CENTRES_M - self._height) > 0.15)
        )
        peaks &= (low <= _LAYER_CENTRES_M) & (high >= _LAYER_CENTRES_M)
        return float(_LAYER_CENTRES_M[(layers * peaks).argmax()]) if peaks.any() else None
