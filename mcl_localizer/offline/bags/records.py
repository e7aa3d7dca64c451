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
INITIAL_POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
LASERS = (SCAN, CLOUD)  # To the filter, a slice of a cloud is a scan.
_LONGEST_PAUSE, _LONGEST_JITTER = 600.0, 2.0  # Seconds. Beyond them the clock has jumped.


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
        self.seconds, self.has_begun = 0.0, False
        self._newest = 0

    def advance(self, stamp: int) -> None:
        interval = (stamp - self._newest) / 1e9 if self.has_begun else math.inf
        if 0 < interval < _LONGEST_PAUSE:
            self.seconds, self._newest = self.seconds + interval, stamp
        elif not -_LONGEST_JITTER < interval <= 0:
            self._newest, self.has_begun = stamp, True
