"""The weak places of a site, and what to do about them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.maps.mask import Mask
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.survey.lattice import Lattice
from mcl_localizer.offline.survey.weak_places import Stretch, Visibility, WeakPlaces, drift_weights, stretches
from mcl_localizer.parameters import SPECS, Parameters
from mcl_localizer.pipeline.base.findings import Finding

_ASSUMED_RANGE_M = 12.0  # Chosen: that of a common laser, if laser_max_range is no limit.
_WARNING_STRETCH_M = 10.0  # Chosen: over this length, wheels that are 2 % off err by 0.2 m.
_MAX_NAMED = 3  # Chosen: stretches in a finding.


class Weakness(NamedTuple):
    range_m: float
    spacing_m: float
    weak: WeakPlaces
    covered: WeakPlaces  # Weak by the walls alone, but with a reflector in view.
    stretches: list[Stretch]  # Of `weak`, the longest first.
    next_reflector: tuple[float, float] | None  # Where one more would help most.

    def __str__(self) -> str:
        more = f"; and {len(self.stretches) - _MAX_NAMED} shorter stretches" * (len(self.stretches) > _MAX_NAMED)
        return "; ".join(map(str, self.stretches[:_MAX_NAMED])) + more or "none"

    def findings(self, remark: str = "") -> list[Finding]:
        if not self.stretches:
            return []
        cure = "No wall there is near enough for a reflector: put up a post, or use a laser of longer range."
        if self.next_reflector:
            cure = "One more reflector would help most at ({:.1f}, {:.1f}).".format(*self.next_reflector)
        message = f"A laser of {self.range_m:.3g} m cannot pin the pose for {self}. {cure}{remark}"
        return [
            Finding("weak_places", message, "warning" if self.stretches[0].metres >= _WARNING_STRETCH_M else "info")
        ]


def assess(
    view: Visibility, lattice: Lattice, places: Array, reflectors: Array, measured: tuple[Array, Array] | None = None
) -> Weakness:
    """Judge (n, 2) places by the map. `measured` says which were weak on drives, and in which direction."""
    is_weak, directions = view.weak_directions(places)
    if measured is not None:
        directions = np.where(is_weak, directions, measured[1])
        is_weak |= measured[0]
    _, candidates = stretches(lattice, WeakPlaces(places[is_weak], directions[is_weak]))
    is_covered = view.sees_reflector(candidates.places, reflectors)
    (found, weak), covered = stretches(lattice, candidates.where(~is_covered)), candidates.where(is_covered)
    best = None
    if found:
        weights = drift_weights(weak.places, np.vstack([places[~is_weak], covered.places]))
        best = view.best_reflector(weak.places, weights)
    point = None if best is None else (float(best[0]), float(best[1]))
    return Weakness(view.range_m, lattice.spacing_m, weak, covered, found, point)


def assess_map(grid: Grid, parameters: Parameters, feature_maps: FeatureMaps) -> tuple[Weakness, list[Finding]]:
    """Judge all the free space of a map, with the mask and the reflectors that the parameters put to use."""
    is_given = 0 < parameters.laser_max_range < SPECS["laser_max_range"].default
    lattice, masked = Lattice(grid), None
    if feature_maps.mask is not None:
        masked = Mask(feature_maps.mask).cleared(grid).cells != grid.cells
    view = Visibility(grid, parameters.laser_max_range if is_given else _ASSUMED_RANGE_M, masked)
    weakness = assess(view, lattice, view.indoor_places(lattice), listed_reflectors(feature_maps))
    return weakness, weakness.findings(" Give your laser's range with -p laser_max_range:=METRES." * (not is_given))


def listed_reflectors(feature_maps: FeatureMaps) -> Array:
    """Return the places of the listed landmarks. A tag pins the pose as a reflector does."""
    return np.empty((0, 2)) if feature_maps.landmarks is None else feature_maps.landmarks.places
