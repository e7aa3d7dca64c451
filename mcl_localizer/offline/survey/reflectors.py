"""The site's reflectors: those of each drive, merged, less those that moved."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import OCCUPIED, Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.survey.lattice import Lattice
from mcl_localizer.offline.survey.reflector_fit import SAME_REFLECTOR_M, DriveReflectors

VIEW_SPACING_M = 0.25  # Chosen: of the lattice that records where each drive looked.
_MAX_SIGMA_M = 0.3  # Chosen: a reflector that is known worse could be taken for its neighbour.
_GATE_SIGMAS = 3.0  # Chosen: within which two drives saw the same reflector.
_MAP_SIGMA_CELLS = 0.5  # Derived: a surface lies anywhere in its cell, and all drives share that error.
_WALL_DISTANCE_M = 0.15  # Chosen: a reflector hangs on something that the map has, within this or two cells.
_SIGHTINGS_PER_MISS = 3  # Chosen: drives that must have seen a reflector, for each that looked in vain.


class Reflector(NamedTuple):
    x: float
    y: float
    sigma: float  # Metres, along its worst direction.
    drives: int
    left_out: str | None  # The reason, if it is not on the list.


@dataclass
class _Track:
    place: Array
    covariance: Array
    was_absent: bool  # An earlier drive had looked there.
    last_drive: int
    drives: int = 1
    misses: int = 0
    is_missing: bool = False  # The last drive that looked did not see it.


class ReflectorHistory:
    def __init__(self, grid: Grid) -> None:
        self._lattice = Lattice(grid, VIEW_SPACING_M)
        self._viewed = np.zeros(self._lattice.size, bool)
        self._tracks: list[_Track] = []
        self._drives = 0

    def add(self, seen: DriveReflectors) -> None:
        """Take the next drive."""
        self._drives += 1
        for place, covariance in zip(seen.places, seen.covariances, strict=True):
            if (track := self._match(place, covariance)) is None:
                was_absent = bool(self._viewed[self._lattice.squares(place[np.newaxis])[0]])
                self._tracks.append(_Track(place, covariance, was_absent, self._drives))
                continue
            gain = track.covariance @ np.linalg.inv(track.covariance + covariance)
            track.place = track.place + gain @ (place - track.place)
            track.covariance = track.covariance - gain @ track.covariance
            track.drives += track.last_drive != self._drives
            track.last_drive, track.is_missing = self._drives, False
        squares = self._lattice.squares(np.reshape([track.place for track in self._tracks], (-1, 2)))
        for track, was_viewed in zip(self._tracks, np.isin(squares, seen.viewed), strict=True):
            if was_viewed and track.last_drive != self._drives:
                track.misses, track.is_missing = track.misses + 1, True
        # Forget what is long gone, or passers-by would fill the memory.
        self._tracks = [track for track in self._tracks if track.misses <= _SIGHTINGS_PER_MISS + track.drives]
        self._viewed[seen.viewed] = True

    def _match(self, place: Array, covariance: Array) -> _Track | None:
        if not self._tracks:
            return None
        offsets = np.array([track.place for track in self._tracks]) - place
        spreads = np.array([track.covariance for track in self._tracks]) + covariance
        gates = _GATE_SIGMAS**2 * spreads + SAME_REFLECTOR_M**2 * np.eye(2)
        distances = np.einsum("ni,nij,nj->n", offsets, np.linalg.inv(gates), offsets)
        return self._tracks[distances.argmin()] if distances.min() < 1 else None

    def conclude(self, updated_map: Grid, is_masked: Callable[[Array], Array]) -> list[Reflector]:
        """Return every bright thing that stood still for a drive, in the order of x."""
        found = []
        for track in self._tracks:
            sigma = math.hypot(
                _MAP_SIGMA_CELLS * updated_map.resolution, np.linalg.eigvalsh(track.covariance)[-1] ** 0.5
            )
            has_moved = track.is_missing or track.drives < _SIGHTINGS_PER_MISS * track.misses
            reasons = (
                ("moved", has_moved),
                ("uncertain", sigma > _MAX_SIGMA_M),
                # What only one drive saw may have been parked there.
                ("seen_once", track.drives == 1 and track.was_absent),
                ("masked", track.drives == 1 and is_masked(track.place[np.newaxis])[0]),
                ("off_the_walls", track.drives == 1 and not _is_on_wall(updated_map, track)),
            )
            reason = next((name for name, applies in reasons if applies), None)
            found.append(Reflector(float(track.place[0]), float(track.place[1]), sigma, track.drives, reason))
        return sorted(found, key=lambda reflector: (reflector.x, reflector.y))


def _is_on_wall(grid: Grid, track: _Track) -> bool:
    radius = max(_WALL_DISTANCE_M, 2 * grid.resolution)
    steps = np.linspace(-radius, radius, 2 * math.ceil(radius / grid.resolution) + 1)
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return bool((grid.state_at(track.place + offsets[np.hypot(*offsets.T) <= radius]) == OCCUPIED).any())


def encode_reflectors(reflectors: list[Reflector]) -> str:
    """Return a landmarks_file."""
    lines = (f"  - {{x: {each.x:.3f}, y: {each.y:.3f}, sigma: {each.sigma:.3f}}}\n" for each in reflectors)
    return "# Reflectors in the map frame, in metres. sigma is one standard deviation.\nlandmarks:\n" + "".join(lines)
