"""A sensor's 3D pose during a sweep: its mount, which may move, on a base that may roll and pitch.

Poses are in the levelled base frame, which has the base's origin and yaw, and no roll or pitch.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.slicing import deskew
from mcl_localizer.messages import rigid
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.pipeline.adapters.ground import FloorLeveller
from mcl_localizer.pipeline.adapters.timing import Timing
from mcl_localizer.pipeline.tf.frames import Frames
from mcl_localizer.pipeline.tf.transforms import TransformUnavailable

# Chosen. A sensor counts as stationary if its translation (m) plus half its rotation (rad) is below this.
_STATIONARY_TOLERANCE = 0.002


class SweepAttitude(NamedTuple):
    pose: Transform  # At the middle of the sweep.
    # Three 3 x 4 matrices: the coefficients of the sensor's pose as a quadratic in the fraction of the sweep, with the
    # translation relative to `pose`. None if the sensor is stationary on the levelled base.
    motion: Array | None = None

    def levelled(self, points: Array, fractions: Array) -> Array:
        """Rotate sensor-frame points (float32 rows x, y, z), measured at these sweep fractions, into level axes."""
        if self.motion is None:
            return rigid.matrix(self.pose.rotation) @ points
        deskew(points, fractions, self.motion, 0.0, 1.0)
        return points


def base_tilt(frames: Frames, leveller: FloorLeveller, stamp: int) -> Transform:
    """Return the base's roll and pitch relative to the floor, or the identity if levelling is off."""
    return leveller.tilt(frames.orientation(stamp)) if frames.levels else rigid.IDENTITY


def sweep_attitude(
    frames: Frames, leveller: FloorLeveller, frame: str | None, mount: Transform, stamp: int, timing: Timing
) -> SweepAttitude:
    """`mount` is the sensor's pose in the base at the stamp. It is held constant if `frame` is None."""
    at_stamp = rigid.compose(base_tilt(frames, leveller, stamp), mount)
    if not any(timing) or (at_stamp is mount and not (frame and frames.moves(frame))):
        return SweepAttitude(at_stamp)

    def pose(seconds: float) -> Transform:
        then = stamp + round(seconds * 1e9)
        return rigid.compose(
            base_tilt(frames, leveller, then), frames.mount(frame, then) if frame and seconds else mount
        )

    shift, sweep = 0.0, timing.last - timing.first
    for _ in range(3):  # The odometry and the mount may each need a shift into their buffered history.
        try:
            poses = [pose(seconds - shift) for seconds in (timing.first, timing.middle, timing.last)]
        except TransformUnavailable as error:
            # TF seldom covers the end of the sweep yet, so extrapolate from earlier transforms.
            shift += error.gap / 1e9 + math.copysign(1e-6, error.gap)
        else:
            break
    else:
        return SweepAttitude(at_stamp)
    if abs(sweep) < 1e-4 or abs(shift) > 1.1 * abs(sweep) or all(_is_close(poses[1], other) for other in poses[::2]):
        return SweepAttitude(poses[1])
    a, b, c = (fraction - shift / sweep for fraction in (0.0, 0.5, 1.0))
    # Coefficients of the Lagrange basis polynomials through these three sweep fractions.
    terms = (2 * b * c, -4 * a * c, 2 * a * b), (-2 * (b + c), 4 * (a + c), -2 * (a + b)), (2, -4, 2)
    motion = np.dot(terms, [rigid.affine(pose) for pose in poses]).reshape(3, 3, 4)
    motion[0, :, 3] -= poses[1].translation
    return SweepAttitude(poses[1], motion.astype(np.float32))


def _is_close(first: Transform, second: Transform) -> bool:
    return (
        math.dist(first.translation, second.translation) + math.dist(first.rotation, second.rotation)
        < _STATIONARY_TOLERANCE
    )
