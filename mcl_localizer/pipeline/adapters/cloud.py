"""From a PointCloud2 to a `Scan`, so that a 3D lidar or a depth camera is a planar laser to the filter."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.laser.slicing import nearest_surfaces, steady
from mcl_localizer.messages import clouds, rigid
from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.attitude import Attitude, tilt_of
from mcl_localizer.pipeline.adapters.base import Moment
from mcl_localizer.pipeline.adapters.laser import ScanAdapter
from mcl_localizer.pipeline.adapters.sweep import Sweep
from mcl_localizer.pipeline.adapters.timing import Timing
from mcl_localizer.pipeline.tf.frames import Frames

_NO_LIMIT = 100.0  # Metres, if laser_max_range gives none.
_UNTIMED, _UNTURNED = np.empty(0), np.eye(3, dtype=np.float32)


class Cloud(NamedTuple):
    """A cloud's points, and how to level them."""

    points: Array  # Float32 rows of x, y and z, from the sensor.
    rotation: Array  # From those axes to the levelled base's.
    origin: rigid.Vector  # The sensor's place in the levelled base.
    timing: Timing = Timing(0.0, 0.0)
    times: Array | None = None  # In the driver's own count, if it is credible.
    span: tuple[float, float] = (0.0, 1.0)  # The first and last of those.
    registered: bool = False  # It came in a frame that stays behind, so the robot's motion is already taken out.


class CloudAdapter(ScanAdapter):
    noun = "cloud"

    def __init__(self) -> None:
        super().__init__()
        self.placed: Moment | None = None  # Of the last cloud that was placed, without the odometry.

    def place(self, frames: Frames, frame: str, stamp: int) -> Transform:
        """A registered cloud does not say where its sensor is. Without laser_mount, it is seen from the base."""
        if frames.is_off_robot(frame):
            frames.from_world(frame, stamp)  # Or else wait for it.
            mount = self.mount(frames.parameters) or rigid.IDENTITY
        else:
            mount = super().place(frames, frame, stamp)
        self.placed = Moment(stamp, np.zeros(3), mount, frames, frames.parameters)
        return mount

    def read(self, message: Any, moment: Moment) -> Scan:
        cloud = self.cloud(message, moment)
        frames = moment.frames
        if (
            frames.levels
            and self.ground.is_due()
            and any((orientation := frames.orientation(moment.stamp)).rotation[:2])
        ):
            self.ground.add(cloud.points, cloud.rotation, orientation)
        sweep = slice_of(cloud, moment.parameters)
        return sweep.scan(None) if cloud.registered else self._scan(moment, cloud.timing, sweep.scan)

    def cloud(self, message: Any, moment: Moment) -> Cloud:
        frames, frame = moment.frames, frame_name(message.header.frame_id)
        if frames.is_off_robot(frame):
            tilt = tilt_of(frames, self.ground, moment.stamp)
            world = rigid.compose(tilt, frames.from_world(frame, moment.stamp))
            eye = rigid.compose(tilt, moment.mount)
            points = clouds.coordinates(message, rigid.compose(rigid.invert(world), eye).translation)
            return Cloud(points, rigid.matrix(world.rotation), eye.translation, registered=True)
        points, times = clouds.coordinates(message), clouds.point_times(message)
        clock = None if times is None else clouds.clock_of(stamp_of(message), points, times)
        self.timing.declare(Timing(*clock.seconds) if clock else Timing(0.0, 0.0), None)
        timing = self._timing(moment.parameters)
        if times is None or clock is None:
            timing = Timing.around(timing.middle, 0.0)
            return _held(points, self._attitude(message, moment, timing), timing)
        if moment.parameters.deskew and timing.first == timing.last:  # A delay alone, and the points' times stand.
            timing = Timing(*(timing.first + seconds for seconds in clock.seconds))
        attitude = self._attitude(message, moment, timing)
        if attitude.motion is None:
            return _held(points, attitude, timing)._replace(times=times, span=clock.times)
        steady(points, times, attitude.motion, *clock.times)
        return Cloud(points, _UNTURNED, attitude.pose.translation, timing, times, clock.times)


def _held(points: Array, attitude: Attitude, timing: Timing) -> Cloud:
    return Cloud(points, rigid.matrix(attitude.pose.rotation), attitude.pose.translation, timing)


def slice_of(cloud: Cloud, parameters: Parameters) -> Sweep:
    """Return the nearest surfaces in the band of height. This uses up the cloud's points."""
    (x, y, height), (first, last) = cloud.origin, cloud.span
    band = parameters.cloud_min_height - height, parameters.cloud_max_height - height
    longest = parameters.laser_max_range if parameters.laser_max_range > 0 else _NO_LIMIT
    # Some drivers put a point with no echo at the sensor itself, which is never beyond the shortest distance.
    limits = *band, max(parameters.laser_min_range, 0.0), longest
    times = _UNTIMED if cloud.times is None else cloud.times
    surfaces = nearest_surfaces(cloud.points, times, cloud.rotation.astype(np.float32), limits)
    shares = (surfaces[:, 2] - first) / (last - first)
    shares[~(np.abs(shares - 0.5) < 1)] = 0.5  # A stray time must not fling its point away.
    return Sweep(surfaces[:, :2].copy().view(complex)[:, 0] + complex(x, y), shares, (x, y), longest)
