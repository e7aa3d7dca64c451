"""The topics of a recording. Sensors keep their own names; the rest have the usual ones, whatever was remapped."""

from __future__ import annotations

from typing import NamedTuple


class Channel(NamedTuple):
    """A topic, and its type as `package/msg/Name`. A latched message holds until the next one."""

    topic: str
    type: str
    latched: bool = False
    parameter: str = ""  # For a sensor, the parameter that names its topic.


MAP = Channel("/map", "nav_msgs/msg/OccupancyGrid", latched=True)
MASK = Channel("/ignore_mask", "nav_msgs/msg/OccupancyGrid", latched=True)
STATIC_TF = Channel("/tf_static", "tf2_msgs/msg/TFMessage", latched=True)
TF = Channel("/tf", "tf2_msgs/msg/TFMessage")
ODOMETRY = Channel("/odom", "nav_msgs/msg/Odometry")
INITIAL_POSE = Channel("/initialpose", "geometry_msgs/msg/PoseWithCovarianceStamped")
POSE = Channel("/amcl_pose", "geometry_msgs/msg/PoseWithCovarianceStamped", latched=True)
STATE = Channel("/localization_state", "std_msgs/msg/String", latched=True)
LOCK = Channel("/localization_lock", "std_msgs/msg/Bool", latched=True)
FIT = Channel("/localization_fit", "std_msgs/msg/Float32", latched=True)
CONFIDENCE = Channel("/localization_confidence", "std_msgs/msg/Float32", latched=True)
EVENTS = Channel("/localization_events", "std_msgs/msg/String")


def sensor(topic: str, type_name: str, parameter: str) -> Channel:
    """Return the channel of an observation topic, given its full name."""
    return Channel(topic, type_name, parameter=parameter)
