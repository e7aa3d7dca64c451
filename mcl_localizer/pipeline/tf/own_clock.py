"""Recognises a lidar that stamps with its own clock, as several drivers do by default."""

from __future__ import annotations

from typing import Any

from mcl_localizer.pipeline.tf.pending import PendingObservation

APART = (
    30.0  # Seconds. Computers that are merely not synchronized are seldom further apart, and PTP's time is 37 ahead.
)
CURE = (
    "Have its driver stamp with the computer's time: timestamp_mode: TIME_FROM_ROS_TIME for Ouster, "
    "use_timestamp_type: 1 for Hesai, use_lidar_clock: false for RoboSense, or gps_time: false for Velodyne"
)
_CALENDAR = 10**18  # A stamp from 2001 or later is a date, and no simulator's time.


def is_from_lidar(message: Any) -> bool:
    """Ouster's driver also makes scans, in frames that it names os_lidar and os_sensor."""
    return hasattr(message, "point_step") or message.header.frame_id.endswith(("os_lidar", "os_sensor"))


def advice(waiting: PendingObservation) -> str | None:
    """Return cause and cure for a dropped message, if the odometry keeps the computer's time and a lidar does not."""
    gap = waiting.error.gap if waiting.error else 0
    if abs(gap) < APART * 1e9 or waiting.stamp - gap < _CALENDAR or not is_from_lidar(waiting.message):
        return None
    if waiting.since is not None and abs(waiting.stamp - waiting.since) < APART * 1e9:
        return None  # It is the odometry that is on another clock.
    return f"The lidar seems to stamp with its own clock. {CURE}"
