"""A spinning 3D lidar, which sees floor and ceiling as well as walls."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from transforms3d.euler import euler2mat

from mcl_localizer.core.numerics.se2 import Array, compose
from mcl_localizer.offline.bags.records import CLOUD, Record
from mcl_localizer.offline.simulator.messages import point_cloud
from mcl_localizer.offline.simulator.scene import Scene
from mcl_localizer.offline.simulator.sway import Sway

# How each make's driver lays a point out: the time field's name, type and offset, and the point's size.
_LAYOUTS = {
    "velodyne": ("time", "<f4", 18, 22),
    "ouster": ("t", "<u4", 20, 48),
    "livox": ("timestamp", "<f8", 18, 26),
}


@dataclass(frozen=True)
class Lidar:
    """All rings fire together, column after column and clockwise, while the robot moves on."""

    mount: Sequence[float] = (0.1, 0.0, 0.5, 0.0, 0.0, 0.0)  # x, y, z, roll, pitch, yaw on the base
    rings: int = 16
    columns: int = 1875
    opening: float = math.radians(30)  # the vertical field of view, from the lowest ring to the highest
    ceiling: float = 2.4  # its height in metres
    rate: float = 10.0  # Hz
    range_max: float = 100.0
    noise: float = 0.02  # standard deviation in metres
    dropouts: float = 0.02  # the share of points with no echo
    sway: Sway | None = None  # of the body that it is mounted on
    stamp_delay: float = 0.0  # seconds by which its stamps are late
    driver: str = "velodyne"
    frame: str = "lidar"
    topic: str = "/points"

    @property
    def mounts(self) -> dict[str, Sequence[float]]:
        return {self.frame: self.mount}

    def observe(self, scene: Scene, rng: np.random.Generator) -> Iterator[Record]:
        """Yield a sensor_msgs/PointCloud2 as each turn ends."""
        turn = np.arange(self.columns) / self.columns
        up, around = np.meshgrid(np.linspace(-0.5, 0.5, self.rings) * self.opening, -math.tau * turn, indexing="ij")
        rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], axis=-1)
        delays = turn / self.rate
        for start in np.arange(0.013, scene.route.duration - delays[-1], 1 / self.rate):
            ranges = self._measure(scene, start + delays, rays) + rng.normal(0, self.noise, up.shape)
            ranges[(ranges > self.range_max) | (rng.random(up.shape) < self.dropouts)] = np.nan
            stamp, points = self._packed(rays * ranges[..., np.newaxis], scene.stamp(start + self.stamp_delay), delays)
            yield Record(scene.stamp(start + delays[-1]), self.topic, CLOUD, point_cloud(stamp, self.frame, points))

    def _measure(self, scene: Scene, seconds: Array, rays: Array) -> Array:
        """Return exact ranges for rays by ring and column, with a time for each column."""
        poses = scene.route.poses(seconds)
        roll, pitch, yaw = self.mount[3:]
        body = np.array([euler2mat(*angles) for angles in self.sway.angles(seconds)]) if self.sway else np.eye(3)
        x, y, height = (body @ self.mount[:3]).T
        ahead, left, up = np.moveaxis((body @ euler2mat(roll, pitch, yaw) @ rays[..., np.newaxis])[..., 0], -1, 0)
        origins = compose(poses, np.transpose([x, y, 0 * x]))[:, :2]
        bearings = poses[:, 2] + np.arctan2(left, ahead)
        tilted = roll or pitch or self.sway
        # On a level lidar all rings have the same bearings.
        horizontal_ranges = np.array(
            [scene.world.cast(origins, ring) for ring in (bearings if tilted else bearings[:1])]
        )
        with np.errstate(divide="ignore"):
            floor_or_ceiling_ranges = np.where(up < 0, height, self.ceiling - height) / np.abs(up)
            return np.minimum(horizontal_ranges / np.hypot(ahead, left), floor_or_ceiling_ranges)

    def _packed(self, ends: Array, start: int, delays: Array) -> tuple[int, Array]:
        """Return the cloud's stamp and points, as the driver gives them."""
        name, kind, offset, size = _LAYOUTS[self.driver]
        layout: Any = {"names": [*"xyz", name], "formats": ["<f4"] * 3 + [kind], "offsets": [0, 4, 8, offset]}
        points = np.zeros(ends.shape[:2], layout | {"itemsize": size})
        points["x"], points["y"], points["z"] = np.moveaxis(
            np.nan_to_num(ends) if self.driver == "livox" else ends, -1, 0
        )
        if self.driver == "velodyne":
            points[name] = delays - delays[-1]
            return start + round(delays[-1] * 1e9), points
        points[name] = delays * 1e9 + (start if self.driver == "livox" else 0)
        return start, points
