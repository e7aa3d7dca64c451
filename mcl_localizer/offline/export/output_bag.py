"""A replay as a bag to look at: the node's topics in standard types, with the map and scans that go under them."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace as Message
from typing import Any

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.offline.bags.records import CLOUD, INITIAL_POSE, MAP, POSES, SCAN, TRANSFORMS, Record
from mcl_localizer.offline.report.timeline import systematic_sample
from mcl_localizer.offline.simulator import messages
from mcl_localizer.pipeline.adapters.laser import LaserAdapter
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.pipeline import Pipeline
from mcl_localizer.pipeline.tf.transforms import TransformUnavailable

_MAX_PARTICLES = 200  # Chosen: written of each cloud.
_MAX_PENDING_SCANS = 1000  # Chosen: bounds the memory for scans that have no result yet.
_MAX_JITTER_NS = 2 * 10**9  # Chosen: a stamp that goes back further is a clock reset.
_PLANAR = np.ix_((0, 1, 5), (0, 1, 5))  # x, y and yaw in a 6 x 6 covariance.
_POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4")])
_FLOAT, _STRING = "std_msgs/msg/Float32", "std_msgs/msg/String"


class OutputBag:
    """Each result is written with its own transforms, at its stamp, so that a viewer never has to interpolate."""

    def __init__(self, pipeline: Pipeline, write: Callable[[Record], None]) -> None:
        self._pipeline = pipeline
        self._write = write
        self._scans: deque[Record] = deque(maxlen=_MAX_PENDING_SCANS)  # Those that have no result yet.
        self._lasers: dict[tuple[str, str], LaserAdapter] = {}
        self._grid: Grid | None = None
        self._map_to_odom = rigid.IDENTITY
        self._time = self._clock_offset_ns = 0

    def watch(self, records: Iterable[Record]) -> Iterator[Record]:
        for record in records:
            if record.type == SCAN:
                self._scans.append(record)
            yield record

    def add(self, result: Result) -> None:
        if result.stamp + self._clock_offset_ns < self._time - _MAX_JITTER_NS:  # A bag's time must not go back.
            self._clock_offset_ns = self._time - result.stamp
        self._time = max(self._time, result.stamp + self._clock_offset_ns)
        for topic, kind, message in self._messages(result):
            self._write(Record(self._time, topic, kind, message))

    def _messages(self, result: Result) -> Iterator[tuple[str, str, Any]]:
        parameters, stamp = self._pipeline.parameters, result.stamp
        world = parameters.global_frame_id
        odom = parameters.odom_frame_id
        base = parameters.base_frame_id
        if (grid := self._pipeline.maps.grid) is not self._grid and grid is not None:
            self._grid = grid
            message = messages.occupancy_grid(stamp, grid.cells, grid.resolution, grid.origin).message
            message.header.frame_id = world
            yield "/map", MAP, message
        links = []
        odometry = result.odom_to_base
        if result.pose is not None:
            self._map_to_odom = result.map_to_odom or self._map_to_odom
            # Where the odometry has stopped, hold map -> odom, so that the odometry frame does not jump.
            odometry = odometry or rigid.compose(rigid.invert(self._map_to_odom), rigid.planar(result.pose))
            links.append(_link(stamp, world, odom, self._map_to_odom))
        if odometry is not None:
            links.append(_link(stamp, odom, base, odometry))
        observation_messages = self._observation_messages(result, links)
        if links:
            yield "/tf", TRANSFORMS, Message(transforms=links)
        yield from observation_messages
        if result.pose is not None and result.covariance is not None:
            covariance = np.zeros((6, 6))
            covariance[_PLANAR] = result.covariance
            pose = Message(pose=_pose(result.pose), covariance=covariance.ravel())
            yield "/amcl_pose", INITIAL_POSE, Message(header=messages.header(stamp, world), pose=pose)
        if result.update_ms is not None and result.particles:
            poses = [_pose(pose) for pose in systematic_sample(*self._pipeline.cloud(), _MAX_PARTICLES)]
            yield "/particlecloud", POSES, Message(header=messages.header(stamp, world), poses=poses)
        yield "/localization_state", _STRING, Message(data=result.state.value)
        yield "/localization_fit", _FLOAT, Message(data=result.fit)
        yield "/localization_confidence", _FLOAT, Message(data=result.confidence)

    def _observation_messages(self, result: Result, links: list[Message]) -> list[tuple[str, str, Any]]:
        """Return the scan as it was recorded, and add its mount to `links`. Other sensors give the points they saw."""
        stamp, base = result.stamp, self._pipeline.parameters.base_frame_id
        if (at := next((at for at, record in enumerate(self._scans) if _is_source(record, result)), None)) is not None:
            _, topic, _, scan = self._scans[at]
            del self._scans[at]
            frame = frame_name(scan.header.frame_id) or "laser"
            try:
                adapter = self._lasers.setdefault((topic, frame), LaserAdapter())
                mount = adapter.place(self._pipeline.frames, frame_name(scan.header.frame_id), stamp)
            except TransformUnavailable:
                return []
            if frame in (base, self._pipeline.parameters.odom_frame_id) and mount != rigid.IDENTITY:
                frame += "_laser"  # laser_mount has moved it off a frame that TF needs.
            if frame != base:
                links.append(_link(stamp, base, frame, mount))
            layout = ("angle_min", "angle_max", "angle_increment", "time_increment", "scan_time")
            fields = {name: getattr(scan, name) for name in (*layout, "range_min", "range_max", "ranges")}
            fields.update(header=messages.header(stamp, frame), intensities=np.empty(0, np.float32))
            return [(topic, SCAN, Message(**fields))]
        points = getattr(result.observation, "points", None)
        if not isinstance(points, np.ndarray) or points.ndim != 2 or points.shape[1] < 2:
            return []
        cloud = np.zeros((1, len(points)), _POINT)
        cloud["x"] = points[:, 0]
        cloud["y"] = points[:, 1]
        return [("/points", CLOUD, messages.point_cloud(stamp, base, cloud))]


def _is_source(scan: Record, result: Result) -> bool:
    """Sensors may share a stamp, and their results need not come in the order of their messages."""
    source = scan.topic, frame_name(scan.message.header.frame_id)
    return source == result.source and stamp_of(scan.message) in (result.stamp, 0)  # A stamp of 0 is replaced.


def _parts(transform: Transform) -> tuple[Message, Message]:
    (x, y, z), (a, b, c, d) = transform
    return Message(x=x, y=y, z=z), Message(x=a, y=b, z=c, w=d)


def _pose(pose: Array) -> Message:
    position, orientation = _parts(rigid.planar(pose))
    return Message(position=position, orientation=orientation)


def _link(stamp: int, parent: str, child: str, transform: Transform) -> Message:
    translation, rotation = _parts(transform)
    placement = Message(translation=translation, rotation=rotation)
    return Message(header=messages.header(stamp, parent), child_frame_id=child, transform=placement)
