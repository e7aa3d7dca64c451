"""A robot with its sensors on a route: the messages that it sends, and the truth behind them."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcl_localizer.core.numerics.se2 import between
from mcl_localizer.offline.bags.records import Record
from mcl_localizer.offline.simulator import messages
from mcl_localizer.offline.simulator.laser import Laser
from mcl_localizer.offline.simulator.odometry import Drift, OdometryError
from mcl_localizer.offline.simulator.scene import Scene, Sensor


@dataclass(frozen=True)
class Drive(Scene):
    """One simulated recording. The same fields give the same messages."""

    sensors: Sequence[Sensor] = (Laser(),)
    odometry_error: OdometryError = Drift()
    odometry_rate: float = 50.0
    seed: int = 0
    odom_frame: str = "odom"
    base_frame: str = "base_footprint"

    def records(self) -> Iterator[Record]:
        """Yield /tf_static, then /tf, /odom and the sensors' topics in the order of their arrival."""
        mounts = [
            messages.transform(self.start_stamp, self.base_frame, frame, mount)
            for sensor in self.sensors
            for frame, mount in sensor.mounts.items()
        ]
        yield messages.tf(self.start_stamp, mounts, "/tf_static")
        # A generator for each source, so that adding a sensor leaves the others' noise as it was.
        streams = [self._odometry(np.random.default_rng([self.seed, 0]))]
        for number, sensor in enumerate(self.sensors, start=1):
            streams.append(sensor.observe(self, np.random.default_rng([self.seed, number])))
        yield from heapq.merge(*streams, key=lambda record: record.time)

    def _odometry(self, rng: np.random.Generator) -> Iterator[Record]:
        times = np.arange(int(self.route.duration * self.odometry_rate) + 2) / self.odometry_rate
        poses = self.odometry_error(self.route.wheel_poses(times), rng)
        velocities = between(np.vstack((poses[:1], poses[:-1])), poses) * self.odometry_rate
        for seconds, (x, y, yaw), velocity in zip(times, poses.tolist(), velocities.tolist(), strict=True):
            stamp = self.stamp(seconds)
            link = messages.transform(stamp, self.odom_frame, self.base_frame, (x, y, 0.0, 0.0, 0.0, yaw))
            yield messages.tf(stamp, [link])
            yield messages.odometry(stamp, self.odom_frame, self.base_frame, (x, y, yaw), velocity)
