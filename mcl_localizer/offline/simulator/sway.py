"""A body that rolls, pitches and turns about the base's origin, as a walking robot's or a gimbal does."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import transform_of
from mcl_localizer.offline.bags.records import ODOMETRY, Record
from mcl_localizer.offline.simulator import messages
from mcl_localizer.offline.simulator.scene import Scene


@dataclass(frozen=True)
class Sway:
    """Pass it to a `Lidar` to tilt the rays. The methods add the same motion to a drive's transforms."""

    amplitudes: tuple[float, float, float] = (math.radians(10), math.radians(10), 0.0)  # of roll, pitch and yaw
    rates: tuple[float, float, float] = (0.9, 1.7, 0.3)  # in Hz

    def angles(self, seconds: Array | float) -> Array:
        """Return roll, pitch and yaw, along a last axis."""
        return np.sin(math.tau * np.multiply.outer(seconds, self.rates)) * self.amplitudes

    def in_odometry(self, scene: Scene, records: Iterable[Record]) -> Iterator[Record]:
        """Yield the records of a robot whose odometry has the roll and the pitch."""
        for record in records:
            if record.topic == "/tf":
                link = record.message.transforms[0]
                x, y, yaw = rigid.flatten(transform_of(link.transform.translation, link.transform.rotation))
                roll, pitch, _ = self._at(scene, record)
                names = link.header.frame_id, link.child_frame_id
                link = messages.transform(record.time, *names, (x, y, 0.0, roll, pitch, yaw))
                record = messages.tf(record.time, [link])
            elif record.type == ODOMETRY:  # It follows the transform of the same moment.
                record.message.pose.pose.orientation = link.transform.rotation
            yield record

    def in_mount(self, scene: Scene, records: Iterable[Record]) -> Iterator[Record]:
        """Yield the records of a robot whose base is level, and carries its sensors on a moving frame named body."""
        for record in records:
            if record.topic == "/tf_static":
                for link in record.message.transforms:
                    link.header.frame_id = "body"
            elif record.topic == "/tf":
                links = record.message.transforms
                place = (0.0, 0.0, 0.0, *self._at(scene, record))
                links.append(messages.transform(record.time, links[0].child_frame_id, "body", place))
            yield record

    def _at(self, scene: Scene, record: Record) -> Array:
        return self.angles((record.time - scene.start_stamp) / messages.SECOND)
