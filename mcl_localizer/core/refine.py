"""Fit a scan to the distance map with robust Gauss-Newton steps, then rate the fit.

Loops over beams are split into arithmetic, which vectorizes, and look-ups, which do not.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.distance import MARGIN, DistanceMap, to_table
from mcl_localizer.core.gaussian import invert_into
from mcl_localizer.core.grid import FREE, OCCUPIED
from mcl_localizer.core.jit import inline, kernel
from mcl_localizer.core.rays import cast_rays
from mcl_localizer.core.se2 import Array
from mcl_localizer.core.sensors.base import Alignment
from mcl_localizer.core.sensors.scan import Scan
from mcl_localizer.core.vector_math import wrapped

_BEAMS = 192
_CHORD, _BULGE = 0.15, 0.03  # A surface is straight where it keeps this close to a chord of this length each way.
_OUTLIER = 0.06  # Metres from a wall at which a beam starts to lose its say.
_INDEPENDENT = 7  # Beams share the map's errors, so that a scan is worth only about this many.
_FLAT = 0.02  # The share of a scan's knowledge of position that noise in the normals can fake.
_OFFSET = 0.6  # Cells by which a surface may stand before the centres of its cells.
_ROUNDING = 0.11  # Cells of error that no number of beams removes, since the map is only drawn to the nearest cell.
_ON_WALL = 0.12  # Metres from a wall at which a beam counts as half a hit.
_CLEAR = 0.15  # Metres that a beam must get away from a wall again, to have passed through it.
_STEPS = 12


def align(walls: DistanceMap, poses: Array, covariances: Array, scan: Scan, beams: int = _BEAMS) -> Alignment:
    """Refine each of (n, 3) poses, with its covariance as the prior, and rate the scan there."""
    features = _describe(np.ascontiguousarray(scan.points, dtype=float), beams)
    poses, covariances = np.array(poses, dtype=float, order="C"), np.array(covariances, dtype=float, order="C")
    _refine(walls.squared, walls.frame, features, poses, covariances)
    rates = _rate(
        walls.squared, walls.grid.cells, walls.frame, features, float(scan.origin[0]), float(scan.origin[1]), poses
    )
    return Alignment(poses, covariances, rates[0], rates[1], rates[2])


@kernel
def _describe(points: Array, limit: int) -> Array:
    """Return rows of x, y and the surface's normal, for evenly spread points. Off straight surfaces it is zero."""
    count, last = min(limit, len(points)), len(points) - 1
    features = np.zeros((4, count), float32)
    for k in range(count):
        i = (2 * k + 1) * len(points) // (2 * count)
        x, y = points[i, 0], points[i, 1]
        before = after = i
        while before > 0 and (points[before, 0] - x) ** 2 + (points[before, 1] - y) ** 2 < _CHORD**2:
            before = max(before - 1 - (i - before) // 2, 0)
        while after < last and (points[after, 0] - x) ** 2 + (points[after, 1] - y) ** 2 < _CHORD**2:
            after = min(after + 1 + (after - i) // 2, last)
        dx, dy = points[after, 0] - points[before, 0], points[after, 1] - points[before, 1]
        length = math.sqrt(dx * dx + dy * dy)
        features[0, k], features[1, k] = x, y
        bulge = abs(dx * (y - points[before, 1]) - dy * (x - points[before, 0]))
        if length > _CHORD and bulge < _BULGE * length:
            features[2, k], features[3, k] = -dy / length, dx / length
    return features


@kernel
def _look_up(squared: Array, features: Array, place: tuple[float, ...], index: Array, work: Array) -> None:
    """Fill the first rows of `work` with each point's interpolated distance in cells, and its gradient."""
    table, width = squared.ravel(), int32(squared.shape[1])
    column, row, cos, sin = float32(place[0] - 0.5), float32(place[1] - 0.5), float32(place[2]), float32(place[3])
    right, top = float32(width - 2), float32(squared.shape[0] - 2)
    x, y, a, b, c, d, u, v = features[0], features[1], work[0], work[1], work[2], work[3], work[4], work[5]
    for k in range(len(x)):
        across, up = column + cos * x[k] - sin * y[k], row + sin * x[k] + cos * y[k]
        across, up = (across if across > 0 else float32(0)), (up if up > 0 else float32(0))
        across, up = (across if across < right else right), (up if up < top else top)
        index[k] = int32(up) * width + int32(across)
        u[k], v[k] = across - np.floor(across), up - np.floor(up)
    for k in range(len(x)):
        low, high = index[k], uint32(index[k] + uint32(width))
        a[k], b[k], c[k], d[k] = table[low], table[low + uint32(1)], table[high], table[high + uint32(1)]
    for k in range(len(x)):
        first, third = np.sqrt(a[k]), np.sqrt(c[k])
        below, above = np.sqrt(b[k]) - first, np.sqrt(d[k]) - third
        near, far = first + u[k] * below, third + u[k] * above
        a[k], b[k], c[k] = near + v[k] * (far - near), below + v[k] * (above - below), far - near


@inline
def _place(frame: Array, x: float, y: float, yaw: float) -> tuple[float, float, float, float]:
    """Return a pose as column, row, and its cosine and sine in cells per metre."""
    column, row = to_table(frame, x, y)
    return column, row, math.cos(yaw - frame[2]) * frame[5], math.sin(yaw - frame[2]) * frame[5]


@kernel
def _refine(squared: Array, frame: Array, features: Array, poses: Array, covariances: Array) -> None:
    count, resolution = features.shape[1], 1 / frame[5]
    finest = max(_OUTLIER, resolution)
    index, work = np.empty(count, uint32), np.empty((6, count), float32)
    prior, information, gradient = np.empty((3, 3)), np.empty((3, 3)), np.empty(3)
    offset_information = 1 / (_OFFSET * resolution) ** 2
    for n in range(len(poses)):
        pose, covariance = poses[n], covariances[n]
        start = (pose[0], pose[1], pose[2])
        invert_into(covariance, prior)
        # Begin as tolerant as the prior is wide, so that a rough pose is drawn in before outliers are shut out.
        scale = min(math.sqrt(covariance[0, 0] + covariance[1, 1] + 9 * covariance[2, 2]), 0.4)
        for _ in range(_STEPS):
            scale = max(scale, finest)
            place = _place(frame, pose[0], pose[1], pose[2])
            _look_up(squared, features, place, index, work)
            sums = _sum_terms(
                features,
                work,
                place[2] * resolution,
                place[3] * resolution,
                resolution,
                scale,
            )
            variance = max(sums[15] / (sums[14] + 1e-6), (0.25 * resolution) ** 2)
            worth = min(1.0, _INDEPENDENT / count) / variance
            _normal_equations(_without_offset(sums, offset_information / worth), pose[2], worth, information, gradient)
            for i in range(3):
                for j in range(3):
                    information[i, j] += prior[i, j]
                    gradient[i] += prior[i, j] * (pose[j] - start[j])
            invert_into(information, covariance)
            moved = 0.0
            for i in range(3):
                step = covariance[i, 0] * gradient[0] + covariance[i, 1] * gradient[1] + covariance[i, 2] * gradient[2]
                pose[i] -= step
                moved += abs(step) * (3 if i == 2 else 1)
            if scale == finest and moved < 0.03 * resolution:
                break
            scale *= 0.6
        pose[2] = wrapped(pose[2])
        for i in range(3):  # However many beams agree, the map is only drawn to the nearest cell.
            covariance[i, i] += (_ROUNDING * resolution / (8 if i == 2 else 1)) ** 2


@kernel
def _sum_terms(features: Array, work: Array, cos: float, sin: float, cell: float, scale: float) -> tuple:
    """Return the sums of weighted least squares over the distances, in the robot's frame."""
    x, y, nx, ny, distances, along, up = features[0], features[1], features[2], features[3], work[0], work[1], work[2]
    c, s, metres, softness = float32(cos), float32(sin), float32(cell), float32(0.5 / scale**2)
    xx = xy = xt = yy = yt = tt = gx = gy = gt = bx = by = bt = bb = gb = total = squares = float32(0)
    for k in range(len(x)):
        distance, dx, dy = distances[k] * metres, c * along[k] + s * up[k], c * up[k] - s * along[k]
        # A straight wall pushes only across itself, however jagged its cells are.
        across, free = nx[k] * dx + ny[k] * dy, float32(1) - nx[k] * nx[k] - ny[k] * ny[k]
        dx, dy = nx[k] * across + free * dx, ny[k] * across + free * dy
        dt = x[k] * dy - y[k] * dx
        db = np.sqrt(dx * dx + dy * dy) * (float32(1) if dx * x[k] + dy * y[k] > 0 else float32(-1))
        spread = float32(1) + softness * distance * distance
        w = float32(1) / (spread * spread)
        xx, xy, xt = xx + w * dx * dx, xy + w * dx * dy, xt + w * dx * dt
        yy, yt, tt = yy + w * dy * dy, yt + w * dy * dt, tt + w * dt * dt
        gx, gy, gt = gx + w * dx * distance, gy + w * dy * distance, gt + w * dt * distance
        bx, by, bt, bb, gb = (
            bx + w * db * dx,
            by + w * db * dy,
            bt + w * db * dt,
            bb + w * db * db,
            gb + w * db * distance,
        )
        total, squares = total + w, squares + w * distance * distance
    return xx, xy, xt, yy, yt, tt, gx, gy, gt, bx, by, bt, bb, gb, total, squares


@inline
def _without_offset(sums: tuple[float, ...], prior: float) -> tuple[float, ...]:
    """Eliminate a fourth unknown: how far the real surfaces stand before the centres of their cells.

    That is nothing on a map from SLAM and half a cell on a floor plan. Ignored, it pulls toward the nearest wall.
    """
    xx, xy, xt, yy, yt, tt, gx, gy, gt, bx, by, bt, bb, gb, _, _ = sums
    u, v, w = bx / (bb + prior), by / (bb + prior), bt / (bb + prior)
    return (
        xx - u * bx,
        xy - u * by,
        xt - u * bt,
        yy - v * by,
        yt - v * bt,
        tt - w * bt,
        gx - u * gb,
        gy - v * gb,
        gt - w * gb,
    )


@kernel
def _normal_equations(sums: tuple[float, ...], yaw: float, worth: float, information: Array, gradient: Array) -> None:
    """Turn the sums into the map's frame, less the knowledge along a corridor that noise in the normals fakes."""
    xx, xy, xt, yy, yt, tt, gx, gy, gt = sums
    angle = 0.5 * math.atan2(2.0 * xy, 1.0 * xx - yy)
    cos, sin = math.cos(angle), math.sin(angle)
    weak = sin * sin * xx - 2 * sin * cos * xy + cos * cos * yy
    strong, kept = xx + yy - weak, max(0.0, 1 - _FLAT * (xx + yy) / max(weak, 1e-12))
    strong_t, weak_t = cos * xt + sin * yt, kept * (cos * yt - sin * xt)
    strong_g, weak_g = cos * gx + sin * gy, kept * (cos * gy - sin * gx)
    weak, cos, sin = kept * weak, math.cos(angle + yaw), math.sin(angle + yaw)
    information[0, 0] = worth * (cos * cos * strong + sin * sin * weak)
    information[1, 1] = worth * (sin * sin * strong + cos * cos * weak)
    information[0, 1] = information[1, 0] = worth * cos * sin * (strong - weak)
    information[0, 2] = information[2, 0] = worth * (cos * strong_t - sin * weak_t)
    information[1, 2] = information[2, 1] = worth * (sin * strong_t + cos * weak_t)
    information[2, 2] = worth * tt
    gradient[0], gradient[1] = worth * (cos * strong_g - sin * weak_g), worth * (sin * strong_g + cos * weak_g)
    gradient[2] = worth * gt


@kernel
def _rate(squared: Array, cells: Array, frame: Array, features: Array, ox: float, oy: float, poses: Array) -> Array:
    """Return rows of fit, conflict and unmapped."""
    count, rates = features.shape[1], np.zeros((3, len(poses)))
    index, work, rays = np.empty(count, uint32), np.empty((6, count), float32), np.empty((5, count), float32)
    beams = np.empty((5, count), float32)
    dx, dy, length, weight, travelled = beams[0], beams[1], beams[2], beams[3], beams[4]
    tolerance, clear, total = max(_ON_WALL * frame[5], 1.5), max(_CLEAR * frame[5], 2.0), 0.0
    for k in range(count):
        x, y = features[0, k] - ox, features[1, k] - oy
        metres = math.sqrt(x * x + y * y) + 1e-6
        dx[k], dy[k] = x / metres, y / metres
        length[k] = min(metres * frame[5], squared.shape[0] + squared.shape[1])
        # Near surfaces catch most beams, yet far ones say more about the place, and people are near.
        weight[k] = math.sqrt(min(metres, 6.0))
        total += weight[k]
    for n in range(len(poses)):
        place = _place(frame, poses[n, 0], poses[n, 1], poses[n, 2])
        column, row = place[0] + place[2] * ox - place[3] * oy, place[1] + place[3] * ox + place[2] * oy
        cos, sin = float32(place[2] / frame[5]), float32(place[3] / frame[5])
        _look_up(squared, features, place, index, work)
        for k in range(count):
            rays[0, k], rays[1, k], rays[4, k] = column, row, length[k]
            rays[2, k], rays[3, k] = cos * dx[k] - sin * dy[k], sin * dx[k] + cos * dy[k]
        cast_rays(squared, rays, clear, travelled)  # A beam that only grazes a wall never gets clear of it.
        fit = conflict = unmapped = 0.0
        for k in range(count):
            error = (work[0, k] / (tolerance + 0.005 * length[k])) ** 2
            hit = 1 / (1 + error * error)
            fit += weight[k] * hit
            if travelled[k] < length[k]:
                fit -= weight[k]
                conflict += weight[k] * (1 - 0.5 * hit)
            elif hit < 0.9:
                i, j = index[k] // squared.shape[1] - MARGIN, index[k] % squared.shape[1] - MARGIN
                state = cells[i, j] if 0 <= i < cells.shape[0] and 0 <= j < cells.shape[1] else -1
                unmapped += weight[k] * (1 - hit) * (state != FREE and state != OCCUPIED)
        rates[0, n], rates[1, n], rates[2, n] = fit / total, conflict / total, unmapped / total
    return rates
