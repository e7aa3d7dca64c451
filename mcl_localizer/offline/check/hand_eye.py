"""Compares the motion between two scans with the odometry's, as in hand-eye calibration.

No map takes part, so a wrong or outdated one cannot put the blame on the robot. Each pair is matched from guesses in
all directions, so the odometry does not bias the result.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.local_map import LocalMap
from mcl_localizer.offline.check.samples import LaserSamples, ScanPair

_GUESS_COVARIANCE = gaussian.isotropic(0.15, 0.1)  # Chosen: standard deviations in m and rad.
_DIRECTIONS = np.exp(1j * np.arange(8) * math.pi / 4)  # Of the guesses for a straight pair, from the odometry's.
_TURN_FACTORS = [sign * factor for factor in (1.0, 0.8, 1.25, 0.6, 1.6) for sign in (1, -1)]  # Chosen.
_MIN_MATCHED_SHARE = 0.4  # Chosen: of a scan's surfels.
_MAX_POSITION_SIGMA_M = 0.05  # Chosen: a less certain match, as along a corridor, measures no step.
_MIN_STEP_RATIO = 0.3  # Chosen: a match that moves less than this share of the odometry may follow the robot's load.
_MIN_STRAIGHT_PAIRS = 5  # Chosen.
MIN_TURNING_PAIRS = 4  # Chosen.
_SAME_DIRECTION_RAD = math.radians(12)  # Chosen.
_MIN_MAJORITY = 0.7  # Chosen: of the pairs, that must agree.


class HandEye(NamedTuple):
    turns_oppose: bool  # The scans turn left when the odometry turns right.
    laser_turn: float | None  # Radians to add to the laser's yaw, after a flip if the turns oppose. None if unsteady.
    course: float  # The odometry's mean direction of travel in the base frame, in radians.
    distance_ratios: list[float]  # The odometry's step over the scans', for each pair.
    turn_ratios: list[float]


def compare(samples: LaserSamples, laser_yaw: float) -> HandEye:
    matcher = LocalMap()
    travels = [it for pair in samples.straight.items if (it := _travels(matcher, pair)) is not None]
    by_odometry, by_scans = np.array(travels, complex).reshape(-1, 2).T
    offset = _common_direction(by_scans / by_odometry) or 0.0
    turn_ratios = np.array([ratio for pair in samples.turning.items if (ratio := _turn_ratio(matcher, pair, offset))])
    turns_oppose = len(turn_ratios) >= MIN_TURNING_PAIRS and bool(np.mean(turn_ratios < 0) >= _MIN_MAJORITY)
    if turns_oppose:
        by_scans = by_scans.conj() * cmath.rect(1.0, 2 * laser_yaw)
    return HandEye(
        turns_oppose,
        _common_direction(by_odometry / by_scans),
        _common_direction(by_odometry) or cmath.phase(by_odometry.sum()),
        np.abs(by_odometry / by_scans).tolist(),
        np.abs(turn_ratios).tolist(),
    )


def _travels(matcher: LocalMap, pair: ScanPair) -> tuple[complex, complex] | None:
    """Return a straight pair's travel by odometry and by the scans, each in the base frame at half way."""
    travel = complex(*pair.step[:2])
    matched = _best_match(matcher, pair, [(guess.real, guess.imag, 0.0) for guess in travel * _DIRECTIONS])
    if matched is None or gaussian.max_position_variance(matched[1]) > _MAX_POSITION_SIGMA_M**2:
        return None
    x, y, turn = matched[0]
    if math.hypot(x, y) < _MIN_STEP_RATIO * abs(travel):
        return None
    return travel * cmath.rect(1.0, -pair.step[2] / 2), complex(x, y) * cmath.rect(1.0, -turn / 2)


def _turn_ratio(matcher: LocalMap, pair: ScanPair, offset: float) -> float | None:
    """Return the odometry's turn over the scans'. Straight pairs travel `offset` radians off the odometry's way."""
    travel, turn = complex(*pair.step[:2]) * cmath.rect(1.0, offset), pair.step[2]
    matched = _best_match(matcher, pair, [(travel.real, travel.imag, turn * factor) for factor in _TURN_FACTORS])
    if matched is None or abs(matched[0][2]) < _MIN_STEP_RATIO * abs(turn):
        return None
    return float(turn / matched[0][2])


def _best_match(
    matcher: LocalMap, pair: ScanPair, guesses: Sequence[tuple[float, float, float]]
) -> tuple[Array, Array] | None:
    """Return the step between the scans, and its covariance."""
    origin, surfels = np.zeros(3), pair.second.surfels
    matcher.clear()
    matcher.add(pair.first.surfels, origin, weight=1.0)
    matches = [matcher.match(surfels, origin, np.array(guess), _GUESS_COVARIANCE) for guess in guesses]
    # Once more from the best, so that its guess no longer pulls.
    best = matcher.match(surfels, origin, max(matches, key=lambda match: match.score).move, _GUESS_COVARIANCE)
    return (best.move, best.noise) if best.inliers > _MIN_MATCHED_SHARE * surfels.shape[1] else None


def _common_direction(vectors: Array) -> float | None:
    """Return the angle that most of these complex numbers share."""
    if len(vectors) < _MIN_STRAIGHT_PAIRS:
        return None
    apart = np.angle(vectors / vectors[:, np.newaxis])
    near = np.abs(apart) < _SAME_DIRECTION_RAD
    centre = int(near.sum(axis=1).argmax())
    if near[centre].mean() < _MIN_MAJORITY:
        return None
    return math.remainder(cmath.phase(vectors[centre]) + np.median(apart[centre, near[centre]]), math.tau)
