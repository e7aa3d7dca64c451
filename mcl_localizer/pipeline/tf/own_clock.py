"""Recognises a lidar that stamps with its own clock, as several drivers do by default."""

from __future__ import annotations

from typing import Any

from mcl_localizer.pipeline.tf.pending import PendingObservation

# Chosen: unsynchronized computers seldom differ by more, and PTP time (TAI) is 37 s ahead of UTC.
MIN_OFFSET_S = 30.0
CURE = (
    "Have its driver stamp with the computer's time: timestamp_mode: TIME_FROM_ROS_TIME for Ouster, "
    "use_timestamp_type: 1 for Hesai, use_lidar_clock: false for RoboSense, or gps_time: false for Velodyne"
)
_MIN_WALL_CLOCK_STAMP_NS = 10**18  # Chosen: the year 2001. Simulated time never gets that far.


def is_from_lidar(message: Any) -> bool:
    """Ouster's driver also makes scans, in frames that it names os_lidar and os_sensor."""
    return hasattr(message, "point_step") or message.header.frame_id.endswith(("os_lidar", "os_sensor"))


def advice(pending: PendingObservation) -> str | None:
    """Return advice for a dropped message, if the odometry uses the computer's clock and the lidar does not."""
    gap = pending.error.gap if pending.error else 0
    if (
        abs(gap) < MIN_OFFSET_S * 1e9
        or pending.stamp - gap < _MIN_WALL_CLOCK_STAMP_NS
        or not is_from_lidar(pending.message)
    ):
        return None
    if pending.since is not None and abs(pending.stamp - pending.since) < MIN_OFFSET_S * 1e9:
        return None  # It is the odometry that is on another clock.
    return f"The lidar seems to stamp with its own clock. {CURE}"
