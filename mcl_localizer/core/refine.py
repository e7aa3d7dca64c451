"""Fit a scan to the distance map with robust Gauss-Newton steps, then rate the fit."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32

from mcl_localizer.core.distance import MARGIN, DistanceMap, index_of, stride, to_table
from mcl_localizer.core.gaussian import invert_into
from mcl_localizer.core.grid import FREE, OCCUPIED
from mcl_localizer.core.jit import inline, kernel
from mcl_localizer.core.se2 import Array
from mcl_localizer.core.sensors.base import Alignment
from mcl_localizer.core.sensors.scan import Scan
from mcl_localizer.core.vector_math import wrapped

import os

TUNE = np.array(
    [
        float(os.environ.get(k, v))
        for k, v in dict(
            SCALE=0.06,
            SIGMA=0.03,
            NEFF=30,
            CHORD=0.15,
            STRAIGHT=0.03,
            TOL=0.12,
            FLAT=0.01,
            WPOW=0.5,
            CLEAR=0.15,
            FLOOR=0.15,
        ).items()
    ]
)
_BEAMS = 240
_STEPS = 12


def align(walls: DistanceMap, poses: Array, covariances: Array, scan: Scan, beams: int = _BEAMS) -> Alignment:
    """Refine each of (n, 3) poses, with its covariance as the prior, and rate the scan there."""
    features = _describe(np.ascontiguousarray(scan.points, dtype=float), beams, TUNE)
    poses, covariances = np.array(poses, dtype=float, order="C"), np.array(covariances, dtype=float, order="C")
    _refine(walls.squared, walls.frame, features, poses, covariances, TUNE)
    rates = _rate(walls.squared, walls.grid.cells, walls.frame, features, *map(float, scan.origin), poses, TUNE)
    return Alignment(poses, covariances, rates[0], rates[1], rates[2])


@kernel
def _describe(points: Array, limit: int, tune: Array) -> Array:
    """Return x, y and the surface's normal for evenly spread points. Off straight surfaces the normal is zero."""
    count = min(limit, len(points))
    features = np.zeros((count, 4))
    for k in range(count):
        i = (2 * k + 1) * len(points) // (2 * count)
        x, y = points[i, 0], points[i, 1]
        features[k, 0], features[k, 1] = x, y
        before, after = _neighbour(points, i, -1, tune[3]), _neighbour(points, i, 1, tune[3])
        if before == i:
            before = _neighbour(points, after, 1, tune[3])
        elif after == i:
            after = _neighbour(points, before, -1, tune[3])
        dx, dy = points[after, 0] - points[before, 0], points[after, 1] - points[before, 1]
        length = math.sqrt(dx * dx + dy * dy)
        if length > tune[3] and abs(dx * (y - points[before, 1]) - dy * (x - points[before, 0])) < tune[4] * length:
            features[k, 2], features[k, 3] = -dy / length, dx / length
    return features


@inline
def _neighbour(points: Array, i: int, direction: int, chord: float) -> int:
    """Return a point along the sweep that is a chord away from point i, or the last one there is."""
    j, jump = i, 1
    while 0 <= j + direction < len(points):
        j = min(max(i + direction * jump, 0), len(points) - 1)
        if (points[j, 0] - points[i, 0]) ** 2 + (points[j, 1] - points[i, 1]) ** 2 >= chord * chord:
            break
        jump += 1 + jump // 2
    return j


@inline
def _interpolate(squared: Array, column: float, row: float) -> tuple[float, float, float]:
    """Return the distance in cells between the four nearest centres, and its gradient."""
    column, row = column - 0.5, row - 0.5
    if not (1 <= column < squared.shape[1] - 2 and 1 <= row < squared.shape[0] - 2):
        return 1e3, 0.0, 0.0
    i, j = np.uint32(row), np.uint32(column)
    u, v, one = column - j, row - i, np.uint32(1)
    a, b = np.sqrt(float32(squared[i, j])), np.sqrt(float32(squared[i, j + one]))
    c, d = np.sqrt(float32(squared[i + one, j])), np.sqrt(float32(squared[i + one, j + one]))
    low, high = a + u * (b - a), c + u * (d - c)
    return low + v * (high - low), (b - a) + v * (d - c - b + a), high - low


@kernel
def _refine(squared: Array, frame: Array, features: Array, poses: Array, covariances: Array, tune: Array) -> None:
    resolution = 1 / frame[5]
    finest = max(tune[0], resolution)
    prior, information, gradient = np.empty((3, 3)), np.empty((3, 3)), np.empty(3)
    worth = min(1.0, tune[2] / len(features)) / max(tune[1], 0.6 * resolution) ** 2
    for n in range(len(poses)):
        pose, covariance = poses[n], covariances[n]
        start = (pose[0], pose[1], pose[2])
        invert_into(covariance, prior)
        # Begin as tolerant as the prior is wide, so that a rough pose is drawn in before outliers are shut out.
        scale = min(math.sqrt(covariance[0, 0] + covariance[1, 1] + 9 * covariance[2, 2]), 0.4)
        for _ in range(_STEPS):
            scale = max(scale, finest)
            _linearize(squared, frame, features, pose, scale, worth, tune[6], information, gradient)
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
            if scale == finest and moved < 0.02 * resolution:
                break
            scale *= 0.6
        pose[2] = wrapped(pose[2])
        covariance[0, 0] += (tune[9] * resolution) ** 2
        covariance[1, 1] += (tune[9] * resolution) ** 2
        covariance[2, 2] += (tune[9] * resolution / 3) ** 2


@kernel
def _linearize(
    squared: Array,
    frame: Array,
    features: Array,
    pose: Array,
    scale: float,
    worth: float,
    flat: float,
    information: Array,
    gradient: Array,
) -> None:
    """Write the normal equations of the weighted distances, in the map's frame."""
    column, row = to_table(frame, pose[0], pose[1])
    cos, sin = math.cos(pose[2] - frame[2]), math.sin(pose[2] - frame[2])
    xx = xy = xt = yy = yt = tt = gx = gy = gt = 0.0
    for k in range(len(features)):
        x, y = cos * features[k, 0] - sin * features[k, 1], sin * features[k, 0] + cos * features[k, 1]
        distance, dx, dy = _interpolate(squared, column + x * frame[5], row + y * frame[5])
        distance /= frame[5]
        nx, ny = cos * features[k, 2] - sin * features[k, 3], sin * features[k, 2] + cos * features[k, 3]
        if nx != 0 or ny != 0:  # A straight wall pushes only across itself, however jagged its cells are.
            across = nx * dx + ny * dy
            dx, dy = nx * across, ny * across
        dx, dy, dt = frame[3] * dx - frame[4] * dy, frame[4] * dx + frame[3] * dy, x * dy - y * dx
        w = worth / (1 + (distance / scale) ** 2 / 2) ** 2
        xx, xy, xt = xx + w * dx * dx, xy + w * dx * dy, xt + w * dx * dt
        yy, yt, tt = yy + w * dy * dy, yt + w * dy * dt, tt + w * dt * dt
        gx, gy, gt = gx + w * dx * distance, gy + w * dy * distance, gt + w * dt * distance
    # Noise in the normals fakes a little knowledge along a corridor. Take that much out of the weakest direction.
    angle = 0.5 * math.atan2(2 * xy, xx - yy)
    ux, uy = -math.sin(angle), math.cos(angle)
    weakest = ux * ux * xx + 2 * ux * uy * xy + uy * uy * yy
    cut = 1 - math.sqrt(max(0.0, 1 - flat * (xx + yy) / max(weakest, 1e-12)))
    a, b, d = 1 - cut * ux * ux, -cut * ux * uy, 1 - cut * uy * uy
    information[0, 0] = a * a * xx + 2 * a * b * xy + b * b * yy
    information[1, 1] = b * b * xx + 2 * b * d * xy + d * d * yy
    information[0, 1] = information[1, 0] = a * b * xx + (a * d + b * b) * xy + b * d * yy
    information[0, 2] = information[2, 0] = a * xt + b * yt
    information[1, 2] = information[2, 1] = b * xt + d * yt
    information[2, 2] = tt
    gradient[0], gradient[1], gradient[2] = a * gx + b * gy, b * gx + d * gy, gt


@kernel
def _rate(
    squared: Array, cells: Array, frame: Array, features: Array, ox: float, oy: float, poses: Array, tune: Array
) -> Array:
    rates = np.zeros((3, len(poses)))
    tolerance, clear = max(tune[5] * frame[5], 1.5), max(tune[8] * frame[5], 2.0)
    for n in range(len(poses)):
        column, row = to_table(frame, poses[n, 0], poses[n, 1])
        cos, sin = math.cos(poses[n, 2] - frame[2]) * frame[5], math.sin(poses[n, 2] - frame[2]) * frame[5]
        eye_x, eye_y = column + cos * ox - sin * oy, row + sin * ox + cos * oy
        total = 0.0
        for k in range(len(features)):
            x, y = (
                column + cos * features[k, 0] - sin * features[k, 1],
                row + sin * features[k, 0] + cos * features[k, 1],
            )
            length = math.sqrt((x - eye_x) ** 2 + (y - eye_y) ** 2) + 1e-9
            weight = min(length / frame[5], 6.0) ** tune[7]
            total += weight
            distance = _interpolate(squared, x, y)[0]
            hit = 1 / (1 + (distance / (tolerance + 0.005 * length)) ** 4)
            if _passes_wall(squared, eye_x, eye_y, (x - eye_x) / length, (y - eye_y) / length, length, clear):
                rates[0, n] += weight * (hit - 1)
                rates[1, n] += weight * (1 - 0.5 * hit)
                continue
            rates[0, n] += weight * hit
            i, j = int(math.floor(y)) - MARGIN, int(math.floor(x)) - MARGIN
            if not (0 <= i < cells.shape[0] and 0 <= j < cells.shape[1] and cells[i, j] in (FREE, OCCUPIED)):
                rates[2, n] += weight * (1 - hit)
        for i in range(3):
            rates[i, n] /= total
    return rates


@kernel
def _passes_wall(squared: Array, column: float, row: float, dx: float, dy: float, length: float, clear: float) -> bool:
    """Say whether a ray enters a wall and then gets clear of it. One that only grazes a wall does not."""
    table, height, width = squared.ravel(), int32(squared.shape[0]), int32(squared.shape[1])
    at, entered, length = float32(clear), False, min(length, float(width + height))
    while at < length:
        x, y = float32(column + at * dx), float32(row + at * dy)
        clearance = float32(table[index_of(x, y, width, height)])
        if entered and clearance >= clear * clear:
            return True
        entered |= clearance == 0
        at += stride(x, y, float32(dx), float32(dy), clearance)
    return False
