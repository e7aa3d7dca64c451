"""The unit of a replay: one message with its time, topic and type."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

SCAN = "sensor_msgs/msg/LaserScan"
CLOUD = "sensor_msgs/msg/PointCloud2"
RANGE = "sensor_msgs/msg/Range"
POSES = "geometry_msgs/msg/PoseArray"
IMAGE = "sensor_msgs/msg/Image"
ILLUMINANCE = "sensor_msgs/msg/Illuminance"
ODOMETRY = "nav_msgs/msg/Odometry"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
MAP = "nav_msgs/msg/OccupancyGrid"
MASK = "mask"  # No message's type: a plan gives it to the occupancy grids that are masks.
INITIAL_POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
LASERS = (SCAN, CLOUD)  # To the filter, a slice of a cloud is a scan.
_MAX_PAUSE_S = 600.0  # Chosen: a longer step forward is a clock jump.
_MAX_JITTER_S = 2.0  # Chosen: a longer step back is a clock jump.


class Record(NamedTuple):
    """A message from a bag or a simulator. `time` is when it was recorded, in nanoseconds."""

    time: int
    topic: str
    type: str
    message: Any


def is_static(topic: str) -> bool:
    """Return whether a topic's transforms hold for all time."""
    return topic.endswith("tf_static")


class Elapsed:
    """Seconds since the first stamp of a run. They never go back, and they skip the jumps of its clock."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.has_begun = False
        self._newest = 0
        self._skipped = False

    def advance(self, stamp: int, may_be_stray: bool = False) -> None:
        """`may_be_stray` is for an unused message. It takes two such stamps in a row to make a long step."""
        interval = (stamp - self._newest) / 1e9 if self.has_begun else math.inf
        self._skipped = may_be_stray and self.has_begun and abs(interval) > _MAX_JITTER_S and not self._skipped
        if self._skipped:
            return
        if 0 < interval < _MAX_PAUSE_S:
            self.seconds = self.seconds + interval
            self._newest = stamp
        elif not -_MAX_JITTER_S < interval <= 0:
            self._newest = stamp
            self.has_begun = True
