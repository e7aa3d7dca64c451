"""How a sensor is held during a sweep: its mount, which may move, on a base that may roll and pitch.

Poses are in the levelled base frame. That has the base's origin and heading, and stands upright.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.slicing import steady
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.pipeline.adapters.ground import Ground
from mcl_localizer.pipeline.adapters.timing import Timing
from mcl_localizer.pipeline.tf.frames import Frames
from mcl_localizer.pipeline.tf.transforms import Unavailable

_STILL = 0.002  # Metres, or radians of half the turn, that a sensor may move in a sweep and be taken as still.


class Attitude(NamedTuple):
    pose: Transform  # In the middle of the sweep.
    motion: Array | None = None  # As `steady` takes it, to offsets from that pose's place. None if it is still.

    def levelled(self, points: Array, shares: Array) -> Array:
        """Return float32 rows of x, y and z, measured at these shares of the sweep, as level offsets from `pose`."""
        if self.motion is None:
            return rigid.matrix(self.pose.rotation) @ points
        steady(points, shares, self.motion, 0.0, 1.0)
        return points


def tilt_of(frames: Frames, ground: Ground, stamp: int) -> Transform:
    return ground.tilt(frames.orientation(stamp)) if frames.levels else rigid.IDENTITY


def attitude_of(
    frames: Frames, ground: Ground, frame: str | None, mount: Transform, stamp: int, timing: Timing
) -> Attitude:
    """`mount` is that of the stamp. It holds throughout if there is no `frame` to look up."""
    at_stamp = rigid.compose(tilt_of(frames, ground, stamp), mount)
    if not any(timing) or (at_stamp is mount and not (frame and frames.moves(frame))):
        return Attitude(at_stamp)

    def pose(seconds: float) -> Transform:
        then = stamp + round(seconds * 1e9)
        return rigid.compose(tilt_of(frames, ground, then), frames.mount(frame, then) if frame and seconds else mount)

    shift, sweep = 0.0, timing.last - timing.first
    for _ in range(3):  # Odometry and mount may each fall short.
        try:
            poses = [pose(seconds - shift) for seconds in (timing.first, timing.middle, timing.last)]
        except Unavailable as error:
            # Transforms seldom reach the end of a sweep yet, so the curve is drawn through earlier ones.
            shift += error.gap / 1e9 + math.copysign(1e-6, error.gap)
        else:
            break
    else:
        return Attitude(at_stamp)
    if abs(sweep) < 1e-4 or abs(shift) > 1.1 * abs(sweep) or all(_is_like(poses[1], other) for other in poses[::2]):
        return Attitude(poses[1])
    a, b, c = (share - shift / sweep for share in (0.0, 0.5, 1.0))
    # The terms of Lagrange's polynomials through those three shares.
    terms = (2 * b * c, -4 * a * c, 2 * a * b), (-2 * (b + c), 4 * (a + c), -2 * (a + b)), (2, -4, 2)
    motion = np.dot(terms, [rigid.affine(pose) for pose in poses]).reshape(3, 3, 4)
    motion[0, :, 3] -= poses[1].translation
    return Attitude(poses[1], motion.astype(np.float32))


def _is_like(first: Transform, second: Transform) -> bool:
    return math.dist(first.translation, second.translation) + math.dist(first.rotation, second.rotation) < _STILL
