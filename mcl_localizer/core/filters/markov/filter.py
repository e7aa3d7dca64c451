"""The grid filter (Burgard, Derr, Fox and Cremers, 1998; Probabilistic Robotics, section 8.2)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcl_localizer.core.base.settings import FilterSettings
from mcl_localizer.core.filters.markov import blur, modes, priors
from mcl_localizer.core.filters.markov import cells as pyramid
from mcl_localizer.core.filters.markov.cells import TOP, Cells, SearchLattice
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.errors import LocalizerError

_SPLIT_MASS = 1e-6  # Chosen: a cell with more probability is split, if the limit on cells allows.
_MERGE_MASS = 1e-7  # Chosen: siblings with less probability in total are merged.
_NEGLIGIBLE_MASS = 1e-13  # Chosen: a cell with less probability is dropped.
_MIN_UNIFORM_MASS = 1e-6  # Chosen: the least probability that a global initialization gives to free space.
_NO_CELLS = Cells(np.empty(0, np.int64), np.empty(0))


class GridFilter:
    """A histogram filter over (x, y, yaw), with finer cells where the belief is dense. It is deterministic."""

    _cells: Cells
    _cloud: tuple[Array, Array] | None
    _is_global: bool  # Global localization is in progress: the belief has not converged yet.

    def __init__(self, settings: FilterSettings | None = None, grid: Grid | None = None) -> None:
        self.settings = settings or FilterSettings()
        self.grid = grid  # In global localization, the belief is confined to its free space.
        self._lattice = SearchLattice(0.0, 0.0, self.settings.grid_cell_size)
        self._free_space_cache: tuple[object, priors.FreeSpace] | None = None
        self._restart(_NO_CELLS, is_global=False)

    def start(self, places: Sequence[Estimate]) -> None:
        """Reset to a mixture of Gaussians, weighted by their shares."""
        self._centre_on(places[0].pose)
        self._restart(pyramid.total(*self._gaussian_cells(places)), is_global=False)

    def spread(self, grid: Grid, likely: Sequence[Estimate] = ()) -> None:
        """Reset for global localization: `likely` Gaussians get their shares; the rest is uniform in free space."""
        self.grid = grid
        self._centre_on(grid.origin)
        uniform = (
            self._free_space(grid).cells().scaled(max(1 - sum(place.share for place in likely), _MIN_UNIFORM_MASS))
        )
        self._restart(pyramid.total(uniform, *self._gaussian_cells(likely)), is_global=True)

    def update(self, motion: MotionModel, step: PoseLike, sensor: SensorModel[Any], observation: Any) -> Estimate:
        """Predict by the odometry step, and correct by the observation. Return the heaviest cluster."""
        if not self._cells.size:
            raise LocalizerError("the filter has no cells yet; call start() or spread() first")
        if self._lattice.metres != self.settings.grid_cell_size:
            self._change_cell_size()

        def log_likelihood(poses: Array) -> Array:
            logs = np.asarray(sensor.log_likelihood(poses, observation), dtype=float)
            # If every pose is impossible, or the model returns NaN, ignore the observation.
            return logs if math.isfinite(logs.max()) else np.zeros(len(poses))

        free = None if self.grid is None else self._free_space(self.grid)
        prior, posterior = self._correct(self._predict(motion, np.asarray(step, dtype=float), free), log_likelihood)
        estimate = modes.heaviest_cluster(self._lattice, Cells(prior.keys, posterior))
        if sensor.refines:
            posterior, estimate = modes.preserve_ties(self._lattice, prior, posterior, estimate)
        self._cells = pyramid.total(_normalized(Cells(prior.keys, posterior)))
        self._cloud = None
        self._is_global = self._is_global and not estimate.is_compact()
        return estimate

    def cloud(self) -> tuple[Array, Array]:
        """Return the centres of the heaviest cells, at most `max_particles`, and their weights."""
        if self._cloud is None:
            shown = self._cells.only(pyramid.heaviest(self._cells.masses, self.settings.max_particles))
            shown = shown.only(shown.masses >= 1e-4 * shown.masses.max(initial=0))  # RViz does not show weights.
            self._cloud = self._lattice.centres(shown.keys), shown.masses / shown.masses.sum()
        return self._cloud

    def cells(self) -> tuple[Array, Array, Array]:
        """Return the centre, level and probability of every active cell."""
        return self._lattice.centres(self._cells.keys), pyramid.levels(self._cells.keys), self._cells.masses

    @property
    def _max_prior_cells(self) -> int:
        """The most cells that enter a correction. The rest of `grid_max_cells` is left for splitting."""
        return self.settings.grid_max_cells // 2

    def _restart(self, cells: Cells, is_global: bool) -> None:
        cells = _normalized(pyramid.coarsen(cells, self._max_prior_cells)) if cells.size else cells
        self._cells, self._is_global, self._cloud = cells, is_global, None

    def _gaussian_cells(self, places: Sequence[Estimate]) -> list[Cells]:
        return [
            priors.gaussian(place, self._lattice, max(self._max_prior_cells // 4 // len(places), 27))
            for place in places
        ]

    def _centre_on(self, pose: PoseLike) -> None:
        """Centre the lattice near a pose. The centre is rounded to a large stride, so that it seldom changes."""
        metres = self.settings.grid_cell_size
        stride = metres * (pyramid.SIDE // 4)
        self._lattice = SearchLattice(round(pose[0] / stride) * stride, round(pose[1] / stride) * stride, metres)

    def _change_cell_size(self) -> None:
        """Convert the belief to a changed `grid_cell_size`."""
        old, cells = self._lattice, self._cells
        centres, levels = old.centres(cells.keys), pyramid.levels(cells.keys)
        self._centre_on(centres[0])
        # No finer than they were, or the belief would be full of holes.
        levels = np.clip(levels + math.ceil(math.log2(old.metres / self._lattice.metres)), levels, TOP)
        self._cells = pyramid.total(Cells(self._lattice.keys(centres, levels), cells.masses))

    def _free_space(self, grid: Grid) -> priors.FreeSpace:
        cache_key = grid, self._lattice, self._max_prior_cells
        if self._free_space_cache is None or self._free_space_cache[0] != cache_key:
            self._free_space_cache = cache_key, priors.FreeSpace(grid, self._lattice, self._max_prior_cells * 3 // 4)
        return self._free_space_cache[1]

    def _predict(self, motion: MotionModel, step: Array, free: priors.FreeSpace | None) -> Cells:
        cells = self._cells
        if step.any():
            noise = motion.covariance(step)
            cells = blur.move(cells, self._lattice, step, noise, self.settings.grid_max_cells, _NEGLIGIBLE_MASS)
        if self._is_global and free is not None:  # A tracked robot may drive where the map is wrong or unknown.
            cells = cells.only(free.overlaps(cells.keys))
            cells = _normalized(cells) if cells.size else free.cells()
        return pyramid.coarsen(cells, self._max_prior_cells, _MERGE_MASS)

    def _correct(self, prior: Cells, log_likelihood: Callable[[Array], Array]) -> tuple[Cells, Array]:
        """Return the prior with its heaviest cells split, and the cells' posterior masses.

        The likelihood at a coarse cell's centre represents the cell poorly, so the heaviest are split and evaluated
        again, in rounds.
        """
        logs = log_likelihood(self._lattice.centres(prior.keys))
        for rounds_left in range(TOP, -1, -1):
            masses = prior.masses * np.exp(logs - logs.max())
            coarse = np.flatnonzero((masses > _SPLIT_MASS * masses.sum()) & (pyramid.levels(prior.keys) > 0))
            if not len(coarse) or not rounds_left:
                break
            depth = min(int(pyramid.levels(prior.keys[coarse[np.argmax(masses[coarse])]])), rounds_left)
            room = (self.settings.grid_max_cells - prior.size) // 7
            chosen = coarse[pyramid.heaviest(masses[coarse], room // depth)]
            if not len(chosen):
                break
            finer = pyramid.split(prior.only(chosen))
            prior = Cells(*(np.concatenate([np.delete(a, chosen), b]) for a, b in zip(prior, finer, strict=True)))
            logs = np.concatenate([np.delete(logs, chosen), log_likelihood(self._lattice.centres(finer.keys))])
        return prior, masses / masses.sum()


def _normalized(cells: Cells) -> Cells:
    cells = cells.scaled(1 / cells.masses.sum())
    return cells.only(cells.masses > _NEGLIGIBLE_MASS)
