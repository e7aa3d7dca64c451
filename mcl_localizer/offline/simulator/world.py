"""A floor plan made of polygons: rays are cast against it exactly, and maps are drawn from it."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN
from mcl_localizer.core.numerics.se2 import Array, PoseLike, invert, transform


def box(left: float, bottom: float, right: float, top: float, turn: float = 0.0) -> Array:
    """Return a rectangle's corners, turned about its centre."""
    x, y = (right - left) / 2, (top - bottom) / 2
    return transform((left + x, bottom + y, turn), np.array([(-x, -y), (x, -y), (x, y), (-x, y)]))


def disc(x: float, y: float, radius: float) -> Array:
    """Return the corners of a nearly round polygon."""
    angles = np.linspace(0.0, math.tau, 12, endpoint=False)
    return np.column_stack((x + radius * np.cos(angles), y + radius * np.sin(angles)))


class World:
    """The floor inside `outline`, less the `obstacles`. All are polygons, and all walls are upright and tall."""

    def __init__(self, outline: Iterable, obstacles: Iterable[Array] = ()) -> None:
        self.outline = np.array(outline, dtype=float)
        self.obstacles = [np.asarray(obstacle, dtype=float) for obstacle in obstacles]
        polygons = [self.outline, *self.obstacles]
        self._starts = np.concatenate(polygons)
        self._edges = np.concatenate([np.roll(polygon, -1, axis=0) - polygon for polygon in polygons])

    def cast(self, origins: Array, bearings: Array) -> Array:
        """Return the distance to the first wall along each bearing, or inf. Give one (x, y) origin, or one a ray."""
        origins = np.atleast_2d(origins)
        cos, sin = np.cos(bearings)[:, None], np.sin(bearings)[:, None]
        x, y = self._starts[:, 0] - origins[:, :1], self._starts[:, 1] - origins[:, 1:2]
        edge_x, edge_y = self._edges.T
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = 1.0 / (cos * edge_y - sin * edge_x)
            along_ray = (x * edge_y - y * edge_x) * scale
            along_edge = (x * sin - y * cos) * scale
            # The slack keeps a ray from slipping between two edges at their corner.
            hit = (along_ray > 0.0) & (np.abs(along_edge - 0.5) <= 0.5 + 1e-9)
        return np.where(hit, along_ray, np.inf).min(axis=1)

    def is_free(self, points: Array) -> Array:
        """Return whether each (x, y) point is on open floor."""
        free = _inside(self.outline, points)
        for obstacle in self.obstacles:
            free &= ~_inside(obstacle, points)
        return free

    def draw(self, resolution: float, origin: PoseLike, width: int, height: int) -> Array:
        """Return the cells that a perfect mapper would make, row 0 at the origin.

        A cell that a surface passes through is occupied; what lies behind is unknown.
        """
        rows, columns = np.indices((height, width)).reshape(2, -1)
        centres = transform(origin, (np.column_stack((columns, rows)) + 0.5) * resolution)
        cells = np.where(self.is_free(centres), FREE, UNKNOWN).astype(np.int8).reshape(height, width)
        for start, edge in zip(self._starts, self._edges, strict=True):
            shares = np.linspace(0.0, 1.0, 2 + int(4 * np.hypot(*edge) / resolution))[:, None]
            column, row = np.floor(transform(invert(origin), start + shares * edge) / resolution).astype(int).T
            on_map = (column >= 0) & (column < width) & (row >= 0) & (row < height)
            cells[row[on_map], column[on_map]] = OCCUPIED
        wall = cells == OCCUPIED
        between_faces = (wall[:-2, 1:-1] & wall[2:, 1:-1]) | (wall[1:-1, :-2] & wall[1:-1, 2:])
        inner = cells[1:-1, 1:-1]
        inner[between_faces & (inner == UNKNOWN)] = OCCUPIED
        return cells


def _inside(polygon: Array, points: Array) -> Array:
    """Count the edges to the right of each point: an odd number means inside."""
    inside = np.zeros(len(points), dtype=bool)
    x, y = points[:, 0], points[:, 1]
    for (x0, y0), (x1, y1) in zip(polygon, np.roll(polygon, -1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * ((x1 - x0) / (y1 - y0)))
    return inside
