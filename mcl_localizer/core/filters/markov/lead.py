"""Which place leads the belief, and what may change its lead."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.filters.markov.cells import Cells, Lattice, levels
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.particles.clusters import summarize

_PEAK = 0.03  # Where places run into each other, only cells with this share of the heaviest one's mass tell them apart.
_TIE = 1.0  # A change in the leader's log-odds that says nothing, however often it is seen.
_MARGIN = gaussian.isotropic(0.2, 0.12)
_RIVAL = 1e-4  # Rivals with a smaller share in all have been ruled out.


def heaviest(lattice: Lattice, cells: Cells) -> Estimate:
    """Return the heaviest place. Its covariance includes the size of its cells."""
    estimate = _cluster(lattice, cells.only(cells.masses > 1e-3 / cells.size))
    if estimate.covariance[2, 2] > 0.1 or np.linalg.eigvalsh(estimate.covariance[:2, :2])[0] > 0.2:
        return _cluster(lattice, cells.only(cells.masses > _PEAK * cells.masses.max()))
    return estimate


def _cluster(lattice: Lattice, cells: Cells) -> Estimate:
    mass = float(cells.masses.sum())
    pose, covariance, share = summarize(lattice.centres(cells.keys), cells.masses / mass)[0]
    within = lattice.sizes(0) ** 2 / 12 * float(cells.masses @ 4.0 ** levels(cells.keys)) / mass
    return Estimate(pose, covariance + np.diag(within), share * mass)


def hold_ties(lattice: Lattice, prior: Cells, posterior: Array, leader: Estimate) -> tuple[Array, Estimate]:
    """Take back a slight change in the odds between the leader and all other places.

    Twins lie differently across the cells of the map and of the belief, so a sharp sensor slightly favours the same
    one in every view. Bayes' rule would add that up to certainty.
    """
    if leader.share > 1 - _RIVAL:
        return posterior, leader
    offsets = gaussian.offsets(lattice.centres(prior.keys), leader.pose)
    inside = (offsets @ np.linalg.inv(leader.covariance + _MARGIN) * offsets).sum(axis=1) < 25
    before, after = (float(masses @ inside / masses.sum()) for masses in (prior.masses, posterior))
    if not (min(before, after) > _RIVAL and max(before, after) < 1 - _RIVAL):
        return posterior, leader
    mine, theirs = before / after, (1 - before) / (1 - after)
    if abs(math.log(mine / theirs)) > _TIE:
        return posterior, leader
    return posterior * np.where(inside, mine, theirs), leader._replace(share=leader.share * mine)
