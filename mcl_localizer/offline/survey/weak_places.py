"""Where a map cannot pin the position, and where one more reflector would help most.

A scan is cast from each place. It pins the position along a direction if enough of its beams end on walls that a shift
in that direction would move them off. Unlike a test on normals, that is not misled by a jagged wall.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.distance import MARGIN, DistanceMap
from mcl_localizer.core.maps.grid import FREE, Grid
from mcl_localizer.core.maps.rays import expected_ranges
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.map_changes.regions import Regions, maximum_filter
from mcl_localizer.offline.survey.lattice import Lattice

REFLECTOR_RANGE_M = 5.0  # Chosen: further along a wall, most scans miss a strip of 10 cm.
_BEAMS = 360  # Chosen.
_MIN_BEAMS = 3  # Chosen: so many must constrain a direction.
_ANGLES = np.arange(24) * math.pi / 24  # Chosen: the directions that are tested, in the grid's frame.
_MIN_RELIEF_M = 0.1  # Chosen: a shifted beam's end is off the wall beyond this distance,
_MIN_RELIEF_CELLS = 2.0  # Chosen: and beyond this one.
_SHIFT_RELIEFS = 3.0  # Chosen: the length of the shift, in multiples of that distance.
_MIN_ANISOTROPY = 0.3  # Chosen: weak directions whose mean resultant is shorter count as "every direction".
_CLEARANCE_M = 0.2  # Chosen: a robot's centre stays this far from cells that are not free.
_MIN_ENCLOSED_SHARE = 0.75  # Chosen: with fewer beams that meet a wall at any range, a place is out of doors.
_SAME_SPOT_M = 0.3  # Chosen: a beam that ends this near a reflector shows that it is in view.
_MIN_STRETCH_M = 3.0  # Chosen: a shorter one is crossed before the odometry errs.
_CHUNK_PLACES = 1024  # Chosen: bounds memory.
_BEARINGS = np.arange(_BEAMS) * math.tau / _BEAMS
_DIRECTIONS = np.column_stack([np.cos(_BEARINGS), np.sin(_BEARINGS)])


class WeakPlaces(NamedTuple):
    places: Array  # (n, 2) in the map frame.
    directions: Array  # In the map frame, in radians from 0 to pi. NaN stands for every direction.

    def where(self, chosen: Array) -> WeakPlaces:
        return WeakPlaces(self.places[chosen], self.directions[chosen])


class Stretch(NamedTuple):
    """Connected weak places, between the ends of their longest axis."""

    start: tuple[float, float]
    end: tuple[float, float]
    metres: float
    degrees: float | None  # The weak direction. None stands for every direction.

    def __str__(self) -> str:
        ends = "from ({:.1f}, {:.1f}) to ({:.1f}, {:.1f})".format(*self.start, *self.end)
        direction = "in any direction" if self.degrees is None else f"along {round(self.degrees) % 180}°"
        return f"{self.metres:.0f} m {ends}, {direction}"


class Visibility:
    """What a laser that looks all round sees of a map. Beams that end in `masked` cells are left out."""

    def __init__(self, grid: Grid, range_m: float, masked: Array | None = None) -> None:
        self._grid = grid
        self.range_m = range_m
        self._masked = masked
        self._relief_cells = max(_MIN_RELIEF_M / grid.resolution, _MIN_RELIEF_CELLS)
        self._distances = DistanceMap(grid, max(2.0, 2 * self._relief_cells * grid.resolution), hollow=True)

    def indoor_places(self, lattice: Lattice) -> Array:
        """Return the lattice's places at which a robot can stand, with walls around it."""
        places = lattice.centres(np.arange(lattice.size))
        for offset in _CLEARANCE_M * np.vstack([(0.0, 0.0), _DIRECTIONS[:: _BEAMS // 8]]):
            places = places[self._grid.state_at(places + offset) == FREE]
        endless = sum(self._grid.cells.shape) * self._grid.resolution
        shares = [(self._ranges(part, endless, 10) < 0.99 * endless).mean(axis=1) for part in _chunks(places)]
        return places[np.concatenate(shares) >= _MIN_ENCLOSED_SHARE]

    def weak_directions(self, places: Array) -> tuple[Array, Array]:
        """Return which of the places are weak, and each one's direction as in `WeakPlaces`."""
        counts = np.concatenate([self._constraining_beams(part) for part in _chunks(places)])
        unpinned = counts < _MIN_BEAMS
        number = np.count_nonzero(unpinned, axis=1)
        is_even = np.abs(unpinned @ np.exp(2j * _ANGLES)) < _MIN_ANISOTROPY * number
        # Across the best constrained direction, which the counts give more finely than their threshold does.
        directions = (np.angle(-counts @ np.exp(2j * _ANGLES)) / 2 + self._grid.origin[2]) % math.pi
        return number > 0, np.where(is_even, np.nan, directions)

    def sees_reflector(self, places: Array, reflectors: Array) -> Array:
        spots = Lattice(self._grid, _SAME_SPOT_M / 2)
        marked = np.zeros(spots.shape, bool)
        marked.put(spots.squares(reflectors), True)
        marked = maximum_filter(marked, 1).ravel()
        seen = np.zeros(len(places), bool)
        for numbers, ends in self._near_ends(places) if len(reflectors) else ():
            seen[numbers[marked[spots.squares(ends)]]] = True
        return seen

    def best_reflector(self, places: Array, weights: Array) -> Array | None:
        """Return the point of a wall that is in view from the greatest weight of places, if any is."""
        spots = Lattice(self._grid, _SAME_SPOT_M)
        scores: dict[int, float] = {}
        points: dict[int, Array] = {}
        for numbers, ends in self._near_ends(places):
            squares = spots.squares(ends)
            _, once = np.unique(numbers * spots.size + squares, return_index=True)
            distinct, first, inverse = np.unique(squares[once], return_index=True, return_inverse=True)
            # Of points that the same places see, prefer the one in their middle.
            nearness = 1 - np.hypot(*(ends - places[numbers]).T) / (2 * REFLECTOR_RANGE_M)
            sums = np.bincount(inverse, (weights[numbers] * nearness)[once], len(distinct))
            for square, score, point in zip(distinct.tolist(), sums.tolist(), ends[once[first]], strict=True):
                scores[square] = scores.get(square, 0.0) + score
                points[square] = point
        return points[max(scores, key=scores.__getitem__)] if scores else None

    def _ranges(self, places: Array, limit_m: float, stride: int = 1) -> Array:
        """Return metres by [place, beam]."""
        poses = np.column_stack([places, np.zeros(len(places))])
        return expected_ranges(self._distances, poses, (0.0, 0.0), _DIRECTIONS[::stride], limit_m).T

    def _ends(self, places: Array, limit_m: float) -> tuple[Array, Array, Array]:
        """For each beam that ends on a trusted wall, return the number of its place, its end, and that cell."""
        ranges = self._ranges(places, limit_m)
        numbers, beams = np.nonzero(ranges < np.float32(limit_m))
        ends = places[numbers] + ranges[numbers, beams, np.newaxis] * _DIRECTIONS[beams]
        columns, rows = np.floor(self._grid.to_cells(ends)).astype(int).T
        cells = np.ravel_multi_index((rows, columns), self._grid.cells.shape, mode="clip")
        kept = slice(None) if self._masked is None else ~self._masked.ravel()[cells]
        return numbers[kept], ends[kept], cells[kept]

    def _near_ends(self, places: Array) -> Iterator[tuple[Array, Array]]:
        for count, part in enumerate(_chunks(places)):
            numbers, ends, _ = self._ends(part, min(self.range_m, REFLECTOR_RANGE_M))
            yield numbers + count * _CHUNK_PLACES, ends

    def _constraining_beams(self, places: Array) -> Array:
        """Return counts by [place, direction]."""
        numbers, _, cells = self._ends(places, self.range_m)
        cells, inverse = np.unique(cells, return_inverse=True)
        rows, columns = np.add(np.unravel_index(cells, self._grid.cells.shape), MARGIN)
        table = self._distances.squared
        counts = np.empty((len(places), len(_ANGLES)))
        for number, angle in enumerate(_ANGLES):
            up, across = (round(_SHIFT_RELIEFS * self._relief_cells * part(angle)) for part in (math.sin, math.cos))
            shifted = (
                np.ravel_multi_index((rows + sign * up, columns + sign * across), table.shape, mode="clip")
                for sign in (1, -1)
            )
            leaves_wall = np.max([table.take(each) for each in shifted], axis=0) > self._relief_cells**2
            counts[:, number] = np.bincount(numbers, leaves_wall[inverse], len(places))
        return counts


def stretches(lattice: Lattice, weak: WeakPlaces) -> tuple[list[Stretch], WeakPlaces]:
    """Return the groups of weak places that are long enough to matter, the longest first, and their places."""
    squares = lattice.squares(weak.places)
    marked = np.zeros(lattice.shape, bool)
    marked.put(squares, True)
    labels = Regions(maximum_filter(marked, 1)).labels.take(squares)
    found = {label: _stretch(weak.where(labels == label), lattice.spacing_m) for label in np.unique(labels)}
    kept = {label: stretch for label, stretch in found.items() if stretch.metres >= _MIN_STRETCH_M}
    return sorted(kept.values(), key=lambda stretch: -stretch.metres), weak.where(np.isin(labels, list(kept)))


def _stretch(weak: WeakPlaces, spacing_m: float) -> Stretch:
    offsets = (weak.places - weak.places.mean(axis=0)) @ (1, 1j)
    axis = np.exp(0.5j * np.angle(np.sum(offsets**2)))
    along = (offsets / axis).real
    aside = np.abs((offsets / axis).imag) / 10  # Of the places at an end, take the one nearest to the axis.
    start, end = sorted(weak.places[[(along + aside).argmin(), (along - aside).argmax()]].tolist())
    resultant = np.nan_to_num(np.exp(2j * weak.directions)).mean()
    degrees = math.degrees(np.angle(resultant) / 2) % 180 if abs(resultant) >= _MIN_ANISOTROPY else None
    return Stretch((start[0], start[1]), (end[0], end[1]), float(np.ptp(along)) + spacing_m, degrees)


def drift_weights(weak: Array, pinned: Array) -> Array:
    """Return each weak place's distance to the nearest pinned one, with which the odometry's error grows."""
    if not len(pinned):
        pinned = weak[[weak[:, 0].argmin(), weak[:, 0].argmax(), weak[:, 1].argmin(), weak[:, 1].argmax()]]
    sample = pinned[:: math.ceil(len(pinned) / (4 * _CHUNK_PLACES))] @ (1, 1j)
    return np.concatenate([np.abs((part @ (1, 1j))[:, np.newaxis] - sample).min(axis=1) for part in _chunks(weak)])


def _chunks(places: Array) -> list[Array]:
    return [places[first : first + _CHUNK_PLACES] for first in range(0, max(len(places), 1), _CHUNK_PLACES)]
