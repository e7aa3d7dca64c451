"""Scores of a scan against the map: which beams end on a wall, and which pass through one.

A beam that ends d from a wall is a soft hit: hit = 1 / (1 + (d / tolerance)⁴). Surfels are points spaced evenly along
the scanned surfaces, as rows of x, y and the normal in the robot's frame. Poses are in the map frame.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, uint32

from mcl_localizer.core.maps.distance import MARGIN, SCALE, DistanceMap
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN
from mcl_localizer.core.maps.rays import cast_rays
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.surfaces import interpolate_distances, pose_in_table
from mcl_localizer.kernels.jit import kernel

# Rows of `beams`.
_COS = 0  # Of the bearing in the robot's frame.
_SIN = 1
_LENGTH = 2  # The measured range, in cells.
_TOLERANCE = 3  # The distance to a wall at which the endpoint is half a hit, in cells.

# Rows of `ends`, for each pose.
_MISS_ODDS = 0  # (d / tolerance)⁴.
_OVERSHOOT = 1  # How far the beam goes on after passing through a wall, in cells.
_CELL_STATE = 2  # The occupancy value at the endpoint.

_HIT_TOLERANCE_M = 0.12  # Chosen: the tolerance at zero range.
_PASS_CLEARANCE_M = 0.15  # Chosen: a beam has passed through a wall once it is this far from walls again.
_DENSITY_PROBE_M = 0.3  # Chosen: if the map also has a wall this far in front of a surfel, anything would hit there.

# A surfel's agreement with the map is 1 for an exact hit.
_PRECISE_HIT_SHARE = 0.2  # Chosen: the part of that which needs a hit within a third of the tolerance.
_BEHIND_WALL_AGREEMENT = 0.9  # Chosen: a hit behind a mapped wall, such as an opened door, glass, or text on a plan.
_UNEXPLAINED_AGREEMENT = 0.35  # Chosen: a beam that neither hits nor crosses a wall, as from people or new furniture.
_DENSE_MAP_AGREEMENT = 0.5  # Chosen: a hit behind a wall where the map is dense, as in a floor plan's hatching.

_OBJECT_SIZE_M = 2.5  # Chosen: surfels this close together may be one object that was moved.
_MAX_SURFELS_PER_OBJECT = 1.5  # Chosen: so together they count as at most this many.
_UNINFORMATIVE_AGREEMENT = 0.5  # Chosen: at or below this mean agreement, the map cannot tell two poses apart.
_LOG_ODDS_GAIN = 4.6  # Chosen: log odds per surfel, for each unit of mean agreement above that.


def fit_scores(distance_map: DistanceMap, beams: Array, origin: tuple[float, float], poses: Array) -> Array:
    """Return rows of fit, conflict and unmapped, with a column for each pose. `beams` are evenly spaced by angle.

    Each is a weighted share of the beams. Fit: hits less beams through walls. Conflict: beams through walls. Unmapped:
    other beams that end in unknown cells.
    """
    cells_per_metre = float(distance_map.frame[SCALE])
    # So a beam that only grazes a wall has not passed through it.
    clearance = max(_PASS_CLEARANCE_M * cells_per_metre, 2.0)
    x, y = map(float, origin)
    return _fit_scores(
        *_trace(distance_map.squared, distance_map.grid.cells, distance_map.frame, beams, x, y, poses, clearance),
        cells_per_metre,
    )


def surfel_agreement(distance_map: DistanceMap, surfels: Array, origin: tuple[float, float], poses: Array) -> Array:
    """Return the agreement with the map, from 0 to 1, by [pose, surfel]. Unlike the fit, it tolerates removed walls."""
    x, y = map(float, origin)
    beams, ends = _trace(distance_map.squared, distance_map.grid.cells, distance_map.frame, surfels, x, y, poses, 0.0)
    probes = _probe_points(surfels, beams)
    return _surfel_agreement(
        beams, ends, probes[2], _distances(distance_map.squared, distance_map.frame, probes, poses)
    )


def log_odds(distance_map: DistanceMap, surfels: Array, origin: tuple[float, float], poses: Array) -> float:
    """Return the log odds of the second of two poses against the first. They are 0 if neither fits the map."""
    best_agreement, advantage = _advantage(surfel_agreement(distance_map, surfels, origin, poses), surfels)
    return _LOG_ODDS_GAIN * max(best_agreement - _UNINFORMATIVE_AGREEMENT, 0.0) * advantage


@kernel
def _advantage(scores: Array, surfels: Array) -> tuple[float, float]:
    """Return the better pose's mean agreement, and the second pose's summed advantage, saturated for each object."""
    first_sum = second_sum = advantage = pending = 0.0
    start = 0
    for k in range(surfels.shape[1]):
        if (surfels[0, k] - surfels[0, start]) ** 2 + (surfels[1, k] - surfels[1, start]) ** 2 > _OBJECT_SIZE_M**2:
            advantage = advantage + _MAX_SURFELS_PER_OBJECT * math.tanh(pending / _MAX_SURFELS_PER_OBJECT)
            pending = 0.0
            start = k
        first_sum = first_sum + scores[0, k]
        second_sum = second_sum + scores[1, k]
        pending = pending + scores[1, k] - scores[0, k]
    return max(first_sum, second_sum) / max(surfels.shape[1], 1), advantage + _MAX_SURFELS_PER_OBJECT * math.tanh(
        pending / _MAX_SURFELS_PER_OBJECT
    )


@kernel
def _fit_scores(beams: Array, ends: Array, cells_per_metre: float) -> Array:
    scores = np.empty((3, len(ends)))
    for n in range(len(ends)):
        fit = conflict = unmapped = total = 0.0
        for k in range(beams.shape[1]):
            # Weigh by range: near surfaces, people among them, catch most beams, but far ones identify the place.
            weight = math.sqrt(min(beams[_LENGTH, k] / cells_per_metre, 6.0))
            hit = 1 / (1 + ends[n, _MISS_ODDS, k])
            through = ends[n, _OVERSHOOT, k] > 0
            total, fit = total + weight, fit + weight * (hit - through)
            conflict += weight * through * (1 - 0.5 * hit)
            if hit < 0.9 and not through and ends[n, _CELL_STATE, k] != FREE and ends[n, _CELL_STATE, k] != OCCUPIED:
                unmapped += weight * (1 - hit)
        scores[0, n], scores[1, n], scores[2, n] = fit / total, conflict / total, unmapped / total
    return scores


@kernel
def _probe_points(surfels: Array, beams: Array) -> Array:
    """Return rows of x and y of a probe point in front of each surfel, and the cosine of its beam's incidence."""
    probes = np.empty((3, surfels.shape[1]), float32)
    for k in range(surfels.shape[1]):
        corner = surfels[2, k] == 0 and surfels[3, k] == 0
        for axis in range(2):
            probes[axis, k] = surfels[axis, k] + _DENSITY_PROBE_M * (
                -beams[axis, k] if corner else surfels[2 + axis, k]
            )
        probes[2, k] = 1 if corner else abs(beams[_COS, k] * surfels[2, k] + beams[_SIN, k] * surfels[3, k])
    return probes


@kernel
def _surfel_agreement(beams: Array, ends: Array, incidences: Array, clearances: Array) -> Array:
    scores = np.empty((len(ends), beams.shape[1]))
    miss_behind = np.empty(beams.shape[1])
    for n in range(len(ends)):
        crossings = hits_behind = 0.0
        for k in range(beams.shape[1]):
            hit, precise_hit, miss_behind[k] = (
                1 / (1 + ends[n, _MISS_ODDS, k]),
                1 / (1 + 81 * ends[n, _MISS_ODDS, k]),
                0.0,
            )
            in_obstacle = ends[n, _MISS_ODDS, k] > 0 and ends[n, _CELL_STATE, k] == OCCUPIED
            if ends[n, _OVERSHOOT, k] * incidences[k] < 1.5 * beams[_TOLERANCE, k] or in_obstacle:
                scores[n, k] = (
                    (1 - _PRECISE_HIT_SHARE) * hit
                    + _PRECISE_HIT_SHARE * precise_hit
                    + _UNEXPLAINED_AGREEMENT * (1 - hit)
                )
            elif clearances[n, k] < beams[_TOLERANCE, k]:
                scores[n, k] = _DENSE_MAP_AGREEMENT * hit
            else:
                scores[n, k], miss_behind[k], crossings, hits_behind = (
                    _BEHIND_WALL_AGREEMENT * hit,
                    1 - hit,
                    crossings + 1,
                    hits_behind + hit,
                )
        # If most beams through a wall hit another, the first was removed, and the rest count as unexplained.
        for k in range(beams.shape[1]):
            scores[n, k] += _UNEXPLAINED_AGREEMENT * miss_behind[k] * (hits_behind / (crossings + 1e-9)) ** 2
    return scores


@kernel
def _trace(
    squared: Array, cells: Array, frame: Array, features: Array, ox: float, oy: float, poses: Array, clearance: float
) -> tuple[Array, Array]:
    """Cast a ray to each point from the laser at (ox, oy) in the robot's frame. Return `beams` and `ends`."""
    count = features.shape[1]
    beams = np.empty((4, count), float32)
    rays = np.empty((5, count), float32)
    ends = np.empty((len(poses), 3, count), float32)
    index, work = np.empty(count, uint32), np.empty((6, count), float32)
    for k in range(count):
        x, y = features[0, k] - ox, features[1, k] - oy
        metres = math.sqrt(x * x + y * y) + 1e-6
        beams[_COS, k], beams[_SIN, k] = x / metres, y / metres
        beams[_LENGTH, k] = min(metres * frame[SCALE], squared.shape[0] + squared.shape[1])
        beams[_TOLERANCE, k] = max(_HIT_TOLERANCE_M * frame[SCALE], 1.5) + 0.005 * beams[_LENGTH, k]
    for n in range(len(poses)):
        table_pose = pose_in_table(frame, poses[n, 0], poses[n, 1], poses[n, 2])
        column = table_pose[0] + table_pose[2] * ox - table_pose[3] * oy
        row = table_pose[1] + table_pose[3] * ox + table_pose[2] * oy
        cos, sin = float32(table_pose[2] / frame[SCALE]), float32(table_pose[3] / frame[SCALE])
        interpolate_distances(squared, features, table_pose, index, work)
        for k in range(count):
            rays[0, k], rays[1, k], rays[4, k] = column, row, beams[_LENGTH, k]
            rays[2, k], rays[3, k] = (
                cos * beams[_COS, k] - sin * beams[_SIN, k],
                sin * beams[_COS, k] + cos * beams[_SIN, k],
            )
        cast_rays(squared, rays, clearance, work[1])
        for k in range(count):
            error_squared = (work[0, k] / beams[_TOLERANCE, k]) ** 2
            table_row = np.int64(index[k] // uint32(squared.shape[1]))
            i = table_row - MARGIN
            j = np.int64(index[k]) - table_row * squared.shape[1] - MARGIN
            ends[n, _MISS_ODDS, k], ends[n, _OVERSHOOT, k] = (
                error_squared * error_squared,
                beams[_LENGTH, k] - work[1, k],
            )
            ends[n, _CELL_STATE, k] = cells[i, j] if 0 <= i < cells.shape[0] and 0 <= j < cells.shape[1] else UNKNOWN
    return beams, ends


@kernel
def _distances(squared: Array, frame: Array, features: Array, poses: Array) -> Array:
    """Return the distance to the nearest wall in cells, by [pose, point]."""
    count = features.shape[1]
    index = np.empty(count, uint32)
    work = np.empty((6, count), float32)
    distances = np.empty((len(poses), count), float32)
    for n in range(len(poses)):
        interpolate_distances(
            squared, features, pose_in_table(frame, poses[n, 0], poses[n, 1], poses[n, 2]), index, work
        )
        for k in range(count):
            distances[n, k] = work[0, k]
    return distances
