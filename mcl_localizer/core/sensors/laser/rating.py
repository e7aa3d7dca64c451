"""How well a scan agrees with the map: which beams end on a wall, and which pass through one."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, uint32

from mcl_localizer.core.maps.distance import MARGIN, SCALE, DistanceMap
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN
from mcl_localizer.core.maps.rays import cast_rays
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.surfaces import look_up, place_in
from mcl_localizer.kernels.jit import kernel

_COS, _SIN, _LENGTH, _TOLERANCE = range(4)  # Rows of beams. The last two are in cells: how far, and how near a wall.
_MISS, _PAST, _CELL = range(3)  # Rows of their ends: the odds of a miss, the cells past a wall, and the cell's state.
_ON_WALL = 0.12  # Metres from a wall at which a beam counts as half a hit.
_CLEAR = 0.15  # Metres that a beam must get away from a wall again, to have passed through it.
_SHARP = 0.2  # The part of a hit's agreement that it only gets within a third of that distance.
_THROUGH = 0.9  # The agreement of a hit behind a wall: a door that was shut, painted glass, or text on a plan.
_UNEXPLAINED = 0.35  # Of a beam that ends on no wall and crosses none. People and new furniture cause those.
_APPROACH = 0.3  # Metres before a surface. If the map has a wall there too, it is so dense that anything would hit.
_DENSE = 0.5  # The agreement of a hit there, as among the hatching and furniture of a floor plan.
_OBJECT, _ONE_OBJECT = 2.5, 1.5  # Metres of surface that may have been moved as one, and the surfels that it counts as.
_MUTE, _TRUST = 0.5, 4.6  # The agreement at which a map says nothing, and a surfel's log odds for each unit above it.


def rate(walls: DistanceMap, beams: Array, origin: tuple[float, float], poses: Array) -> Array:
    """Return rows of fit, conflict and unmapped, for beams that are spread by angle."""
    cells = float(walls.frame[SCALE])
    clear = max(_CLEAR * cells, 2.0)  # A beam that only grazes a wall never gets clear of it.
    x, y = map(float, origin)
    return _rate(*_trace(walls.squared, walls.grid.cells, walls.frame, beams, x, y, poses, clear), cells)


def agree(walls: DistanceMap, surfels: Array, origin: tuple[float, float], poses: Array) -> Array:
    """Return, for each pose, how far each surfel speaks for it. Unlike the fit, it forgives walls that have gone."""
    x, y = map(float, origin)
    beams, ends = _trace(walls.squared, walls.grid.cells, walls.frame, surfels, x, y, poses, 0.0)
    before = _approaches(surfels, beams)
    return _agree(beams, ends, before[2], _distances(walls.squared, walls.frame, before, poses))


def compare(walls: DistanceMap, surfels: Array, origin: tuple[float, float], poses: Array) -> float:
    """Return the log odds for the second of two poses. Where neither fits, the map cannot judge them."""
    best, lead = _lead(agree(walls, surfels, origin, poses), surfels)
    return _TRUST * max(best - _MUTE, 0.0) * lead


@kernel
def _lead(votes: Array, surfels: Array) -> tuple[float, float]:
    """Return the better pose's mean vote, and the second one's lead. One thing in view can add only so much."""
    first = second = lead = own = 0.0
    start = 0
    for k in range(surfels.shape[1]):
        if (surfels[0, k] - surfels[0, start]) ** 2 + (surfels[1, k] - surfels[1, start]) ** 2 > _OBJECT**2:
            lead, own, start = lead + _ONE_OBJECT * math.tanh(own / _ONE_OBJECT), 0.0, k
        first, second, own = first + votes[0, k], second + votes[1, k], own + votes[1, k] - votes[0, k]
    return max(first, second) / max(surfels.shape[1], 1), lead + _ONE_OBJECT * math.tanh(own / _ONE_OBJECT)


@kernel
def _rate(beams: Array, ends: Array, cells_per_metre: float) -> Array:
    rates = np.empty((3, len(ends)))
    for n in range(len(ends)):
        fit = conflict = unmapped = total = 0.0
        for k in range(beams.shape[1]):
            # Near surfaces catch most beams, yet far ones say more about the place, and people are near.
            weight = math.sqrt(min(beams[_LENGTH, k] / cells_per_metre, 6.0))
            hit, through = 1 / (1 + ends[n, _MISS, k]), ends[n, _PAST, k] > 0
            total, fit = total + weight, fit + weight * (hit - through)
            conflict += weight * through * (1 - 0.5 * hit)
            if hit < 0.9 and not through and ends[n, _CELL, k] != FREE and ends[n, _CELL, k] != OCCUPIED:
                unmapped += weight * (1 - hit)
        rates[0, n], rates[1, n], rates[2, n] = fit / total, conflict / total, unmapped / total
    return rates


@kernel
def _approaches(surfels: Array, beams: Array) -> Array:
    """Return rows of a point a little before each surfel, and the cosine of its beam's incidence."""
    before = np.empty((3, surfels.shape[1]), float32)
    for k in range(surfels.shape[1]):
        corner = surfels[2, k] == 0 and surfels[3, k] == 0
        for axis in range(2):
            before[axis, k] = surfels[axis, k] + _APPROACH * (-beams[axis, k] if corner else surfels[2 + axis, k])
        before[2, k] = 1 if corner else abs(beams[_COS, k] * surfels[2, k] + beams[_SIN, k] * surfels[3, k])
    return before


@kernel
def _agree(beams: Array, ends: Array, incidences: Array, clearances: Array) -> Array:
    votes, through = np.empty((len(ends), beams.shape[1])), np.empty(beams.shape[1])
    for n in range(len(ends)):
        passed = landed = 0.0
        for k in range(beams.shape[1]):
            hit, sharp, through[k] = 1 / (1 + ends[n, _MISS, k]), 1 / (1 + 81 * ends[n, _MISS, k]), 0.0
            buried = ends[n, _MISS, k] > 0 and ends[n, _CELL, k] == OCCUPIED
            if ends[n, _PAST, k] * incidences[k] < 1.5 * beams[_TOLERANCE, k] or buried:
                votes[n, k] = (1 - _SHARP) * hit + _SHARP * sharp + _UNEXPLAINED * (1 - hit)
            elif clearances[n, k] < beams[_TOLERANCE, k]:
                votes[n, k] = _DENSE * hit
            else:
                votes[n, k], through[k], passed, landed = _THROUGH * hit, 1 - hit, passed + 1, landed + hit
        # If most beams through a wall land on another, the first is gone, and the others are only unexplained.
        for k in range(beams.shape[1]):
            votes[n, k] += _UNEXPLAINED * through[k] * (landed / (passed + 1e-9)) ** 2
    return votes


@kernel
def _trace(
    squared: Array, cells: Array, frame: Array, features: Array, ox: float, oy: float, poses: Array, clear: float
) -> tuple[Array, Array]:
    """Return the beams, and their ends for each pose."""
    count = features.shape[1]
    beams, rays, ends = (
        np.empty((4, count), float32),
        np.empty((5, count), float32),
        np.empty((len(poses), 3, count), float32),
    )
    index, work = np.empty(count, uint32), np.empty((6, count), float32)
    for k in range(count):
        x, y = features[0, k] - ox, features[1, k] - oy
        metres = math.sqrt(x * x + y * y) + 1e-6
        beams[_COS, k], beams[_SIN, k] = x / metres, y / metres
        beams[_LENGTH, k] = min(metres * frame[SCALE], squared.shape[0] + squared.shape[1])
        beams[_TOLERANCE, k] = max(_ON_WALL * frame[SCALE], 1.5) + 0.005 * beams[_LENGTH, k]
    for n in range(len(poses)):
        place = place_in(frame, poses[n, 0], poses[n, 1], poses[n, 2])
        column, row = place[0] + place[2] * ox - place[3] * oy, place[1] + place[3] * ox + place[2] * oy
        cos, sin = float32(place[2] / frame[SCALE]), float32(place[3] / frame[SCALE])
        look_up(squared, features, place, index, work)
        for k in range(count):
            rays[0, k], rays[1, k], rays[4, k] = column, row, beams[_LENGTH, k]
            rays[2, k], rays[3, k] = (
                cos * beams[_COS, k] - sin * beams[_SIN, k],
                sin * beams[_COS, k] + cos * beams[_SIN, k],
            )
        cast_rays(squared, rays, clear, work[1])
        for k in range(count):
            error, line = (work[0, k] / beams[_TOLERANCE, k]) ** 2, np.int64(index[k] // uint32(squared.shape[1]))
            i, j = line - MARGIN, np.int64(index[k]) - line * squared.shape[1] - MARGIN
            ends[n, _MISS, k], ends[n, _PAST, k] = error * error, beams[_LENGTH, k] - work[1, k]
            ends[n, _CELL, k] = cells[i, j] if 0 <= i < cells.shape[0] and 0 <= j < cells.shape[1] else UNKNOWN
    return beams, ends


@kernel
def _distances(squared: Array, frame: Array, features: Array, poses: Array) -> Array:
    """Return, for each pose, how many cells each point is from a wall."""
    count = features.shape[1]
    index, work, distances = (
        np.empty(count, uint32),
        np.empty((6, count), float32),
        np.empty((len(poses), count), float32),
    )
    for n in range(len(poses)):
        look_up(squared, features, place_in(frame, poses[n, 0], poses[n, 1], poses[n, 2]), index, work)
        for k in range(count):
            distances[n, k] = work[0, k]
    return distances
