"""Scores how well a segment of the drive would fit the map under other laser mounts.

One scan can show that the laser is upside down. A yaw error shows only in motion, since in a single scan it cannot be
told from the robot's heading.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan

CANDIDATES = 16  # Chosen: the best poses of the global search that are tracked.
_PRIOR_COVARIANCE = gaussian.isotropic(0.1, 0.06)  # Chosen: standard deviations in m and rad, for each scan match.
_CORRECTION_SCALE = 0.3  # Chosen: a scan matching correction of this size (m plus rad) discounts the step's fit by 1/e.


class MountVariant(NamedTuple):
    """A hypothesis about how the true mount and map differ from the configured ones."""

    flipped: bool  # The laser is upside down.
    turn: float  # Radians added to its yaw.
    mirrored: bool = False  # The map is mirrored, which is equivalent to mirroring scans and odometry.


class VariantScore(NamedTuple):
    """The result of one variant's best candidate pose."""

    score: float  # The mean fit, discounted where scan matching disagreed with the odometry.
    fit: float  # The best mean fit, without that discount.
    course_error: float  # Radians by which the path's direction of travel differs from the odometry's.


class PosedScan(NamedTuple):
    odometry: Array  # The base's (x, y, yaw) in the odometry frame.
    scan: Scan


AS_GIVEN = MountVariant(False, 0.0)
_YAW_OFFSETS_RAD = [se2.wrap(eighth * math.pi / 4) for eighth in (0, 4, 2, 6, 1, 3, 5, 7)]
# Simplest first, which breaks ties.
VARIANTS = [
    MountVariant(flipped, turn, mirrored)
    for mirrored in (False, True)
    for turn in _YAW_OFFSETS_RAD
    for flipped in (False, True)
]


def score_variants(
    model: LaserModel, segment: Sequence[PosedScan], yaw: float
) -> dict[MountVariant, VariantScore] | None:
    """Search the map for the first scan, and track the best poses through the rest. `yaw` is the configured one."""
    rng = np.random.default_rng(0)  # A separate generator, so that diagnostics leave the filter's draws unchanged.
    if not (segment := [posed for posed in segment if model.pins(posed.scan)]):  # In a crowd, a laser may be covered.
        return None
    first = segment[0].scan
    candidates = {flip: model.search(_remounted(first, yaw, flip, 0.0), rng) for flip in (False, True)}
    steps = np.array(
        [se2.between(a.odometry, b.odometry) for a, b in zip([segment[0], *segment[:-1]], segment, strict=True)]
    )
    scores_by_variant = {}
    for variant in VARIANTS:
        # A mirror image of the whole robot has its laser the other way up, and at the opposite yaw.
        flipped = variant.flipped != variant.mirrored
        turn = -2 * yaw - variant.turn if variant.mirrored else variant.turn
        poses = candidates[flipped]
        if poses is None or not len(poses):
            return None
        about_laser = se2.compose((*first.origin, -turn), (-first.origin[0], -first.origin[1], 0.0))
        scores_by_variant[variant], _ = track_candidates(
            model,
            se2.compose(poses[:CANDIDATES], about_laser),
            steps * (1, -1, -1) if variant.mirrored else steps,
            [_remounted(posed.scan, yaw, flipped, turn) for posed in segment],
        )
    return scores_by_variant


def _remounted(scan: Scan, yaw: float, flipped: bool, turn: float) -> Scan:
    ends = (scan.points - scan.origin) @ (1, 1j) * np.exp(-1j * yaw)
    ends = (ends.conj() if flipped else ends) * np.exp(1j * (yaw + turn))
    return Scan(np.column_stack([ends.real, ends.imag]) + scan.origin, scan.origin, scan.max_range)


def track_candidates(model: LaserModel, poses: Array, steps: Array, scans: list[Scan]) -> tuple[VariantScore, Array]:
    """Follow each pose through the odometry's steps, matching a scan after each. Return the best's score and path."""
    priors = np.broadcast_to(_PRIOR_COVARIANCE, (len(poses), 3, 3))
    scores = np.zeros(len(poses))
    fits = np.zeros(len(poses))
    travel = np.zeros(len(poses), complex)
    path = []
    for step, scan in zip(steps, scans, strict=True):
        predicted = se2.compose(poses, step)
        # Rounding in `_remounted` can leave a scan just too short-ranged to align.
        if (aligned := model.align(predicted, priors, scan)) is None:
            path.append(poses := predicted)
            continue
        metres, radians = se2.separation(predicted, aligned.poses)
        fit = np.maximum(aligned.fit, 0)
        scores = scores + fit * np.exp(-(((metres + radians) / _CORRECTION_SCALE) ** 2))
        fits = fits + fit
        travel += se2.between(poses, aligned.poses) @ (1, 1j, 0) * complex(step[0], -step[1])
        path.append(poses := aligned.poses)
    best = int(np.argmax(scores))
    score = VariantScore(
        float(scores[best]) / len(scans), float(fits.max()) / len(scans), float(np.angle(travel[best]))
    )
    return score, np.array(path)[:, best]
