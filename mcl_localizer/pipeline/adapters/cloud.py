"""Converts a PointCloud2 to a `Scan`, so that the filter treats a 3D lidar or a depth camera as a planar laser."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.laser.slicing import deskew, nearest_surfaces
from mcl_localizer.messages import clouds, rigid
from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.attitude import SweepAttitude, base_tilt
from mcl_localizer.pipeline.adapters.base import MessageContext
from mcl_localizer.pipeline.adapters.laser import ScanAdapter
from mcl_localizer.pipeline.adapters.sweep import Sweep
from mcl_localizer.pipeline.adapters.timing import Timing
from mcl_localizer.pipeline.tf.frames import Frames

_DEFAULT_MAX_RANGE_M = 100.0  # Chosen: used if laser_max_range is not set.
_FINGERPRINT_BYTES = 4096  # Chosen: an even sample of a cloud, which its noise always changes.
_NO_TIMES = np.empty(0)
_NO_ROTATION = np.eye(3, dtype=np.float32)


class Cloud(NamedTuple):
    """A cloud's points, and their transform to the levelled base frame (the base without roll and pitch)."""

    points: Array  # Float32 rows of x, y and z, in metres from the sensor.
    rotation: Array  # From the points' axes to those of the levelled base frame.
    origin: rigid.Vector  # The sensor's position in the levelled base frame.
    timing: Timing = Timing(0.0, 0.0)
    times: Array | None = None  # Per-point times in the driver's own unit and epoch, if plausible.
    span: tuple[float, float] = (0.0, 1.0)  # The earliest and latest of `times`.
    registered: bool = False  # The cloud came in a world-fixed frame, so it is already de-skewed.


class CloudAdapter(ScanAdapter):
    noun = "cloud"

    def __init__(self) -> None:
        super().__init__()
        self.last_moment: MessageContext | None = (
            None  # Of the last call to `place`, for diagnostics. Its odometry is zero.
        )

    def place(self, frames: Frames, frame: str, stamp: int) -> Transform:
        """A cloud in a world-fixed frame does not name its sensor. Without laser_mount, assume it is at the base."""
        if frames.is_world_fixed(frame):
            frames.fixed_frame_in_base(frame, stamp)  # Raises `TransformUnavailable` until that transform has arrived.
            mount = self.mount(frames.parameters, frame) or rigid.IDENTITY
        else:
            mount = super().place(frames, frame, stamp)
        self.last_moment = MessageContext(stamp, np.zeros(3), mount, frames, frames.parameters)
        return mount

    def fingerprint(self, message: Any) -> int:
        data = np.frombuffer(message.data, np.uint8)
        return hash(data[:: len(data) // _FINGERPRINT_BYTES | 1].tobytes())

    def read(self, message: Any, moment: MessageContext) -> Scan:
        cloud = self.cloud(message, moment)
        frames = moment.frames
        if (
            frames.levels
            and self.leveller.is_sample_due()
            and any((orientation := frames.orientation(moment.stamp)).rotation[:2])
        ):
            self.leveller.add(cloud.points, cloud.rotation, orientation)
        sweep = slice_cloud(cloud, moment.parameters)
        return sweep.scan(None) if cloud.registered else self._scan(moment, cloud.timing, sweep.scan)

    def cloud(self, message: Any, moment: MessageContext) -> Cloud:
        frames, frame = moment.frames, frame_name(message.header.frame_id)
        if frames.is_world_fixed(frame):
            tilt = base_tilt(frames, self.leveller, moment.stamp)
            world = rigid.compose(tilt, frames.fixed_frame_in_base(frame, moment.stamp))
            sensor_pose = rigid.compose(tilt, moment.mount)
            points = clouds.coordinates(message, rigid.compose(rigid.invert(world), sensor_pose).translation)
            return Cloud(points, rigid.matrix(world.rotation), sensor_pose.translation, registered=True)
        points, times = clouds.coordinates(message), clouds.point_times(message)
        time_span = None if times is None else clouds.time_span_of(stamp_of(message), points, times)
        self.timing.declare(Timing(*time_span.seconds) if time_span else Timing(0.0, 0.0), None)
        timing = self._timing(moment.parameters)
        if times is None or time_span is None:
            timing = Timing.around(timing.middle, 0.0)
            return _rigid_cloud(points, self._attitude(message, moment, timing), timing)
        # A pure delay: keep the per-point times, and shift them.
        if moment.parameters.deskew and timing.first == timing.last:
            timing = Timing(*(timing.first + seconds for seconds in time_span.seconds))
        attitude = self._attitude(message, moment, timing)
        if attitude.motion is None:
            return _rigid_cloud(points, attitude, timing)._replace(times=times, span=time_span.times)
        deskew(points, times, attitude.motion, *time_span.times)
        return Cloud(points, _NO_ROTATION, attitude.pose.translation, timing, times, time_span.times)


def _rigid_cloud(points: Array, attitude: SweepAttitude, timing: Timing) -> Cloud:
    return Cloud(points, rigid.matrix(attitude.pose.rotation), attitude.pose.translation, timing)


def slice_cloud(cloud: Cloud, parameters: Parameters) -> Sweep:
    """Return the nearest surface at each bearing within the height band. This overwrites the cloud's points."""
    x, y, height = cloud.origin
    first, last = cloud.span
    band = parameters.cloud_min_height - height, parameters.cloud_max_height - height
    max_range = parameters.laser_max_range if parameters.laser_max_range > 0 else _DEFAULT_MAX_RANGE_M
    # Some drivers put points with no return at the sensor's origin. The minimum range excludes those.
    limits = *band, max(parameters.laser_min_range, 0.0), max_range
    times = _NO_TIMES if cloud.times is None else cloud.times
    surfaces = nearest_surfaces(cloud.points, times, cloud.rotation.astype(np.float32), limits)
    fractions = (surfaces[:, 2] - first) / (last - first)
    fractions[~(np.abs(fractions - 0.5) < 1)] = 0.5  # An outlier in time must not extrapolate the de-skewing.
    return Sweep(surfaces[:, :2].copy().view(complex)[:, 0] + complex(x, y), fractions, (x, y), max_range)
