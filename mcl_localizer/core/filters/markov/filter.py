"""The grid filter (Burgard, Derr, Fox and Cremers, 1998; Probabilistic Robotics, section 8.2)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcl_localizer.core.base.settings import FilterSettings
from mcl_localizer.core.filters.markov import blur, lead, priors
from mcl_localizer.core.filters.markov import cells as pyramid
from mcl_localizer.core.filters.markov.cells import TOP, Cells, Lattice
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.errors import LocalizerError

_DENSE = 1e-6  # A cell that holds more is split, if there is room.
_THIN = 1e-7  # Siblings that hold less are merged.
_NEGLIGIBLE = 1e-13  # A cell that holds less is no longer active.
_LEAST_REST = 1e-6  # Of a spread, for all of free space.
_NOTHING = Cells(np.empty(0, np.int64), np.empty(0))


class GridFilter:
    """Probabilities of (x, y, yaw) cells, fine where the belief is dense. It draws no random numbers."""

    _cells: Cells
    _cloud: tuple[Array, Array] | None
    _anywhere: bool  # It was spread, and has not gathered yet.

    def __init__(self, settings: FilterSettings | None = None, grid: Grid | None = None) -> None:
        self.settings = settings or FilterSettings()
        self.grid = grid  # Where a spread belief may be.
        self._lattice = Lattice(0.0, 0.0, self.settings.grid_cell_size)
        self._free: tuple[object, priors.FreeSpace] | None = None
        self._restart(_NOTHING, anywhere=False)

    def start(self, places: Sequence[Estimate]) -> None:
        """Fill the cells under Gaussians, each according to its share."""
        self._centre_on(places[0].pose)
        self._restart(pyramid.total(*self._under(places)), anywhere=False)

    def spread(self, grid: Grid, likely: Sequence[Estimate] = ()) -> None:
        """Give each `likely` place its share, and fill free space evenly with the rest."""
        self.grid = grid
        self._centre_on(grid.origin)
        rest = self._free_space(grid).cells().scaled(max(1 - sum(place.share for place in likely), _LEAST_REST))
        self._restart(pyramid.total(rest, *self._under(likely)), anywhere=True)

    def update(self, motion: MotionModel, step: PoseLike, sensor: SensorModel[Any], observation: Any) -> Estimate:
        """Move, weigh and estimate."""
        if not self._cells.size:
            raise LocalizerError("the filter has no cells yet; call start() or spread() first")
        if self._lattice.metres != self.settings.grid_cell_size:
            self._change_cells()

        def likelihood(poses: Array) -> Array:
            logs = np.asarray(sensor.log_likelihood(poses, observation), dtype=float)
            # Where nothing is possible, or the model is broken, there is nothing to learn.
            return logs if math.isfinite(logs.max()) else np.zeros(len(poses))

        free = None if self.grid is None else self._free_space(self.grid)
        prior, posterior = self._weigh(self._moved(motion, np.asarray(step, dtype=float), free), likelihood)
        estimate = lead.heaviest(self._lattice, Cells(prior.keys, posterior))
        if sensor.refines:
            posterior, estimate = lead.hold_ties(self._lattice, prior, posterior, estimate)
        self._cells, self._cloud = pyramid.total(_normalized(Cells(prior.keys, posterior))), None
        self._anywhere = self._anywhere and not estimate.is_compact()
        return estimate

    def cloud(self) -> tuple[Array, Array]:
        """Return the centres of the heaviest cells, at most `max_particles`, and their weights."""
        if self._cloud is None:
            shown = self._cells.only(pyramid.heaviest(self._cells.masses, self.settings.max_particles))
            shown = shown.only(shown.masses >= 1e-4 * shown.masses.max(initial=0))  # RViz draws them all alike.
            self._cloud = self._lattice.centres(shown.keys), shown.masses / shown.masses.sum()
        return self._cloud

    def cells(self) -> tuple[Array, Array, Array]:
        """Return the centre, level and probability of every active cell."""
        return self._lattice.centres(self._cells.keys), pyramid.levels(self._cells.keys), self._cells.masses

    @property
    def _kept(self) -> int:
        """The cells that may enter an update. The rest of the limit is room for splitting."""
        return self.settings.grid_max_cells // 2

    def _restart(self, cells: Cells, anywhere: bool) -> None:
        cells = _normalized(pyramid.coarsen(cells, self._kept)) if cells.size else cells
        self._cells, self._anywhere, self._cloud = cells, anywhere, None

    def _under(self, places: Sequence[Estimate]) -> list[Cells]:
        return [priors.gaussian(place, self._lattice, max(self._kept // 4 // len(places), 27)) for place in places]

    def _centre_on(self, pose: PoseLike) -> None:
        """Bring the lattice within reach of a pose. It moves in long strides, so that it seldom does."""
        metres = self.settings.grid_cell_size
        stride = metres * (pyramid.SIDE // 4)
        self._lattice = Lattice(round(pose[0] / stride) * stride, round(pose[1] / stride) * stride, metres)

    def _change_cells(self) -> None:
        """Carry the belief over to cells of a new size."""
        old, cells = self._lattice, self._cells
        centres, levels = old.centres(cells.keys), pyramid.levels(cells.keys)
        self._centre_on(centres[0])
        # No finer than they were, or the belief would be full of holes.
        levels = np.clip(levels + math.ceil(math.log2(old.metres / self._lattice.metres)), levels, TOP)
        self._cells = pyramid.total(Cells(self._lattice.keys(centres, levels), cells.masses))

    def _free_space(self, grid: Grid) -> priors.FreeSpace:
        recipe = grid, self._lattice, self._kept
        if self._free is None or self._free[0] != recipe:
            self._free = recipe, priors.FreeSpace(grid, self._lattice, self._kept * 3 // 4)
        return self._free[1]

    def _moved(self, motion: MotionModel, step: Array, free: priors.FreeSpace | None) -> Cells:
        cells = self._cells
        if step.any():
            noise = motion.covariance(step)
            cells = blur.move(cells, self._lattice, step, noise, self.settings.grid_max_cells, _NEGLIGIBLE)
        if self._anywhere and free is not None:  # A tracked robot may well drive where the map is wrong or blank.
            cells = cells.only(free.holds(cells.keys))
            cells = _normalized(cells) if cells.size else free.cells()
        return pyramid.coarsen(cells, self._kept, _THIN)

    def _weigh(self, prior: Cells, likelihood: Callable[[Array], Array]) -> tuple[Cells, Array]:
        """Return the prior in finer cells, and their posterior masses.

        A coarse cell's centre says little of the rest of it, so the heaviest are split and weighed again, in rounds.
        """
        logs = likelihood(self._lattice.centres(prior.keys))
        for rounds_left in range(TOP, -1, -1):
            masses = prior.masses * np.exp(logs - logs.max())
            coarse = np.flatnonzero((masses > _DENSE * masses.sum()) & (pyramid.levels(prior.keys) > 0))
            if not len(coarse) or not rounds_left:
                break
            depth = min(int(pyramid.levels(prior.keys[coarse[np.argmax(masses[coarse])]])), rounds_left)
            room = (self.settings.grid_max_cells - prior.size) // 7
            chosen = coarse[pyramid.heaviest(masses[coarse], room // depth)]
            if not len(chosen):
                break
            finer = pyramid.split(prior.only(chosen))
            prior = Cells(*(np.concatenate([np.delete(a, chosen), b]) for a, b in zip(prior, finer, strict=True)))
            logs = np.concatenate([np.delete(logs, chosen), likelihood(self._lattice.centres(finer.keys))])
        return prior, masses / masses.sum()


def _normalized(cells: Cells) -> Cells:
    cells = cells.scaled(1 / cells.masses.sum())
    return cells.only(cells.masses > _NEGLIGIBLE)
