"""Matches each scan to a local map of recent key scans. That gives a step, and the probability of a kidnapping.

It does not classify surfaces as moving. When it follows a cart or a crowd, the track selector prefers the wheels.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base.thresholds import DISCONTINUITY_PROBABILITY, KEY_SCAN_DISTANCE
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.kidnap_detector import MAX_OVERLAP_DISTANCE, KidnapDetector
from mcl_localizer.core.odometry.local_map import LocalMap, Match
from mcl_localizer.core.odometry.step import ZERO_STEP, Step
from mcl_localizer.core.odometry.wheels import is_zero
from mcl_localizer.core.sensors.laser.surfels import inlier_weight
from mcl_localizer.kernels.jit import kernel

_KEY_SCAN_INLIER_RATIO = 0.6  # A scan with a lower one shows new surface, and becomes a key scan. Chosen.
_DRIFT_SIGMAS = 0.02, 0.007  # Metres and radians of matching error after one metre or radian. Chosen.
_MISMATCH_SIGMA = 0.7  # Metres and radians of error in a step at which none of the usual inliers matched. Chosen.
_USUAL_SHARE = 0.9  # Of the usual inliers, from which on a match is as good as ever. Chosen.
_MIN_DETAILS = 10.0  # Inliers off straight walls, by which a view is recognized. Chosen.
_RESET_PROBABILITY = 0.3  # Of a kidnapping, at which the local map is cleared. Chosen.
_INNOVATION_PERSISTENCE = 0.8  # The share of the mean innovation that is expected again. Chosen.
_MIN_MOTION_SCORE = 2.0  # Inliers that a step must gain, against wheels that stand still. Chosen.
_MIN_OVERRULING_SCORE = 2.6  # The same, to count them as missing. Measured: people give a depth camera up to 2.4.
_EXTRAPOLATION_ERROR = 0.25  # The deviation of a move at constant velocity, as a share of it. Chosen.
_MAX_PRIOR_SHARE = 0.5  # In a match that confirms such a move: the scan must outweigh the guess. Chosen.
_SUDDEN_TURN = 0.08  # Radians in one step, beyond three deviations of the guess. Chosen.

# Restarts of the matcher, from other guesses.
_RESTART_MARGIN_INLIERS = 2.0  # By which a restart must beat the first match. Chosen.
_RESTART_MARGIN_SHARE = 0.1  # The same as a share of the scan, if that is more. Chosen.
_RESTART_SIGMA = 0.045  # Metres and radians of error in a restart's guess. Chosen.
_RESTART_NOISE = gaussian.isotropic(_RESTART_SIGMA, _RESTART_SIGMA)
_POOR_MATCH_SHARE = 0.7  # Of the usual inliers. Below it, other headings are tried. Chosen.
_TURN_OFFSETS = np.array([(0.0, 0.0, yaw) for yaw in (-0.15, 0.15, -0.3, 0.3)])  # Radians. Chosen.
_SPEED_OFFSETS = np.array([(x, 0.0, 0.0) for x in (-0.3, 0.3, 0.6, 0.9, 1.2)])  # Metres, at unknown speed. Chosen.


class ScanStep(NamedTuple):
    step: Step
    kidnap_probability: float = 0.0
    inliers: float = 0.0
    inlier_ratio: float | None = None  # None if no scan was used.


class ScanOdometry:
    def __init__(self) -> None:
        self._map = LocalMap()
        self._pose = ZERO_STEP.move
        self._last_scan_pose = self._pose
        self._last_move = ZERO_STEP.move
        self._mean_innovation = np.zeros(3)  # Matched move less guessed move, averaged over about five scans.
        self._detectors: dict[Hashable, KidnapDetector] = {}
        self._key_poses: dict[Hashable, Array] = {}  # The pose at each laser's last key scan.

    def advance(self, step: Step) -> ScanStep:
        """Take a step for which there is no scan."""
        self._pose = gaussian.compose(self._pose, step.move)
        return ScanStep(step)

    def _clear_map(self) -> None:
        self._map.clear()
        self._key_poses.clear()

    def match(
        self, surfels: Array, source: Hashable, guess: Step, wheels: Step | None = None, guess_is_wheels: bool = False
    ) -> ScanStep:
        """`wheels` is the step that wheel odometry reported, even if it was rejected as the guess."""
        if (detector := self._detectors.get(source)) is None:
            detector = self._detectors[source] = KidnapDetector()
        guessed_pose, count = gaussian.compose(self._pose, guess.move), surfels.shape[1] or 1
        is_far = gaussian.pose_distance(self._last_scan_pose, guessed_pose) > MAX_OVERLAP_DISTANCE
        if is_far and wheels is not None and not self._shows_last_view(surfels, detector.inlier_ratio * count):
            self._clear_map()
        # A constant-velocity guess already contains the last innovation.
        persistence = _INNOVATION_PERSISTENCE * inlier_weight(count) if guess_is_wheels else 0.0
        match = self._map.match(surfels, self._pose, guess.move, guess.noise, self._mean_innovation, persistence)
        wheels_stand = guess_is_wheels and is_zero(guess.move)
        if wheels_stand and match.score < match.guess_score + _MIN_MOTION_SCORE:
            match.move[:] = 0  # A zero-velocity update: the scan gives no reason to doubt wheels that stand still.
        # Against wheels that were overruled, the usual inliers prove nothing: the last matches may have been false too.
        usual_ratio = detector.inlier_ratio if guess_is_wheels or wheels is None else 1.0
        match = self._restart(match, surfels, guess, wheels, usual_ratio * count)
        ratio, pose = match.inliers / count, gaussian.compose(self._pose, match.move)
        kidnap_probability = detector.probability(pose, ratio, match.details, count)
        # One scan that does not match is likelier corrupt than the first after a kidnapping. The next one decides.
        # The same holds for a sudden turn that the wheels lack, which may be a scan whose beams are shifted.
        has_turned = guess_is_wheels and self._is_sudden_turn(match.move, guess)
        suspect = has_turned or kidnap_probability > DISCONTINUITY_PROBABILITY
        if suspect and guess_is_wheels and not detector.last_was_outlier:
            detector.last_was_outlier = True
            return self.advance(guess)
        detector.last_was_outlier = suspect
        mismatch = _MISMATCH_SIGMA * max(_USUAL_SHARE * detector.inlier_ratio - ratio, 0.0) * inlier_weight(count)
        _add_matching_error(match.move, match.noise, guess.move, mismatch, self._mean_innovation)
        detector.update(pose, ratio)
        step = Step(match.move, match.noise)
        if kidnap_probability > _RESET_PROBABILITY:
            self._clear_map()
            self._mean_innovation = np.zeros(3)
            step, pose = guess, guessed_pose
        self._last_move = step.move
        self._pose = self._last_scan_pose = pose
        key = self._key_poses.get(source)
        if key is None or ratio < _KEY_SCAN_INLIER_RATIO or gaussian.pose_distance(key, pose) > KEY_SCAN_DISTANCE:
            self._key_poses[source] = pose
            self._map.add(surfels, pose)
        return ScanStep(step, kidnap_probability, match.inliers, ratio)

    def step_if_confirmed(self, surfels: Array, move: Array) -> Step | None:
        """Return an extrapolated move as a guess, if the scan matches near it, and clearly better than without it."""
        sigma = _EXTRAPOLATION_ERROR * gaussian.step_size(move)
        guess = Step(move, gaussian.isotropic(sigma, _RESTART_SIGMA))
        moved = self._map.match(surfels, self._pose, *guess)
        usual_inliers = max((it.inlier_ratio for it in self._detectors.values()), default=1.0) * surfels.shape[1]
        if gaussian.pose_distance(moved.move, move) >= 2 * sigma or moved.inliers < _POOR_MATCH_SHARE * usual_inliers:
            return None
        if moved.prior_share > _MAX_PRIOR_SHARE:
            return None  # Along a bare corridor, the scores differ only by noise.
        still = self._map.match(surfels, self._pose, *ZERO_STEP)
        # A match from no move may find this one too. If it finds another, such as a turn alone, that is the rival.
        rival_score = still.guess_score if gaussian.pose_distance(still.move, move) < 2 * sigma else still.score
        return guess if moved.score > rival_score + _MIN_OVERRULING_SCORE else None

    def _is_sudden_turn(self, move: Array, guess: Step) -> bool:
        """Say whether a match turns away from a guess that goes on as before. Any other guess may be a jump."""
        turn = abs(move.item(2) - guess.move.item(2))
        is_large = turn > _SUDDEN_TURN + 3 * math.sqrt(guess.noise.item(2, 2))
        return is_large and gaussian.pose_distance(guess.move, self._last_move) < turn / 2

    def _shows_last_view(self, surfels: Array, usual_inliers: float) -> bool:
        """Say whether the scan is from where the last one was. Plain walls look alike, so they prove nothing."""
        match = self._map.match(surfels, self._last_scan_pose, self._last_move, _RESTART_NOISE, self._mean_innovation)
        return match.inliers > _USUAL_SHARE * usual_inliers and match.details > _MIN_DETAILS

    def _restart(self, best: Match, surfels: Array, guess: Step, wheels: Step | None, usual_inliers: float) -> Match:
        """If a match has clearly fewer inliers than usual, try the guesses that suit common odometry faults."""
        move, noise, count = guess.move, guess.noise, surfels.shape[1]
        margin = max(_RESTART_MARGIN_INLIERS, _RESTART_MARGIN_SHARE * count)
        to_beat = max(best.inliers + margin, _KEY_SCAN_INLIER_RATIO * usual_inliers)
        speed_unknown = noise.item(0) + (3 * self._mean_innovation.item(0)) ** 2 > KEY_SCAN_DISTANCE**2
        # A robot that stands still should match whole. Else a false first match would become the usual one.
        attainable = count if speed_unknown or (not usual_inliers and is_zero(move)) else usual_inliers
        if to_beat > attainable:
            return best
        reported = () if wheels is None else (wheels.move, wheels.move * (-1, -1, 1))  # Some encoders are unsigned.
        speeds = move + _SPEED_OFFSETS if speed_unknown else ()
        turns = move + _TURN_OFFSETS if best.inliers < _POOR_MATCH_SHARE * attainable else ()
        for start in (*reported, *speeds, ZERO_STEP.move, self._last_move, *turns):
            if to_beat <= attainable and gaussian.pose_distance(start, move) > _RESTART_SIGMA / 2:
                match = self._map.match(surfels, self._pose, start, noise + _RESTART_NOISE, self._mean_innovation)
                if match.inliers > to_beat:
                    best, to_beat = match, match.inliers
        return best


@kernel
def _add_matching_error(move: Array, noise: Array, guess: Array, mismatch: float, mean_innovation: Array) -> None:
    """Add drift and the deviation `mismatch` to a step's noise, and the step to the mean innovation."""
    size = gaussian.step_size(move)
    for i in range(3):
        noise[i, i] += _DRIFT_SIGMAS[i // 2] ** 2 * size + mismatch**2
        mean_innovation[i] += 0.2 * (move[i] - guess[i] - mean_innovation[i])
