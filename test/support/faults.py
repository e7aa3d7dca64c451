"""A robot's drivers, each with a fault of its own."""

import copy
import math
from collections import deque
from types import SimpleNamespace

import numpy as np

from mcl_localizer.offline.simulator import messages
from mcl_localizer.offline.simulator.messages import SECOND

FAULTS = ("good", "stop", "repeat", "freeze", "lag", "stray frame")
BROKEN_SCANS = {"zeros": 0.0, "no echo": math.inf, "covered": 0.2, "malformed": None}
LAG = 5 * SECOND
HOUR = 3600 * SECOND


class Driver:
    """Sends `build(stamp, frame, value)` for each measured value, unless its fault has it do otherwise."""

    def __init__(self, build, frame, period):
        self.fault, self.last = "good", None  # The last message's stamp, frame and value.
        self._build, self._frame = build, frame
        self._values = deque(maxlen=LAG // period + 1)

    def message(self, now, value):
        """Return what is sent at this moment, if anything."""
        self._values.append(value)
        if self.fault == "stop" or (self.fault in ("repeat", "freeze") and self.last is None):
            return None
        if self.fault == "stray frame":
            return self.stray_frame(now)
        if self.fault == "lag":
            self.last = now - LAG, self._frame, self._values[0]
        elif self.fault != "repeat":
            self.last = now, self._frame, self.last[2] if self.fault == "freeze" else value
        return self._build(*copy.deepcopy(self.last))

    def stray_frame(self, now):
        return self._build(now, "unplaced" if self._build is scan else "dock", self._values[-1])

    def stray_stamp(self, now):
        return self._build(now + HOUR, self._frame, self._values[-1])


def scan(stamp, frame, ranges):
    step = math.tau / max(len(ranges), 1)
    fan = {"angle_min": -math.pi, "angle_max": math.pi - step, "angle_increment": step}
    limits = {"range_min": 0.1, "range_max": 8.0, "time_increment": 0.0, "scan_time": 0.0}
    return SimpleNamespace(header=messages.header(stamp, frame), ranges=np.array(ranges, np.float32), **fan, **limits)


def transform(stamp, frame, pose):
    x, y, yaw = pose
    return messages.tf(stamp, [messages.transform(stamp, "odom", frame, (x, y, 0, 0, 0, yaw))]).message


def odometry(stamp, frame, pose):
    (link,) = transform(stamp, frame, pose).transforms
    place = SimpleNamespace(position=link.transform.translation, orientation=link.transform.rotation)
    return SimpleNamespace(header=link.header, child_frame_id=frame, pose=SimpleNamespace(pose=place))


def silent_sonar(stamp):
    limits = {"field_of_view": 0.5, "min_range": 0.1, "max_range": 4.0}
    return SimpleNamespace(header=messages.header(stamp, "base_footprint"), range=math.nan, **limits)
