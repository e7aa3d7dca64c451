"""Global localization by correlative scan matching: score one scan at every free pose of a coarse lattice.

A node is a position of the lattice. A score fits one byte, so eight neighbouring nodes of a row form a 64-bit word, and
one addition scores a beam for all eight.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy import uint64

from mcl_localizer.core.maps.distance import MARGIN, DistanceMap
from mcl_localizer.core.maps.grid import FREE, OCCUPIED
from mcl_localizer.core.maps.mask import Mask
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import Region
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.kernels.jit import in_slices, kernel

_NODE_SPACING_M = 0.15  # Chosen.
_HEADINGS = 144  # Chosen: steps of 2.5 degrees.
_SECTORS = 6  # Chosen: each node keeps its best heading in each sector of 60 degrees.
# Chosen: a beam scores 1 for each that its distance to a wall is within.
_SCORE_THRESHOLDS_M = 0.10, 0.16, 0.22, 0.29, 0.38
_MASKED_SCORE = 3  # Derived: of 5, what a beam scores by chance at a wrong place that looks likely.
_MAX_BEAMS = 255 // len(_SCORE_THRESHOLDS_M)  # Derived: a node's score must fit a byte.
_MAX_RANGE_M = 15.0  # Chosen: farther out, one step in heading moves an endpoint right past a wall.
_MAX_PEAKS = 1500  # Chosen: the most lattice poses that are refined.
_AGREEMENT_MARGIN = 0.35  # Chosen: refined poses whose agreement is this far below the best are dropped.
_MIN_RESULTS = 100  # Chosen: this many are returned regardless of that margin.
_PEAK_COVARIANCE = gaussian.isotropic(0.2, 0.05)  # Chosen: metres and radians, about one lattice step.

# Given rough poses, their covariances and some of the scan's surfels, returns refined poses and the agreement at each.
Ranking = Callable[[Array, Array, Array], tuple[Array, Array]]


class SearchLattice:
    """A coarse table of beam scores over the map, and the search on it."""

    def __init__(self, distance_map: DistanceMap, threads: int = 1, mask: Mask | None = None) -> None:
        self._distance_map, self._threads = distance_map, threads
        self._stride = max(1, round(_NODE_SPACING_M / distance_map.grid.resolution))
        thresholds = np.maximum(
            np.array(_SCORE_THRESHOLDS_M) * max(1.0, distance_map.grid.resolution / _NODE_SPACING_M), 0
        )
        scores = (distance_map.levels()[:, np.newaxis] <= thresholds).sum(axis=1).astype(np.uint8)
        self._table, self._free = _coarsen(distance_map, scores, self._stride)
        if mask is not None:
            for row, line in enumerate(self._table):
                line[mask.covers(self._positions(np.full(len(line), row), np.arange(len(line))))] = _MASKED_SCORE
        # The row and first column of each word that has a free node.
        self._words = np.argwhere(self._free.view(uint64)) * (1, 8)

    def search(self, scan: Scan, near: Region, rank: Ranking, proposed: Array) -> Array:
        """Return (n, 3) poses in the map frame at which the scan fits, best first. `near` is (x, y, radius).

        The `proposed` poses are ranked with the lattice's own.
        """
        words = self._words
        if near is not None:
            centres = self._positions(words[:, 0], words[:, 1] + 3.5)
            words = words[np.hypot(*(centres - near[:2]).T) <= near[2] + 4 * self._spacing]
        poses = self._peaks(words, *self._score(words, _select_points(scan)), min(_MAX_PEAKS, 100 + len(words) // 3))
        poses = np.concatenate([poses, proposed])
        # Lattice scores ignore fine detail and beams through walls, so rank by a quick scan match.
        surfels = np.ascontiguousarray(scan.surfels[:, :: scan.surfels.shape[1] // 60 + 1])
        poses, agreement = rank(poses, np.broadcast_to(_PEAK_COVARIANCE, (len(poses), 3, 3)), surfels)
        order = np.argsort(-agreement, kind="stable")
        if near is not None:
            order = order[np.hypot(*(poses[order, :2] - near[:2]).T) <= near[2]]
        plausible = np.count_nonzero(agreement[order] > agreement[order].max(initial=-1) - _AGREEMENT_MARGIN)
        return poses[order[: max(plausible, _MIN_RESULTS)]]

    @property
    def _spacing(self) -> float:
        return self._stride * self._distance_map.grid.resolution

    def _positions(self, rows: Array, columns: Array) -> Array:
        return self._distance_map.grid.to_world(
            np.column_stack([columns, rows]) * self._stride + self._stride // 2 + 0.5
        )

    def _score(self, words: Array, points: Array) -> tuple[Array, Array]:
        """Return the best score and the index of its heading, each by [word, sector, node]."""
        angles = np.arange(_HEADINGS)[:, np.newaxis] * (math.tau / _HEADINGS)
        ends = np.exp(1j * angles) * (points[:, 0] + 1j * points[:, 1]) / self._spacing
        rows = np.clip(np.rint(ends.imag), -self._table.shape[0], self._table.shape[0]).astype(np.int64)
        columns = np.clip(np.rint(ends.real), -self._table.shape[1], self._table.shape[1]).astype(np.int64)
        pad_rows, pad_columns = int(np.abs(rows).max()), int(np.abs(columns).max())
        table = np.pad(self._table, ((pad_rows, pad_rows), (pad_columns, pad_columns)))
        width = table.shape[1]
        # Overlapping words: one begins at every byte.
        table_words: Array = np.ndarray((table.size - 7,), uint64, table.data, strides=(1,))
        starts = (words[:, 0] + pad_rows) * width + words[:, 1] + pad_columns
        shifts = rows * width + columns
        best = np.zeros((len(words), _SECTORS, 8), np.uint16)
        in_slices(
            lambda a, b: _score_words(table_words, starts[a:b], shifts, best[a:b]), len(words), self._threads, 256
        )
        best *= self._free[words[:, :1], words[:, 1:] + np.arange(8)][:, np.newaxis, :]
        return (best >> 8).astype(np.uint8), best.astype(np.uint8)

    def _peaks(self, words: Array, scores: Array, headings: Array, count: int) -> Array:
        """Return the best poses, with non-maximum suppression: at most one for each sector and 3 x 3 nodes."""
        flat = scores.ravel()
        at_least = np.cumsum(_histogram(flat)[::-1])
        top = np.flatnonzero(flat >= max(255 - np.searchsorted(at_least, 12 * count), 1))
        top = top[np.argsort(255 - flat[top], kind="stable")][: 24 * count]
        word, sector, node = np.unravel_index(top, scores.shape)
        rows, columns = words[word, 0], words[word, 1] + node
        patches = ((rows // 3) * self._table.shape[1] + columns // 3) * _SECTORS + sector
        kept = np.sort(np.unique(patches, return_index=True)[1])[:count]
        yaws = se2.wrap(headings.ravel()[top[kept]] * (math.tau / _HEADINGS) + self._distance_map.grid.origin[2])
        return np.column_stack([self._positions(rows[kept], columns[kept]), yaws])


def _select_points(scan: Scan) -> Array:
    """Subsample the endpoints with a density that grows with range. By angle, most would fall on the nearest wall."""
    ranges = np.hypot(*(scan.points - scan.origin).T)
    points = scan.points[ranges <= max(_MAX_RANGE_M, float(np.median(ranges)))]
    if len(points) <= _MAX_BEAMS:
        return points
    along = np.cumsum(np.sqrt(np.hypot(*(points - scan.origin).T)))
    return points[np.searchsorted(along, (np.arange(_MAX_BEAMS) + 0.5) * along[-1] / _MAX_BEAMS)]


def _coarsen(distance_map: DistanceMap, scores: Array, stride: int) -> tuple[Array, Array]:
    """Return the score of an endpoint at each node, and whether its block has a free cell, padded to whole words."""
    cells = distance_map.grid.cells
    rows, columns = (np.minimum(np.arange(0, size, stride) + stride // 2, size - 1) for size in cells.shape)
    table = scores[distance_map.squared[rows + MARGIN][:, columns + MARGIN]]
    table[(table > 0) & (cells[rows][:, columns] == OCCUPIED)] = scores[0]
    free = np.zeros_like(table)
    for row, column in np.ndindex(min(stride, cells.shape[0]), min(stride, cells.shape[1])):
        part = cells[row::stride, column::stride]
        free[: part.shape[0], : part.shape[1]] |= part == FREE
    padding = (0, 0), (0, -len(columns) % 8)
    return np.ascontiguousarray(np.pad(table, padding)), np.ascontiguousarray(np.pad(free, padding))


@kernel
def _score_words(table_words: Array, starts: Array, shifts: Array, best: Array) -> None:
    """Write the maximum of score * 256 + heading index to `best`, by [word, sector, node]."""
    for word in range(len(starts)):
        for heading in range(_HEADINGS):
            total = uint64(0)
            for beam in range(shifts.shape[1]):
                total += table_words[uint64(starts[word] + shifts[heading, beam])]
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
