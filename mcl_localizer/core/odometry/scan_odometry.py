"""Matches each scan to the robot's own recent scans. That gives a second step, and tells whether it was carried.

It does not guess which surfaces move. When it follows a cart or a crowd, the map sides with the wheels.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.continuity import OVERLAP, Continuity
from mcl_localizer.core.odometry.local_map import LocalMap, Match
from mcl_localizer.core.reading import SPACING, STILL, Step
from mcl_localizer.core.sensors.laser.surfels import authority

_NEW_VIEW = 0.6  # A scan that has less than this share of inliers is a key scan too.
_DRIFT = gaussian.isotropic(0.02, 0.007)  # The error that matching adds up to over a metre or radian.
_MARGIN = 2.0, 0.1  # Inliers more that another start needs to overrule the guess, or this share of the scan if more.
_MISMATCH = 0.7  # Metres and radians of error in a step at which none of the usual surfaces matched.
_CARRIED = 0.3  # The probability at which the local map is of no more use.
_WIDE = gaussian.isotropic(0.045, 0.045)  # How far off those starts may be.
_TURNS = np.array([(0.0, 0.0, yaw) for yaw in (-0.15, 0.15, -0.3, 0.3)])  # Further starts,
_ASKEW = 0.7  # for a guess that finds less than this share of the usual inliers.
_SPEEDS = np.array([(x, 0.0, 0.0) for x in (-0.3, 0.3, 0.6, 0.9, 1.2)])  # Starts for a robot whose speed is unknown.


class ScanOdometry:
    def __init__(self) -> None:
        self._map, self._pose = LocalMap(), STILL.move
        self._coasted = 0.0  # Metres, or radians, since the last scan.
        self._last = self._slip = STILL.move  # The latter is by how much recent steps have differed from the guess.
        self._continuities: dict[Hashable, Continuity] = {}
        self._keys: dict[Hashable, Array] = {}  # The pose at each laser's last key scan.

    def coast(self, move: Array) -> None:
        """Take a step for which there is no scan."""
        self._pose = gaussian.compose(self._pose, move)
        self._coasted += gaussian.size(move)
        if self._coasted > OVERLAP:
            self._forget()

    def _forget(self) -> None:
        self._map.clear()
        self._keys.clear()

    def match(
        self, surfels: Array, source: Hashable, guess: Step, others: Sequence[Array] = ()
    ) -> tuple[Step, float, float]:
        """Return the step, the probability of a carry instead, and the inliers. `others` are further starts."""
        if (usual := self._continuities.get(source)) is None:
            usual = self._continuities[source] = Continuity()
        count = max(surfels.shape[1], 1)
        match = self._best_match(surfels, guess, others, usual.inlier_ratio * count)
        missing = _MISMATCH * max(0.9 * usual.inlier_ratio - match.inliers / count, 0.0) * authority(count)
        carried = usual.carried(gaussian.compose(self._pose, match.move), match.inliers / count, match.details, count)
        if carried > _CARRIED:
            self._forget()
            step = guess
        else:
            step = Step(match.move, match.noise + _DRIFT * gaussian.size(match.move) + missing**2 * np.eye(3))
        self._last, self._slip = step.move, self._slip + 0.2 * (step.move - guess.move - self._slip)
        self._pose, self._coasted = gaussian.compose(self._pose, step.move), 0.0
        key = self._keys.get(source)
        if key is None or match.inliers < _NEW_VIEW * count or gaussian.gap(key, self._pose) > SPACING:
            self._keys[source] = self._pose
            self._map.add(surfels, self._pose)
        return step, carried, match.inliers

    def _best_match(self, surfels: Array, guess: Step, others: Sequence[Array], usual: float) -> Match:
        """Match from the guess and, if that finds fewer inliers than `usual`, from the ways in which wheels fail."""
        noise = guess.noise + np.diag(9 * self._slip**2)  # A slip lasts, so it adds up faster than noise.
        best = self._map.match(surfels, self._pose, guess.move, noise)
        to_beat = max(best.inliers + max(_MARGIN[0], _MARGIN[1] * surfels.shape[1]), _NEW_VIEW * usual)
        if noise[0, 0] > SPACING**2:
            others, usual = (*others, *(guess.move + _SPEEDS)), surfels.shape[1]
        turns = guess.move + _TURNS if best.inliers < _ASKEW * usual else ()
        for start in (*others, STILL.move, self._last, *turns):
            if to_beat > usual:
                break
            if gaussian.gap(start, guess.move) ** 2 > _WIDE[0, 0] / 4:
                match = self._map.match(surfels, self._pose, start, noise + _WIDE)
                if match.inliers > to_beat:
                    best, to_beat = match, match.inliers
        return best
