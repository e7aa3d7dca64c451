"""The dominant mode of a grid belief, and the handling of ties between modes."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.filters.markov.cells import Cells, SearchLattice, levels
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.particles.clusters import summarize

_PEAK_MASS_RATIO = 0.03  # Chosen: to separate merged modes, keep only cells with this share of the largest cell mass.
_TIE_LOG_ODDS = 1.0  # Chosen: a smaller change of the dominant mode's log odds in one update is discretization bias.
_MODE_MARGIN = gaussian.isotropic(0.2, 0.12)  # Chosen: metres and radians, added to a mode's covariance to delimit it.
_NEGLIGIBLE_SHARE = 1e-4  # Chosen: competing modes with less probability in total are ruled out.


def heaviest_cluster(lattice: SearchLattice, cells: Cells) -> Estimate:
    """Return the cluster with the most probability. Its covariance includes the cells' own, size² / 12."""
    estimate = _cluster(lattice, cells.only(cells.masses > 1e-3 / cells.size))
    if estimate.covariance[2, 2] > 0.1 or np.linalg.eigvalsh(estimate.covariance[:2, :2])[0] > 0.2:
        return _cluster(lattice, cells.only(cells.masses > _PEAK_MASS_RATIO * cells.masses.max()))
    return estimate


def _cluster(lattice: SearchLattice, cells: Cells) -> Estimate:
    mass = float(cells.masses.sum())
    pose, covariance, share = summarize(lattice.centres(cells.keys), cells.masses / mass)[0]
    cell_variance = lattice.sizes(0) ** 2 / 12 * float(cells.masses @ 4.0 ** levels(cells.keys)) / mass
    return Estimate(pose, covariance + np.diag(cell_variance), share * mass)


def preserve_ties(lattice: SearchLattice, prior: Cells, posterior: Array, mode: Estimate) -> tuple[Array, Estimate]:
    """Undo a small change in the odds between the dominant mode and the rest. Return the posterior and the mode.

    Two identical places lie differently across the cells of the map and of the belief, so a sharp sensor model slightly
    favours the same one at every update. Bayes' rule would accumulate that bias into certainty.
    """
    if mode.share > 1 - _NEGLIGIBLE_SHARE:
        return posterior, mode
    offsets = gaussian.offsets(lattice.centres(prior.keys), mode.pose)
    inside = (offsets @ np.linalg.inv(mode.covariance + _MODE_MARGIN) * offsets).sum(axis=1) < 25
    before, after = (float(masses @ inside / masses.sum()) for masses in (prior.masses, posterior))
    if not (min(before, after) > _NEGLIGIBLE_SHARE and max(before, after) < 1 - _NEGLIGIBLE_SHARE):
        return posterior, mode
    inside_factor, outside_factor = before / after, (1 - before) / (1 - after)
    if abs(math.log(inside_factor / outside_factor)) > _TIE_LOG_ODDS:
        return posterior, mode
    return posterior * np.where(inside, inside_factor, outside_factor), mode._replace(share=mode.share * inside_factor)
