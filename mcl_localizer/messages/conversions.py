"""Reads and checks incoming messages. Those of rclpy and rosbags have the same fields, so both pass through here."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcl_localizer.core.maps.grid import MAX_COORDINATE, Grid, check_size
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform

_MAX_VARIANCE = 1e9  # Chosen: m² or rad², in an initial pose.


def stamp_of(message: Any) -> int:
    """Return the header's stamp in nanoseconds."""
    stamp = message.header.stamp
    return int(stamp.sec) * 10**9 + int(stamp.nanosec)


def frame_name(frame: str) -> str:
    return frame.lstrip("/")


def transform_of(position: Any, orientation: Any) -> Transform:
    x = position.x
    y = position.y
    z = position.z
    if not abs(x) + abs(y) + abs(z) < MAX_COORDINATE:
        raise LocalizerError(f"its position ({x:g}, {y:g}, {z:g}) is not finite or is absurdly large")
    a = orientation.x
    b = orientation.y
    c = orientation.z
    d = orientation.w
    squared_norm = a * a + b * b + c * c + d * d
    if not abs(squared_norm - 1) < 0.01:
        raise LocalizerError(f"its quaternion ({a:g}, {b:g}, {c:g}, {d:g}) is not of unit length")
    scale = 1 / math.sqrt(squared_norm)
    return Transform((x, y, z), (a * scale, b * scale, c * scale, d * scale))


def grid_of(message: Any) -> Grid:
    """Read a nav_msgs/OccupancyGrid."""
    info = message.info
    check_size(info.width, info.height)
    if len(message.data) != info.width * info.height:
        raise LocalizerError(
            f"the map has {len(message.data)} cells, not {info.width} x {info.height}; mend its publisher"
        )
    try:
        origin = rigid.flatten(transform_of(info.origin.position, info.origin.orientation))
    except LocalizerError as error:
        raise LocalizerError(f"the map's origin is unusable: {error}; mend the map's YAML") from None
    # Recover the YAML's decimal value from the float32, so that a map gives the same poses from topic and file.
    resolution = float(str(np.float32(info.resolution)))
    return Grid(np.asarray(message.data, dtype=np.int8).reshape(info.height, info.width), resolution, origin)


def estimate_of(message: Any, global_frame: str) -> Estimate:
    """Read a geometry_msgs/PoseWithCovarianceStamped."""
    frame = frame_name(message.header.frame_id)
    if frame != global_frame:
        raise LocalizerError(
            f"it is in frame {frame!r}, not {global_frame!r}; in RViz, set Fixed Frame to {global_frame!r}"
        )
    pose = rigid.flatten(transform_of(message.pose.pose.position, message.pose.pose.orientation))
    full = np.asarray(message.pose.covariance, dtype=float).reshape(6, 6)
    covariance = np.diag(full.diagonal()[[0, 1, 5]])
    covariance[0, 1] = covariance[1, 0] = (full[0, 1] + full[1, 0]) / 2
    if not (np.abs(covariance) <= _MAX_VARIANCE).all() or covariance.diagonal().min() < 0:
        raise LocalizerError(
            f"its covariance has variances {covariance.diagonal().tolist()}; give numbers from 0 to {_MAX_VARIANCE:g}"
        )
    limit = math.sqrt(covariance[0, 0] * covariance[1, 1])
    covariance[0, 1] = covariance[1, 0] = min(max(covariance[0, 1], -limit), limit)
    return Estimate(pose, covariance)
