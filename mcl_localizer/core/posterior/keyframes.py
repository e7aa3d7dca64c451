"""Picks out the observations that are evidence about the place. Evidence is new surface, not time.

A view counts by the patches of the world that it is the first to show. Standing still proves nothing more.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.reading import SAME_PLACE, Motion, Reading
from mcl_localizer.kernels.jit import kernel

MEMORY = 25.0  # Metres of path, after which a patch counts again.
_PATCH, _SIDE = 0.4, 128  # Metres, and patches along a table that wraps around.
_SPACING = 0.3  # Metres, or radians, between the views of a laser.
_REVEALED = 0.25  # The share of a parked robot's scan that must be new to make a view, as when a crowd parts.
_SHARING = 0.9  # Patches that are seen together share their errors, so evidence grows as this power of their number.
_WANDER = gaussian.isotropic(0.02, 0.005)  # What the map's own errors add between two scans.

Kind = tuple[type[SensorModel[Any]], bool]


class Keyframe(NamedTuple):
    sensor: SensorModel[Any]
    observation: Any
    at: Array  # The pose by dead reckoning.
    driven: float  # Metres.
    noise: Array  # The covariance of the motion since the view before.
    evidence: float  # Independent readings.
    carried: float  # The probability of a carry since the view before.
    watched: bool  # Scans would have shown one.

    @property
    def kind(self) -> Kind:
        """The map may be good for one kind of sensor, and bad for another."""
        return type(self.sensor), self.sensor.identifies


class KeyframeSelector:
    def __init__(self) -> None:
        self._patches: dict[type, Array] = {}  # When each was first seen, for each kind of sensor.
        self._last: dict[Hashable, Array] = {}  # Where each laser's last view was.
        self._driven, self._noise, self._carried = 0.0, np.zeros((3, 3)), 0.0

    def reset(self) -> None:
        self._patches.clear()
        self.take_next()

    def take_next(self) -> None:
        self._last.clear()

    def take(self, reading: Reading, motion: Motion) -> Keyframe | None:
        """Return the reading as a view, if it is news."""
        sensor, observation = reading.sensor, reading.observation
        self._driven += math.hypot(motion.step.move[0], motion.step.move[1])
        self._noise += motion.step.noise
        self._carried = max(self._carried, motion.carried)
        if (
            motion.broken or gaussian.max_position_variance(self._noise) > SAME_PLACE**2
        ):  # What was seen before may lie elsewhere.
            self.reset()
        if not reading.is_scan and (sensor.refines or sensor.evidence(observation) <= 0):
            return None
        last = self._last.get(reading.source)
        early = last is not None and gaussian.pose_distance(last, motion.end) < _SPACING
        if early and not motion.parked:
            return None
        if (patches := self._patches.get(type(sensor))) is None:
            patches = self._patches[type(sensor)] = np.full(_SIDE * _SIDE, -np.inf)
        seen = np.ascontiguousarray(sensor.seen(observation), np.float32)
        news = _mark(patches, seen, motion.end, self._driven, _REVEALED * early)
        if reading.is_scan and (news or not early):
            self._last[reading.source], self._noise = motion.end, self._noise + _WANDER
        if not news:
            return None
        noise, carried, self._noise, self._carried = self._noise, self._carried, np.zeros((3, 3)), 0.0
        evidence = sensor.readings_per_patch * news**_SHARING
        return Keyframe(sensor, observation, motion.end, self._driven, noise, evidence, carried, motion.watched)


@kernel
def _mark(patches: Array, points: Array, pose: Array, driven: float, least: float) -> float:
    """Note the points' patches as seen, if at least this share of the points is new. Return the weight of the new."""
    cos, sin, index, new = math.cos(pose[2]), math.sin(pose[2]), np.empty(points.shape[1], np.int64), 0
    for k in range(points.shape[1]):
        x, y = pose[0] + cos * points[0, k] - sin * points[1, k], pose[1] + sin * points[0, k] + cos * points[1, k]
        # Walls at round distances from the start should not lie along the edges of patches.
        column, row = int(math.floor(x / _PATCH + 0.37)), int(math.floor(y / _PATCH + 0.37))
        index[k] = (row & (_SIDE - 1)) * _SIDE + (column & (_SIDE - 1))
        new += patches[index[k]] < driven - MEMORY
    news = 0.0
    for k in range(len(index) if new >= least * len(index) else 0):
        if patches[index[k]] < driven - MEMORY:
            patches[index[k]], news = driven, news + points[2, k]
    return news
