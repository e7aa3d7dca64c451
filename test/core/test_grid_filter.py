"""The grid filter against a brute-force Bayes filter, and the invariants of its cell pyramid."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.core.base.settings import FilterSettings
from mcl_localizer.core.filters.markov import blur, priors
from mcl_localizer.core.filters.markov import cells as pyramid
from mcl_localizer.core.filters.markov.cells import HEADINGS, TOP, Cells, SearchLattice
from mcl_localizer.core.filters.markov.filter import GridFilter
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.motion.differential import DifferentialMotion
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.gaussian import Estimate, isotropic, predict
from mcl_localizer.core.particles.clusters import moments
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.errors import LocalizerError

CELL, COLUMNS, ROWS = 0.25, 16, 12
ROOM = Grid(np.full((ROWS * 4, COLUMNS * 4), FREE), CELL / 4)
HALL = Grid(np.full((100, 150), FREE), 0.2)
MOTION = MatrixMotion([0.1, 0, 0.1, 0.1, 0, 0.1, 0.01, 0, 0.02])
STEPS = np.array([(0.0, 0.0, 0.0), (0.4, 0.0, 0.3), (0.5, 0.1, -0.4), (-0.3, 0.0, 0.9), (0.45, 0.0, 0.0)])
NO_MOTION = STEPS[0]


class Beacon(SensorModel):
    """The distance to a corner of the room. It leaves an arc of poses, so the belief is far from Gaussian."""

    def log_likelihood(self, poses, observation):
        return -0.5 * ((np.hypot(poses[:, 0], poses[:, 1]) - observation) / 0.4) ** 2


class PoseMixture(SensorModel):
    """The robot is at one of the observed (pose, log-likelihood) pairs, or the reading is an outlier."""

    refines = True

    def log_likelihood(self, poses, observation):
        gaps = [(se2.separation(poses, pose), log) for pose, log in observation]
        return np.log(sum(np.exp(log - 0.5 * (gap[0] ** 2 + gap[1] ** 2) / 0.3**2) for gap, log in gaps) + 1e-9)


@pytest.fixture(scope="module")
def brute_force():
    """The belief by [heading, position] after each step, from all pairs of cells, without the filter's code."""
    x, y = (np.indices((COLUMNS, ROWS)).reshape(2, -1) + 0.5) * CELL
    yaws = (np.arange(HEADINGS) + 0.5) * math.tau / HEADINGS
    belief, beliefs = np.ones((HEADINGS, len(x))), []
    for number, (forward, left, turn) in enumerate(STEPS):
        if number:
            spread, spin = 0.1 * (abs(forward) + abs(turn)), 0.01 * abs(forward) + 0.02 * abs(turn)
            moved = np.zeros_like(belief)
            for heading, yaw in enumerate(yaws):
                dx = x[:, None] - x - (forward * math.cos(yaw) - left * math.sin(yaw))
                dy = y[:, None] - y - (forward * math.sin(yaw) + left * math.cos(yaw))
                turns = np.exp(-0.5 * np.angle(np.exp(1j * (yaws - yaw - turn))) ** 2 / spin)
                moved += np.outer(turns, np.exp(-0.5 * (dx**2 + dy**2) / spread) @ belief[heading])
            belief = moved
        belief = belief * np.exp(-0.5 * ((np.hypot(x, y) - (2.0 + 0.2 * number)) / 0.4) ** 2)
        beliefs.append(belief / belief.sum())
    return beliefs


def dense(belief):
    """Lay the filter's cells out as the brute force does, sharing each coarse one among the finest that it covers."""
    table = np.zeros((HEADINGS, COLUMNS + 256, ROWS + 256))
    centres, levels, masses = belief.cells()
    corners = np.rint(centres / (CELL, CELL, math.tau / HEADINGS) - 2.0 ** levels[:, None] / 2).astype(int)
    for level in np.unique(levels):
        (x, y, yaw), share = corners[levels == level].T, masses[levels == level] / 8.0**level
        for i, j, k in np.ndindex(*[2**level] * 3) if share.sum() * 8.0**level > 1e-7 else ():
            table[(yaw + k) % HEADINGS, x + i + 128, y + j + 128] += share
    return table[:, 128:-128, 128:-128].reshape(HEADINGS, -1)


@pytest.mark.parametrize(("limit", "tolerance"), [(200_000, 0.001), (20_000, 0.15)], ids=["fine cells", "few cells"])
def test_it_matches_a_brute_force_bayes_filter(brute_force, limit, tolerance):
    belief = GridFilter(FilterSettings(grid_cell_size=CELL, grid_max_cells=limit))
    belief.spread(ROOM)
    for number, step in enumerate(STEPS):
        belief.update(MOTION, step, Beacon(), 2.0 + 0.2 * number)
        assert np.abs(dense(belief) - brute_force[number]).sum() / 2 < tolerance  # the total variation distance
    assert np.abs(brute_force[-1] - brute_force[-2]).sum() / 2 > 0.3  # which one step far exceeds


@pytest.mark.parametrize("alpha", [0.02, 0.2, 2.0])
def test_motion_has_the_mean_and_variances_of_its_model(alpha):
    """The largest noise is too wide for the finest cells."""
    step, lattice = np.array([0.3, 0.0, 0.1]), SearchLattice(0.0, 0.0, 0.05)
    noise = DifferentialMotion(*[alpha] * 4).covariance(step)
    start = priors.gaussian(Estimate(np.array([1.0, -2.0, 3.0]), isotropic(0.1, 0.1)), lattice, 50_000)
    cells = blur.move(start, lattice, step, noise, 400_000, 1e-12)
    before, after = (moments(lattice.centres(part.keys), part.masses) for part in (start, cells))
    poses, covariances = predict(before.pose[np.newaxis], before.covariance[np.newaxis], step, noise)
    assert cells.masses.sum() == pytest.approx(1, abs=1e-5)
    assert np.abs(se2.wrap(after.pose - poses[0])).max() < 0.005
    wanted, rounding = covariances[0].diagonal(), lattice.sizes(pyramid.levels(cells.keys).max()) ** 2 / 3
    assert (0.97 * wanted < after.covariance.diagonal()).all()
    assert (after.covariance.diagonal() < wanted + rounding).all()


def test_steps_far_smaller_than_a_cell_add_up():
    belief, step, pose = GridFilter(), np.array([0.01, 0.0, 0.002]), np.array([0.0, 0.0, 1.0])
    belief.start([Estimate(pose, isotropic(0.05, 0.03))])
    for _ in range(100):
        estimate, pose = (
            belief.update(MatrixMotion([0] * 9), step, PoseMixture(), [((99, 99, 0), 0)]),
            se2.compose(pose, step),
        )
    assert np.abs(estimate.pose - pose).max() < 0.02


poses = st.tuples(st.floats(-1e3, 1e3), st.floats(-1e3, 1e3), st.floats(-7, 7))


@given(poses, st.integers(1, TOP))
def test_a_cell_contains_its_pose_and_is_the_parent_of_its_children(pose, level):
    lattice = SearchLattice(0.0, 0.0, 0.1)
    key = lattice.keys(np.array([pose]), level)
    offset = lattice.centres(key)[0] - pose
    assert (np.abs([*offset[:2], se2.wrap(offset[2])]) <= lattice.sizes(level) / 2 + 1e-9).all()
    parts = pyramid.split(Cells(key, np.ones(1)))
    assert len(set(parts.keys)) == 8 and (pyramid.parents(parts.keys) == key).all()
    assert lattice.keys(np.array([pose]), level - 1) in parts.keys


@settings(max_examples=30)
@given(st.integers(0, 1000), st.integers(8, 500))
def test_coarsening_meets_its_limit_and_loses_no_mass(seed, limit):
    rng = np.random.default_rng(seed)
    cells = pyramid.total(Cells(SearchLattice(0.0, 0.0, 0.1).keys(rng.normal(size=(600, 3)), 0), rng.random(600) ** 8))
    coarse = pyramid.coarsen(cells, limit)
    assert coarse.size <= limit
    assert coarse.masses.sum() == pytest.approx(cells.masses.sum())


def test_cells_are_fine_where_the_belief_is_dense_and_stay_within_the_limit():
    belief, pose = GridFilter(FilterSettings(grid_max_cells=20_000, max_particles=600)), np.array([21.0, 7.0, 2.0])
    belief.spread(HALL)  # 7.7 million of the finest cells
    for _ in range(4):
        pose = se2.compose(pose, STEPS[1])
        estimate = belief.update(MOTION, STEPS[1], PoseMixture(), [(pose, 0)])
        _, levels, masses = belief.cells()
        assert len(masses) <= 20_000 and masses.sum() == pytest.approx(1)
        shown, weights = belief.cloud()
        assert len(shown) <= 600 and weights.sum() == pytest.approx(1)
    assert masses[levels == 0].sum() > 0.99 and levels.max() > 1
    assert np.abs(estimate.pose - pose).max() < 0.03
    assert np.abs(shown[weights.argmax()] - pose).max() < 0.15


def test_global_reinitialization_recovers_from_kidnapping():
    belief, here, there = GridFilter(FilterSettings(grid_max_cells=20_000), ROOM), (0.5, 0.5, 0.0), (3.5, 2.5, 2.0)
    belief.start([Estimate(np.array(here), isotropic(0.05, 0.03))])
    for _ in range(20):
        belief.update(MOTION, NO_MOTION, PoseMixture(), [(here, 0)])
    assert np.abs(belief.update(MOTION, NO_MOTION, PoseMixture(), [(there, 0)]).pose - there).max() > 1
    belief.spread(ROOM, [Estimate(np.array(here), isotropic(0.4, 0.25), 0.1)])
    assert np.abs(belief.update(MOTION, NO_MOTION, PoseMixture(), [(there, 0)]).pose - there).max() < 0.1


@pytest.mark.parametrize(("bias", "share"), [(0.3, 0.5), (3.0, 1.0)], ids=["slight", "clear"])
def test_only_a_large_likelihood_ratio_breaks_a_tie_between_modes(bias, share):
    belief, modes = GridFilter(), [(1.0, 1.0, 0.0), (9.0, 1.0, 0.0)]
    belief.start([Estimate(np.array(mode), isotropic(0.1, 0.05), 0.5) for mode in modes])
    for _ in range(30):
        estimate = belief.update(MOTION, NO_MOTION, PoseMixture(), [(modes[0], 0), (modes[1], -bias)])
    assert estimate.share == pytest.approx(share, abs=0.02)


def test_the_uniform_prior_covers_only_free_space_on_a_rotated_map_far_from_the_origin():
    cells = np.full((60, 80), OCCUPIED)
    cells[10:30, 10:70] = FREE
    grid, belief = Grid(cells, 0.05, (5e5, 4.2e6, 0.7)), GridFilter()
    belief.spread(grid)
    centres, _, masses = belief.cells()
    assert masses[grid.state_at(centres[:, :2]) == FREE].sum() > 0.9
    assert masses @ centres[:, :2] == pytest.approx(grid.to_world([(40, 20)])[0], abs=0.02)


@pytest.mark.parametrize("spread", [0.0, 1e-4, 50.0, 1e6])
def test_an_initial_gaussian_of_any_width_fits_the_cell_limit(spread):
    belief = GridFilter(FilterSettings(grid_max_cells=1000))
    belief.start([Estimate(np.array([3.0, 4.0, 1.0]), isotropic(spread, spread))])
    estimate = belief.update(MOTION, (500.0, 0.0, 3.0), Beacon(), 5.0)
    assert len(belief.cells()[2]) <= 1000
    assert np.isfinite(estimate.pose).all() and np.isfinite(estimate.covariance).all()


@pytest.mark.parametrize("value", [-math.inf, math.nan])
def test_an_impossible_observation_is_ignored(value):
    class Broken(SensorModel):
        def log_likelihood(self, poses, observation):
            return np.full(len(poses), value)

    belief = GridFilter(grid=ROOM)
    belief.start([Estimate(np.array([1.0, 2.0, 0.5]), isotropic(0.1, 0.1))])
    assert belief.update(MOTION, NO_MOTION, Broken(), None).pose == pytest.approx((1.0, 2.0, 0.5), abs=0.01)


def test_an_update_before_any_start_is_refused():
    assert len(GridFilter().cloud()[1]) == 0
    with pytest.raises(LocalizerError, match="start"):
        GridFilter().update(MOTION, NO_MOTION, Beacon(), 1.0)
