"""Matches each scan to the robot's own recent scans. That gives a second step, and tells whether it was carried.

It does not guess which surfaces move. When it follows a cart or a crowd, the map sides with the wheels.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.kidnap_detector import OVERLAP, KidnapDetector
from mcl_localizer.core.odometry.local_map import LocalMap, Match
from mcl_localizer.core.sensors.laser.surfels import inlier_weight
from mcl_localizer.core.sensors.reading import SPACING, STILL, Step
from mcl_localizer.kernels.jit import kernel

_NEW_VIEW = 0.6  # A scan that has less than this share of inliers is a key scan too.
_DRIFT = 0.02, 0.007  # Metres and radians of error that matching adds up to over a metre or radian.
_MARGIN = 2.0, 0.1  # Inliers more that another start needs to overrule the guess, or this share of the scan if more.
_MISMATCH = 0.7  # Metres and radians of error in a step at which none of the usual surfaces matched.
_CARRIED = 0.3  # The probability at which the local map is of no more use.
_LASTS = 0.8  # The share of the recent slip that is expected again, if many surfels showed it.
_WIDE = gaussian.isotropic(0.045, 0.045)  # How far off those starts may be.
_TURNS = np.array([(0.0, 0.0, yaw) for yaw in (-0.15, 0.15, -0.3, 0.3)])  # Further starts,
_ASKEW = 0.7  # for a guess that finds less than this share of the usual inliers.
_SPEEDS = np.array([(x, 0.0, 0.0) for x in (-0.3, 0.3, 0.6, 0.9, 1.2)])  # Starts for a robot whose speed is unknown.


class ScanOdometry:
    def __init__(self) -> None:
        self._map, self._pose = LocalMap(), STILL.move
        self._coasted = 0.0  # Metres, or radians, since the last scan.
        self._last, self._slip = STILL.move, np.zeros(3)  # The latter is how recent steps have differed from the guess.
        self._continuities: dict[Hashable, KidnapDetector] = {}
        self._keys: dict[Hashable, Array] = {}  # The pose at each laser's last key scan.

    def coast(self, move: Array) -> None:
        """Take a step for which there is no scan."""
        self._pose = gaussian.compose(self._pose, move)
        self._coasted += gaussian.step_size(move)
        if self._coasted > OVERLAP:
            self._forget()

    def _forget(self) -> None:
        self._map.clear()
        self._keys.clear()

    def match(
        self, surfels: Array, source: Hashable, guess: Step, wheels: Step | None = None
    ) -> tuple[Step, float, float]:
        """Return the step, the probability of a carry instead, and the inliers."""
        if (usual := self._continuities.get(source)) is None:
            usual = self._continuities[source] = KidnapDetector()
        count = surfels.shape[1] or 1
        match = self._best_match(surfels, guess, wheels, usual.inlier_ratio * count)
        ratio, pose = match.inliers / count, gaussian.compose(self._pose, match.move)
        missing = _MISMATCH * max(0.9 * usual.inlier_ratio - ratio, 0.0) * inlier_weight(count)
        _account(match.move, match.noise, guess.move, missing, self._slip)
        step, carried = Step(match.move, match.noise), usual.carried(pose, ratio, match.details, count)
        if carried > _CARRIED:
            self._forget()
            step, pose, self._slip = guess, gaussian.compose(self._pose, guess.move), np.zeros(3)
        self._last, self._pose, self._coasted = step.move, pose, 0.0
        key = self._keys.get(source)
        if key is None or ratio < _NEW_VIEW or gaussian.pose_distance(key, pose) > SPACING:
            self._keys[source] = pose
            self._map.add(surfels, pose)
        return step, carried, match.inliers

    def _best_match(self, surfels: Array, guess: Step, wheels: Step | None, usual: float) -> Match:
        """Match from the guess and, if that finds fewer inliers than `usual`, from the ways in which wheels fail."""
        move, noise, count = guess.move, guess.noise, surfels.shape[1]
        lasts = _LASTS * inlier_weight(count) if guess is wheels else 0.0  # Any other guess is the last step already.
        best = self._map.match(surfels, self._pose, move, noise, self._slip, lasts)
        to_beat = max(best.inliers + _MARGIN[0], best.inliers + _MARGIN[1] * count, _NEW_VIEW * usual)
        any_speed = noise[0, 0] + (3 * self._slip[0]) ** 2 > SPACING**2
        if to_beat > (usual := count if any_speed else usual):
            return best
        claimed = () if wheels is None else (wheels.move, wheels.move * (-1, -1, 1))  # Some encoders have no sign.
        speeds = move + _SPEEDS if any_speed else ()
        turns = move + _TURNS if best.inliers < _ASKEW * usual else ()
        for start in (*claimed, *speeds, STILL.move, self._last, *turns):
            if to_beat <= usual and gaussian.pose_distance(start, move) ** 2 > _WIDE[0, 0] / 4:
                match = self._map.match(surfels, self._pose, start, noise + _WIDE, self._slip)
                if match.inliers > to_beat:
                    best, to_beat = match, match.inliers
        return best


@kernel
def _account(move: Array, noise: Array, guess: Array, missing: float, slip: Array) -> None:
    """Add the errors of matching to a step's noise, and the step to the average slip."""
    size = gaussian.step_size(move)
    for i in range(3):
        noise[i, i] += _DRIFT[i // 2] ** 2 * size + missing**2
        slip[i] += 0.2 * (move[i] - guess[i] - slip[i])
