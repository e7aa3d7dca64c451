"""A detector of tags and reflectors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from transforms3d.euler import euler2mat

from mcl_localizer.core.maps.features import Landmarks
from mcl_localizer.core.numerics.se2 import compose, wrap
from mcl_localizer.offline.bags.records import POSES, Record
from mcl_localizer.offline.simulator import messages
from mcl_localizer.offline.simulator.scene import Scene


@dataclass(frozen=True)
class Detector:
    """Sees the landmarks in its field of view that no wall hides. It looks ahead, whichever way its frame is turned."""

    landmarks: Landmarks
    mount: Sequence[float] = (0.1, 0.0, 0.5, -math.pi / 2, 0.0, -math.pi / 2)  # a camera's optical frame
    field_of_view: float = math.radians(120)
    rate: float = 5.0  # Hz
    reach: float = 6.0  # the maximum range in metres
    range_noise: float = 0.03  # a share of the range
    bearing_noise: float = 0.015  # standard deviation in radians
    outliers: float = 0.03  # the share of sightings that are at a random place
    frame: str = "camera"

    @property
    def mounts(self) -> dict[str, Sequence[float]]:
        return {self.frame: self.mount}

    def observe(self, scene: Scene, rng: np.random.Generator) -> Iterator[Record]:
        """Yield tags as transforms on /tf, and reflectors as a geometry_msgs/PoseArray on /landmarks."""
        to_frame, ids = euler2mat(*self.mount[3:]).T, self.landmarks.ids
        times = np.arange(0.011, scene.route.duration, 1 / self.rate)
        for seconds, sensor_pose in zip(times, compose(scene.route.poses(times), (*self.mount[:2], 0.0)), strict=True):
            dx, dy = (self.landmarks.places - sensor_pose[:2]).T
            ranges = np.hypot(dx, dy)
            bearings = wrap(np.arctan2(dy, dx) - sensor_pose[2])
            visible = (ranges < self.reach) & (np.abs(bearings) < self.field_of_view / 2)
            visible &= scene.world.cast(sensor_pose[:2], bearings + sensor_pose[2]) > ranges - 0.02
            stamp = scene.stamp(seconds)
            tags = []
            reflectors = []
            for number in np.flatnonzero(visible):
                distance = ranges[number] * rng.normal(1, self.range_noise)
                bearing = rng.normal(bearings[number], self.bearing_noise)
                if rng.random() < self.outliers:
                    distance = rng.uniform(0.5, self.reach)
                    bearing = self.field_of_view * (rng.random() - 0.5)
                seen = (*to_frame @ (distance * math.cos(bearing), distance * math.sin(bearing), 0.3), 0.0, 0.0, 0.0)
                link = messages.transform(stamp, self.frame, ids[number], seen)
                if ids[number]:
                    tags.append(link)
                else:
                    reflectors.append(
                        SimpleNamespace(position=link.transform.translation, orientation=link.transform.rotation)
                    )
            if tags:
                yield messages.tf(stamp, tags)
            if reflectors:
                array = SimpleNamespace(header=messages.header(stamp, self.frame), poses=reflectors)
                yield Record(stamp, "/landmarks", POSES, array)
