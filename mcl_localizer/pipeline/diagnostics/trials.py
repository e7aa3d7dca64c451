"""Would a stretch of the drive fit the map better if the laser were mounted otherwise?

One scan can show that the laser is upside down. Only motion can show that it is turned, since the robot could be too.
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

_CANDIDATES = 16
_PRIOR = gaussian.isotropic(0.1, 0.06)
_SURPRISE = 0.3  # Metres plus radians between odometry and map, in one step, at which the fit counts about a third.


class Variant(NamedTuple):
    """How the truth may differ from what was given."""

    flipped: bool  # The laser is upside down.
    turn: float  # Radians added to its yaw.
    mirrored: bool = False  # The map is a mirror image, which is as if scans and odometry both were.


class Outcome(NamedTuple):
    """How the best place on the map did."""

    score: float  # The fit, discounted where the odometry led elsewhere.
    fit: float
    veer: float  # Radians by which the path's direction of travel differs from the odometry's.


class BlockedLaserDetector(NamedTuple):
    odometry: Array
    scan: Scan


AS_GIVEN = Variant(False, 0.0)
_TURNS = [se2.wrap(eighth * math.pi / 4) for eighth in (0, 4, 2, 6, 1, 3, 5, 7)]
# The plainest come first.
VARIANTS = [
    Variant(flipped, turn, mirrored) for mirrored in (False, True) for turn in _TURNS for flipped in (False, True)
]


def run_trial(model: LaserModel, sights: Sequence[BlockedLaserDetector], yaw: float) -> dict[Variant, Outcome] | None:
    """Search the map for the first sight, and follow the best places through the rest. `yaw` is the given mount's."""
    rng = np.random.default_rng(0)  # Never the filter's.
    if not (sights := [sight for sight in sights if model.pins(sight.scan)]):  # In a crowd, a laser may be covered.
        return None
    first = sights[0].scan
    places = {flip: model.search(_remounted(first, yaw, flip, 0.0), rng) for flip in (False, True)}
    steps = np.array(
        [se2.between(a.odometry, b.odometry) for a, b in zip([sights[0], *sights[:-1]], sights, strict=True)]
    )
    outcomes = {}
    for variant in VARIANTS:
        # A mirror image of the whole robot has its laser the other way up, and at the opposite yaw.
        flipped = variant.flipped != variant.mirrored
        turn = -2 * yaw - variant.turn if variant.mirrored else variant.turn
        poses = places[flipped]
        if poses is None or not len(poses):
            return None
        about_laser = se2.compose((*first.origin, -turn), (-first.origin[0], -first.origin[1], 0.0))
        outcomes[variant] = _follow(
            model,
            se2.compose(poses[:_CANDIDATES], about_laser),
            steps * (1, -1, -1) if variant.mirrored else steps,
            [_remounted(sight.scan, yaw, flipped, turn) for sight in sights],
        )
    return outcomes


def _remounted(scan: Scan, yaw: float, flipped: bool, turn: float) -> Scan:
    ends = (scan.points - scan.origin) @ (1, 1j) * np.exp(-1j * yaw)
    ends = (ends.conj() if flipped else ends) * np.exp(1j * (yaw + turn))
    return Scan(np.column_stack([ends.real, ends.imag]) + scan.origin, scan.origin, scan.max_range)


def _follow(model: LaserModel, poses: Array, steps: Array, scans: list[Scan]) -> Outcome:
    priors = np.broadcast_to(_PRIOR, (len(poses), 3, 3))
    scores, fits, travel = np.zeros(len(poses)), np.zeros(len(poses)), np.zeros(len(poses), complex)
    for step, scan in zip(steps, scans, strict=True):
        predicted = se2.compose(poses, step)
        if (aligned := model.align(predicted, priors, scan)) is None:  # Remounting has rounded its reach down.
            poses = predicted
            continue
        metres, radians = se2.separation(predicted, aligned.poses)
        fit = np.maximum(aligned.fit, 0)
        scores, fits = scores + fit * np.exp(-(((metres + radians) / _SURPRISE) ** 2)), fits + fit
        travel += se2.between(poses, aligned.poses) @ (1, 1j, 0) * complex(step[0], -step[1])
        poses = aligned.poses
    best = int(np.argmax(scores))
    return Outcome(float(scores[best]) / len(scans), float(fits.max()) / len(scans), float(np.angle(travel[best])))
