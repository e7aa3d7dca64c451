"""Score one scan at every free pose of a coarse lattice."""

from __future__ import annotations

import math

import numpy as np
from numpy import uint64

from mcl_localizer.core.maps.distance import MARGIN, DistanceMap
from mcl_localizer.core.maps.grid import FREE, OCCUPIED
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import Region
from mcl_localizer.core.sensors.laser import refinement
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.kernels.jit import in_slices, kernel

_SPACING = 0.15  # Metres between nodes.
_HEADINGS, _SECTORS = 144, 6  # Each node keeps its best heading in each sector.
_LEVELS = 0.10, 0.16, 0.22, 0.29, 0.38  # A beam scores a point for each of these distances to a wall that it is within.
_BEAMS = 255 // len(_LEVELS)  # So a node's score fits a byte, and one 64-bit addition serves eight nodes.
_REACH = 15.0  # Metres. Further out, one step in heading moves a beam's end right past a wall.
_PEAKS = 1500
_HOPELESS, _FEWEST = 0.35, 100  # Poses that fit this much worse than the best are left out, if enough remain.
_ROUGH = gaussian.isotropic(0.2, 0.05)


class Lattice:
    """The map, coarsened for searching."""

    def __init__(self, walls: DistanceMap, threads: int = 1) -> None:
        self._walls, self._threads = walls, threads
        self._stride = max(1, round(_SPACING / walls.grid.resolution))
        levels = np.maximum(np.array(_LEVELS) * max(1.0, walls.grid.resolution / _SPACING), 0)
        points = (walls.levels()[:, np.newaxis] <= levels).sum(axis=1).astype(np.uint8)
        self._table, self._free = _coarsen(walls, points, self._stride)
        # The row and column of each run of eight nodes with free space.
        self._words = np.argwhere(self._free.view(uint64)) * (1, 8)

    def search(self, scan: Scan, near: Region = None) -> Array:
        """Return poses at which the scan fits, best first."""
        words = self._words
        if near is not None:
            middles = self._positions(words[:, 0], words[:, 1] + 3.5)
            words = words[np.hypot(*(middles - near[:2]).T) <= near[2] + 4 * self._spacing]
        poses = self._peaks(words, *self._score(words, _landmarks(scan)), min(_PEAKS, 100 + len(words) // 3))
        # The lattice sees neither detail nor beams through walls. A quick alignment sees both.
        few = np.ascontiguousarray(scan.surfels[:, :: scan.surfels.shape[1] // 60 + 1])
        poses, _, agreement = refinement.agreement(
            self._walls, poses, np.broadcast_to(_ROUGH, (len(poses), 3, 3)), few, scan.origin
        )
        order = np.argsort(-agreement, kind="stable")
        if near is not None:
            order = order[np.hypot(*(poses[order, :2] - near[:2]).T) <= near[2]]
        hopeful = np.count_nonzero(agreement[order] > agreement[order].max(initial=-1) - _HOPELESS)
        return poses[order[: max(hopeful, _FEWEST)]]

    @property
    def _spacing(self) -> float:
        return self._stride * self._walls.grid.resolution

    def _positions(self, rows: Array, columns: Array) -> Array:
        return self._walls.grid.to_world(np.column_stack([columns, rows]) * self._stride + self._stride // 2 + 0.5)

    def _score(self, words: Array, points: Array) -> tuple[Array, Array]:
        """Return the best score and its heading, by [word, sector, node]."""
        angles = np.arange(_HEADINGS)[:, np.newaxis] * (math.tau / _HEADINGS)
        ends = np.exp(1j * angles) * (points[:, 0] + 1j * points[:, 1]) / self._spacing
        rows = np.clip(np.rint(ends.imag), -self._table.shape[0], self._table.shape[0]).astype(np.int64)
        columns = np.clip(np.rint(ends.real), -self._table.shape[1], self._table.shape[1]).astype(np.int64)
        above, beside = int(np.abs(rows).max()), int(np.abs(columns).max())
        table = np.pad(self._table, ((above, above), (beside, beside)))
        width = table.shape[1]
        eights: Array = np.ndarray((table.size - 7,), uint64, table.data, strides=(1,))  # One begins at every byte.
        starts = (words[:, 0] + above) * width + words[:, 1] + beside
        shifts = rows * width + columns
        best = np.zeros((len(words), _SECTORS, 8), np.uint16)
        in_slices(lambda a, b: _sweep(eights, starts[a:b], shifts, best[a:b]), len(words), self._threads, 256)
        best *= self._free[words[:, :1], words[:, 1:] + np.arange(8)][:, np.newaxis, :]
        return (best >> 8).astype(np.uint8), best.astype(np.uint8)

    def _peaks(self, words: Array, scores: Array, headings: Array, count: int) -> Array:
        """Return the best poses, at most one for each patch of nodes and sector."""
        flat = scores.ravel()
        at_least = np.cumsum(_histogram(flat)[::-1])
        top = np.flatnonzero(flat >= max(255 - np.searchsorted(at_least, 12 * count), 1))
        top = top[np.argsort(255 - flat[top], kind="stable")][: 24 * count]
        word, sector, node = np.unravel_index(top, scores.shape)
        rows, columns = words[word, 0], words[word, 1] + node
        patches = ((rows // 3) * self._table.shape[1] + columns // 3) * _SECTORS + sector
        kept = np.sort(np.unique(patches, return_index=True)[1])[:count]
        yaws = se2.wrap(headings.ravel()[top[kept]] * (math.tau / _HEADINGS) + self._walls.grid.origin[2])
        return np.column_stack([self._positions(rows[kept], columns[kept]), yaws])


def _landmarks(scan: Scan) -> Array:
    """Choose beams spread along the surfaces seen. Spread by angle, most would fall on the nearest wall."""
    ranges = np.hypot(*(scan.points - scan.origin).T)
    points = scan.points[ranges <= max(_REACH, float(np.median(ranges)))]
    if len(points) <= _BEAMS:
        return points
    along = np.cumsum(np.sqrt(np.hypot(*(points - scan.origin).T)))
    return points[np.searchsorted(along, (np.arange(_BEAMS) + 0.5) * along[-1] / _BEAMS)]


def _coarsen(walls: DistanceMap, points: Array, stride: int) -> tuple[Array, Array]:
    """Return each node's points, and whether its block has a free cell. Rows are padded to whole words."""
    cells = walls.grid.cells
    rows, columns = (np.minimum(np.arange(0, size, stride) + stride // 2, size - 1) for size in cells.shape)
    table = points[walls.squared[rows + MARGIN][:, columns + MARGIN]]
    table[(table > 0) & (cells[rows][:, columns] == OCCUPIED)] = points[0]
    free = np.zeros_like(table)
    for row, column in np.ndindex(min(stride, cells.shape[0]), min(stride, cells.shape[1])):
        part = cells[row::stride, column::stride]
        free[: part.shape[0], : part.shape[1]] |= part == FREE
    padding = (0, 0), (0, -len(columns) % 8)
    return np.ascontiguousarray(np.pad(table, padding)), np.ascontiguousarray(np.pad(free, padding))


@kernel
def _sweep(eights: Array, starts: Array, shifts: Array, best: Array) -> None:
    """Write the highest score * 256 + heading."""
    for word in range(len(starts)):
        for heading in range(_HEADINGS):
            total = uint64(0)
            for beam in range(shifts.shape[1]):
                total += eights[uint64(starts[word] + shifts[heading, beam])]
            sector = heading * _SECTORS // _HEADINGS
            for node in range(8):  # Little-endian, as every processor that numba supports is.
                entry = np.uint16(((total >> uint64(8 * node)) & uint64(255)) * uint64(256) + uint64(heading))
                best[word, sector, node] = max(best[word, sector, node], entry)


@kernel
def _histogram(scores: Array) -> Array:
    counts = np.zeros(256, np.int64)
    for score in scores:
        counts[score] += 1
    return counts
