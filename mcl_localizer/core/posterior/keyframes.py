"""Selects the keyframes that are evidence about the place.

An observation counts by the patches of surface that it is the first to show, so standing still adds nothing.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.base.thresholds import SAME_PLACE_DISTANCE
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import Motion, Step, is_discontinuous
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.kernels.jit import kernel

HISTORY_M = 25.0  # Path after which a patch counts again, and a keyframe is dropped. Chosen.
_PATCH_M = 0.4  # The side of a patch. Chosen.
_TABLE_SIDE = 128  # Patches along a table that wraps around. Chosen: a power of two, wider than a scan.
_MIN_DISTANCE = 0.28  # Metres or radians between one laser's selected keyframes. Chosen.
_MIN_NEW_SHARE = 0.25  # Of a parked robot's scan, to make a keyframe, as when a crowd parts. Chosen.
_CORRELATION_EXPONENT = 0.9  # On the number of new patches, since those seen together share their errors. Chosen.
_MAP_DISTORTION = gaussian.isotropic(0.02, 0.005)  # Covariance that the map's errors add between keyframes. Chosen.

SensorKind = tuple[type[SensorModel[Any]], bool]  # The model, and whether its observations name their landmarks.


class Keyframe(NamedTuple):
    sensor: SensorModel[Any]
    observation: Any
    odometry: Array  # The dead-reckoning pose.
    path_m: float  # Driven so far.
    noise: Array  # The covariance of the motion since the keyframe before.
    effective_readings: float  # The number of independent readings that it is worth.
    kidnap_probability: float  # Since the keyframe before.
    has_recent_scan: bool  # Scans would have revealed a kidnapping.
    displacement_probability: float = 0.0  # That the robot was moved a little, during a gap in the scans.
    min_inlier_ratio: float = 1.0  # Of scan odometry, since the keyframe before.

    @property
    def is_discontinuous(self) -> bool:
        """Whether earlier keyframes may be of another place."""
        return is_discontinuous(self.kidnap_probability, self.displacement_probability)

    @property
    def moved_probability(self) -> float:
        """That the robot was moved, beyond what dead reckoning allows for, since the keyframe before."""
        return self.kidnap_probability + self.displacement_probability

    @property
    def is_step_wide(self) -> bool:
        """Whether dead reckoning may have missed the place."""
        return gaussian.max_position_variance(self.noise) > SAME_PLACE_DISTANCE**2

    @property
    def kind(self) -> SensorKind:
        """The map may be valid for one kind of sensor, and not for another."""
        return type(self.sensor), self.sensor.identifies


class KeyframeSelector:
    def __init__(self) -> None:
        self._patches: dict[type, Array] = {}  # The path at which each was first seen, for each sensor model.
        self._last_poses: dict[Hashable, Array] = {}  # Of each laser's last keyframe.
        self._step = Step.zero()  # Since the last keyframe that was selected.
        self._kidnap_probability = 0.0
        self._displacement_probability = 0.0
        self._min_inlier_ratio = 1.0

    def reset(self) -> None:
        self._patches.clear()
        self.force_next()

    def force_next(self) -> None:
        """Make the next observation a keyframe, if it shows any new patch."""
        self._last_poses.clear()

    def select(self, reading: Reading, motion: Motion) -> Keyframe | None:
        """Return the reading as a keyframe, if it shows new patches."""
        sensor, observation = reading.sensor, reading.observation
        self._step.extend(motion.selected)
        self._displacement_probability = max(self._displacement_probability, motion.displacement_probability)
        self._kidnap_probability = max(self._kidnap_probability, motion.kidnap_probability)
        if motion.inlier_ratio is not None:
            self._min_inlier_ratio = min(self._min_inlier_ratio, motion.inlier_ratio)
        if is_discontinuous(self._kidnap_probability, self._displacement_probability):
            self.reset()  # The patches that were seen may lie elsewhere.
        if not reading.is_scan and (sensor.refines or sensor.evidence(observation) <= 0):
            return None
        last = self._last_poses.get(reading.source)
        early = last is not None and gaussian.pose_distance(last, motion.pose) < _MIN_DISTANCE
        if early and not motion.parked:
            return None
        if (patches := self._patches.get(type(sensor))) is None:
            patches = self._patches[type(sensor)] = np.full(_TABLE_SIDE * _TABLE_SIDE, -np.inf)
        points = np.ascontiguousarray(sensor.seen(observation), np.float32)
        new_patches = _mark_seen(patches, points, motion.pose, motion.path_m, _MIN_NEW_SHARE * early)
        if reading.is_scan and (new_patches or not early):
            self._last_poses[reading.source] = motion.pose
            self._step.noise[:] += _MAP_DISTORTION
        if not new_patches:
            return None
        noise, self._step = self._step.noise, Step.zero()
        displaced, self._displacement_probability = self._displacement_probability, 0.0
        kidnap, self._kidnap_probability = self._kidnap_probability, 0.0
        readings = sensor.readings_per_patch * new_patches**_CORRELATION_EXPONENT
        inlier_ratio, self._min_inlier_ratio = self._min_inlier_ratio, 1.0
        continuity = kidnap, motion.has_recent_scan, displaced, inlier_ratio
        return Keyframe(sensor, observation, motion.pose, motion.path_m, noise, readings, *continuity)


@kernel
def _mark_seen(patches: Array, points: Array, pose: Array, path_m: float, min_new_share: float) -> float:
    """Mark the points' patches as seen, if enough of the points are new. Return the new patches' total weight."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    index, new_points = np.empty(points.shape[1], np.int64), 0
    for k in range(points.shape[1]):
        x, y = pose[0] + cos * points[0, k] - sin * points[1, k], pose[1] + sin * points[0, k] + cos * points[1, k]
        # The offset keeps walls at round distances from the start off the edges of patches.
        column, row = int(math.floor(x / _PATCH_M + 0.37)), int(math.floor(y / _PATCH_M + 0.37))
        index[k] = (row & (_TABLE_SIDE - 1)) * _TABLE_SIDE + (column & (_TABLE_SIDE - 1))
        new_points += patches[index[k]] < path_m - HISTORY_M
    weight = 0.0
    for k in range(len(index) if new_points >= min_new_share * len(index) else 0):
        if patches[index[k]] < path_m - HISTORY_M:
            patches[index[k]] = path_m
            weight += points[2, k]
    return weight
