"""Matches a scan's reflector sightings with listed reflectors, and corrects a Gaussian pose by them.

Each pair of a sighting and a reflector within the gate starts a hypothesis, which takes in the other sightings by EKF
updates, one to a reflector. A pair with innovation covariance S has the likelihood ratio N(innovation; S) / clutter
density against a false sighting. The pose moves only if one hypothesis is clearly the likeliest.

`reflectors` has rows of x, y and variance in the map frame, sorted by x. Sightings are in the robot's frame.
"""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.numerics.gaussian import max_position_variance
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import wrapped
from mcl_localizer.core.sensors.laser.sightings import sighting_variance
from mcl_localizer.kernels.jit import kernel, subroutine

WINDOW_M = 1.0  # Chosen: no sighting belongs to a reflector that is this far from it, at a known pose.
_GATE_CHI2 = 12.0  # Chosen: with 2 degrees of freedom, 99.75 % of true sightings pass.
_CLUTTER_PER_M2 = 0.1  # Chosen: false sightings, such as vests and glints.
_DECISIVE_LOG_ODDS = math.log(10.0)  # Chosen: for a hypothesis, against none and against any with another pose.
_SAME_POSE_M = 0.15  # Chosen: hypotheses whose poses are this near do not compete.
_MAX_HYPOTHESES = 24  # Chosen: bounds the time. A pose that has more is too uncertain to be corrected.
# Along a bare corridor only reflectors reveal a slip of the wheels, so the prior has a heavy tail there.
_SLIP_SIGMA_M = 1.0  # Chosen.
_SLIP_LOG_ODDS = math.log(0.01)  # Chosen: two sightings outweigh this, and one does not.
_UNPINNED_SIGMA_M = 0.03  # Chosen: walls leave less along any direction that they constrain.


@kernel
def correct(reflectors: Array, sightings: Array, poses: Array, covariances: Array) -> Array:
    """Update each pose and covariance in place. Return the row of the reflector, or -1, by [pose, sighting]."""
    matches = np.full((len(poses), len(sightings)), -1)
    states, trial = np.empty((3, 4, 3)), np.empty(len(sightings), np.int64)  # A state is a covariance above a pose.
    prior, best = states[0], states[1]
    for n in range(len(poses)):
        pose, covariance = poses[n], covariances[n]
        for j in range(3):
            prior[3, j] = best[3, j] = pose[j]
            for i in range(3):
                prior[i, j] = covariance[i, j]
        odds = _try_pairs(reflectors, sightings, states, 0.0, (0.0, 0.0), matches[n], trial)
        matched = 0
        for row in matches[n]:
            matched += row >= 0
        if matched < 2 <= len(sightings) and max_position_variance(covariance) > _UNPINNED_SIGMA_M**2:
            angle = 0.5 * math.atan2(2 * prior[0, 1], prior[0, 0] - prior[1, 1])
            axis = _SLIP_SIGMA_M * math.cos(angle), _SLIP_SIGMA_M * math.sin(angle)
            for i in range(2):
                for j in range(2):
                    prior[i, j] += axis[i] * axis[j]
            odds = _try_pairs(reflectors, sightings, states, _SLIP_LOG_ODDS, odds, matches[n], trial)
        if odds[0] - odds[1] > _DECISIVE_LOG_ODDS:
            _accept(reflectors, matches[n], best, pose, covariance)
    return matches


@subroutine
def _try_pairs(
    reflectors: Array,
    sightings: Array,
    states: Array,
    prior_log_odds: float,
    odds: tuple[float, float],
    matches: Array,
    trial: Array,
) -> tuple[float, float]:
    """Try each hypothesis from the prior in `states[0]`. Keep the best in `states[1]` and `matches`.

    `odds` and the result are the log odds of the best, and of its strongest competitor. To match nothing has 0.
    """
    prior, best, state = states[0], states[1], states[2]
    best_odds, competing_odds, tried = odds[0], odds[1], 0
    for seed in range(len(sightings)):
        first, last = _window(reflectors, prior, sightings[seed])
        for row in range(first, last):
            if (
                matches[seed] == row
                and prior_log_odds == 0
                or _pair(prior, sightings[seed], reflectors[row], False) <= 0
            ):
                continue
            tried += 1
            if tried > _MAX_HYPOTHESES:
                return best_odds, best_odds
            for i in range(4):
                for j in range(3):
                    state[i, j] = prior[i, j]
            log_odds = prior_log_odds + _extend(reflectors, sightings, state, seed, row, trial)
            if math.hypot(state[3, 0] - best[3, 0], state[3, 1] - best[3, 1]) > _SAME_POSE_M:
                competing_odds = max(competing_odds, min(log_odds, best_odds))
            if log_odds > best_odds:
                best_odds = log_odds
                for k in range(len(trial)):
                    matches[k] = trial[k]
                for i in range(4):
                    for j in range(3):
                        best[i, j] = state[i, j]
    return best_odds, competing_odds


@subroutine
def _extend(reflectors: Array, sightings: Array, state: Array, seed: int, seed_row: int, matches: Array) -> float:
    """Update a state by one pair, and then by each other sighting's likeliest. Return their log odds."""
    for k in range(len(matches)):
        matches[k] = seed_row if k == seed else -1
    total = _pair(state, sightings[seed], reflectors[seed_row], True)
    for k in range(len(sightings)):
        first, last = _window(reflectors, state, sightings[k])
        chosen, chosen_odds = -1, 0.0
        for row in range(first, last if k != seed else first):
            log_odds = _pair(state, sightings[k], reflectors[row], False)
            for taken in matches:
                log_odds *= taken != row
            if log_odds > chosen_odds:
                chosen, chosen_odds = row, log_odds
        if chosen >= 0:
            matches[k] = chosen
            total += _pair(state, sightings[k], reflectors[chosen], True)
    return total


@subroutine
def _window(reflectors: Array, state: Array, sighting: Array) -> tuple[int, int]:
    """Return the range of rows whose x may be within a sighting's gate."""
    x = state[3, 0] + math.cos(state[3, 2]) * sighting[0] - math.sin(state[3, 2]) * sighting[1]
    sigma = math.sqrt(state[0, 0]) + math.sqrt(state[2, 2] * (sighting[0] ** 2 + sighting[1] ** 2))
    reach = math.sqrt(_GATE_CHI2) * sigma + WINDOW_M
    return first_from(reflectors, x - reach), first_from(reflectors, x + reach)


@kernel
def first_from(reflectors: Array, x: float) -> int:
    """Return the first row whose x is at least this."""
    low, high = 0, len(reflectors)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if reflectors[middle, 0] < x else (low, middle)
    return low


@subroutine
def _pair(state: Array, sighting: Array, reflector: Array, update: bool) -> float:
    """Return a pair's log odds against a false sighting, or 0 outside the gate. With `update`, do the EKF's."""
    cos, sin = math.cos(state[3, 2]), math.sin(state[3, 2])
    dx, dy = cos * sighting[0] - sin * sighting[1], sin * sighting[0] + cos * sighting[1]
    ex, ey = reflector[0] - state[3, 0] - dx, reflector[1] - state[3, 1] - dy
    # The columns of P Hᵀ, where H = [[1, 0, -dy], [0, 1, dx]].
    u = state[0, 0] - dy * state[0, 2], state[1, 0] - dy * state[1, 2], state[2, 0] - dy * state[2, 2]
    v = state[0, 1] + dx * state[0, 2], state[1, 1] + dx * state[1, 2], state[2, 1] + dx * state[2, 2]
    noise = sighting_variance(sighting[0], sighting[1]) + reflector[2]
    xx, xy, yy = u[0] - dy * u[2] + noise, v[0] - dy * v[2], v[1] + dx * v[2] + noise
    determinant = xx * yy - xy * xy
    chi2 = (yy * ex * ex - 2 * xy * ex * ey + xx * ey * ey) / determinant
    if not chi2 < _GATE_CHI2:
        return 0.0
    for i in range(3 if update else 0):
        gain_x, gain_y = (u[i] * yy - v[i] * xy) / determinant, (v[i] * xx - u[i] * xy) / determinant
        state[3, i] += gain_x * ex + gain_y * ey
        for j in range(3):
            state[i, j] -= gain_x * u[j] + gain_y * v[j]
    return -0.5 * chi2 - math.log(math.tau * math.sqrt(determinant) * _CLUTTER_PER_M2)


@subroutine
def _accept(reflectors: Array, matches: Array, state: Array, pose: Array, covariance: Array) -> None:
    """Take a state. Each scan repeats the list's errors, so the position gets no surer than the best reflector's."""
    floor = math.inf
    for row in matches:
        floor = min(floor, reflectors[row, 2]) if row >= 0 else floor
    before, after = max_position_variance(covariance), max_position_variance(state[:3])
    kept = min(max((floor - after) / max(before - after, 1e-12), 0.0), 1.0)
    for i in range(3):
        pose[i] = state[3, i]
        for j in range(3):
            covariance[i, j] = kept * covariance[i, j] + (1 - kept) * (state[i, j] + state[j, i]) / 2
    pose[2] = wrapped(pose[2])
