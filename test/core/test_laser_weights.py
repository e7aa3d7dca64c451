"""The laser models against closed-form values and plain numpy."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from mcl_localizer.core.base.settings import LaserSettings
from mcl_localizer.core.maps.distance import DistanceMap
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.maps.rays import expected_ranges
from mcl_localizer.core.numerics.se2 import compose, transform
from mcl_localizer.core.sensors.laser.beam import BeamModel
from mcl_localizer.core.sensors.laser.field import ClassicField, LikelihoodField
from mcl_localizer.core.sensors.laser.scan import Scan, subsample

POSE = np.array([[1.05, 2.05, 0.0]])


def one_wall():
    """6 x 4 m at 0.1 m, with a wall from x = 4.0 to 4.1: its centres are 3 m ahead of POSE."""
    cells = np.full((40, 60), FREE)
    cells[:, 40] = OCCUPIED
    return Grid(cells, 0.1)


def ahead(*ranges, **more):
    return Scan(np.array([(reading, 0.0) for reading in ranges]), **more)


def weight(model, scan, poses=POSE, **settings):
    return np.exp(model(one_wall(), LaserSettings(**settings)).log_likelihood(poses, scan))


def test_the_classic_weight_matches_its_formula():
    # The ends are 0, 0.1 and 0.3 m from the wall: exp(-(0 + 0.01 + 0.09) / 3 / 0.2²) + 0.05.
    assert weight(ClassicField, ahead(3.0, 2.9, 3.3), sigma_hit=0.2, w_min=0.05) == pytest.approx([0.4845982])


def test_the_classic_weight_ignores_invalid_beams_and_the_beam_count():
    few = Scan.from_ranges([2.9, 3.3], 0.0, 1e-6, 0.1, 10.0)
    many = Scan.from_ranges([2.9, 3.3, 0.0, math.nan, math.inf, -math.inf, 0.05, 10.0] * 7, 0.0, 1e-6, 0.1, 10.0)
    assert weight(ClassicField, many, w_min=0.0) == pytest.approx(weight(ClassicField, few, w_min=0.0))


def test_off_the_map_the_distance_is_the_cap():
    poses = np.array([[1e7, 0, 0], [-50, 2, 1], [1, 1e4, 2]], dtype=float)
    weights = weight(ClassicField, ahead(3.0), poses, sigma_hit=1.0, w_min=0.0, laser_likelihood_max_dist=1.5)
    assert weights == pytest.approx([math.exp(-(1.5**2))] * 3)


@given(st.integers(0, 1000), st.integers(1, 600), st.integers(1, 13), st.sampled_from([0.0, 4e6]))
def test_the_classic_kernel_equals_plain_numpy(seed, particles, beams, offset):
    rng = np.random.default_rng(seed)
    cells = np.where(rng.random((60, 70)) < 0.02, OCCUPIED, FREE)
    origin = (offset, -offset, rng.uniform(-3, 3))
    local = rng.uniform((2.5, 2.5, -4), (4.5, 3.5, 4), (particles, 3))
    points = rng.uniform(-1.5, 1.5, (beams, 2))
    ends = np.array([transform(pose, points) for pose in local]) / 0.1
    distances = np.minimum(ndimage.distance_transform_edt(cells == FREE, sampling=0.1), 2.0)
    expected = -(distances[ends[..., 1].astype(int), ends[..., 0].astype(int)] ** 2).mean(axis=1) / 0.2**2
    model = ClassicField(Grid(cells, 0.1, origin), LaserSettings(sigma_hit=0.2, w_min=0.0))
    clear = (np.abs(ends - ends.round()) > 1e-3).all(axis=(1, 2))  # on a cell's edge, rounding may go either way
    assert np.allclose(model.log_likelihood(compose(origin, local), Scan(points))[clear], expected[clear])


def test_the_likelihood_field_is_a_tempered_mixture():
    poses, settings = (
        np.vstack([POSE, POSE - (0.2, 0, 0)]),
        {"z_hit": 0.9, "z_rand": 0.0, "sigma_hit": 0.4, "w_min": 0.0},
    )
    for beams, counted in [(4, 4), (10, 10), (50, 10)]:
        right, wrong = weight(LikelihoodField, ahead(*[3.0] * beams), poses, independent_beams=10.0, **settings)
        assert math.log(wrong / right) == pytest.approx(counted * -0.5 * (0.2 / 0.4) ** 2, rel=0.002)


def test_the_random_term_bounds_the_penalty_of_an_occluded_beam():
    clear, near, nearer = (weight(LikelihoodField, ahead(3.0, 3.0, blocked))[0] for blocked in (3.0, 1.8, 1.0))
    assert near == pytest.approx(nearer, rel=1e-3)
    assert 0.01 < near / clear < 0.5


@pytest.mark.parametrize("model", [LikelihoodField, BeamModel])
def test_w_min_is_a_floor_on_the_relative_weight(model):
    poses, scan = np.vstack([POSE, POSE + (1.0, 0, 0)]), ahead(*[3.0] * 20)
    right, wrong = weight(model, scan, poses, w_min=0.01)
    assert wrong / right == pytest.approx(0.01 / 1.01, rel=1e-3)
    right, wrong = weight(model, scan, poses, w_min=0.0)
    assert wrong / right < 1e-8


@pytest.mark.parametrize(
    "scan, expected",
    [
        (ahead(2.95, max_range=10.0), 0.7 + 0.04 / 10),
        (ahead(3.15, max_range=10.0), 0.7 * math.exp(-0.5) + 0.04 / 10),
        (ahead(1.0, max_range=10.0), 0.2 * 0.5 * math.exp(-0.5) + 0.04 / 10),
        (ahead(6.0, max_range=10.0), 0.04 / 10),
        (Scan(np.empty((0, 2)), max_range=10.0, misses=np.array([[1.0, 0.0]])), 0.06),
        (Scan(np.empty((0, 2)), max_range=10.0, misses=np.array([[-1.0, 0.0]])), 0.7 + 0.06),
    ],
    ids=["hit", "one sigma long", "short", "random", "no echo from a wall", "no echo from open space"],
)
def test_each_term_of_the_beam_model_matches_its_formula(scan, expected):
    parts = {"z_hit": 0.7, "z_short": 0.2, "z_max": 0.06, "z_rand": 0.04, "lambda_short": 0.5, "sigma_hit": 0.2}
    assert weight(BeamModel, scan, w_min=0.0, **parts) == pytest.approx([expected], rel=0.04)


@given(st.integers(0, 1000))
def test_cast_rays_stop_at_the_first_occupied_cell(seed):
    rng = np.random.default_rng(seed)
    cells = np.where(rng.random((50, 50)) < 0.01, OCCUPIED, FREE)
    cells[np.arange(50), np.arange(50)[::-1]] = OCCUPIED  # a diagonal wall, one cell thin
    pose, bearings = rng.uniform((0.2, 0.2, -3), (4.8, 4.8, 3)), rng.uniform(-3.2, 3.2, 20)
    directions = np.column_stack((np.cos(bearings), np.sin(bearings)))
    found = expected_ranges(DistanceMap(Grid(cells, 0.1)), pose[None], (0.0, 0.0), directions, 4.0)[:, 0]

    def first_square(inset):
        """Where each ray first enters an occupied square, by intersecting intervals."""
        centres, rays = np.argwhere(cells.T == OCCUPIED) * 0.1 + 0.05, transform((0, 0, pose[2]), directions)[:, None]
        sides = np.array([(centres + side * (0.05 - inset) - pose[:2]) / rays for side in (-1, 1)])
        enters, leaves = np.maximum(sides.min(axis=0).max(axis=2), 0), sides.max(axis=0).min(axis=2)
        return np.where(enters <= leaves, enters, 4.0).min(axis=1, initial=4.0)

    # A ray that only clips a corner may count either way.
    assert (found >= first_square(-1e-4) - 1e-4).all() and (found <= first_square(0.002) + 0.003).all()


class TestBeamSkipping:
    converged = POSE + np.linspace(-0.15, 0.15, 30)[:, None] * (1, 0, 0)
    settings = {"z_rand": 0.0, "sigma_hit": 0.5, "w_min": 0.0}

    def weights(self, scan, poses, skip):
        return weight(LikelihoodField, scan, poses, do_beamskip=skip, **self.settings)

    def test_beams_that_no_particle_explains_are_left_out(self):
        with_person = self.weights(ahead(3.0, 3.0, 1.8), self.converged, skip=True)
        assert with_person == pytest.approx(self.weights(ahead(3.0, 3.0), self.converged, skip=False))
        assert with_person != pytest.approx(self.weights(ahead(3.0, 3.0, 1.8), self.converged, skip=False))

    def test_nothing_is_skipped_before_convergence(self):
        poses, scan = self.converged + np.linspace(-1.5, 1.5, 30)[:, None] * (0, 1, 0), ahead(3.0, 3.0, 1.8)
        assert self.weights(scan, poses, skip=True) == pytest.approx(self.weights(scan, poses, skip=False))

    def test_nothing_is_skipped_when_nearly_every_beam_disagrees(self):
        scan = ahead(3.0, *[2.2] * 19)
        skipping, plain = (np.log(self.weights(scan, self.converged, skip)) for skip in (True, False))
        assert skipping == pytest.approx(plain)


@pytest.mark.parametrize("model", [ClassicField, LikelihoodField, BeamModel])
def test_threads_do_not_change_the_weights(model):
    poses = POSE + np.random.default_rng(0).normal(0, 0.3, (12_001, 3))
    assert np.allclose(*(np.log(weight(model, ahead(3.0, 2.0), poses, threads=threads)) for threads in (1, 2)))


@given(st.integers(1, 800), st.integers(1, 100))
def test_beams_are_subsampled_evenly_up_to_the_limit(count, limit):
    chosen = subsample(np.arange(count)[:, None], limit)[:, 0]
    assert len(set(chosen)) == len(chosen) == min(count, limit)
    assert np.diff([-1, *chosen, count]).max() <= math.ceil(count / limit)


@given(st.floats(-7, 7), st.floats(-0.1, 0.1), st.tuples(*[st.floats(-0.3, 0.3)] * 3))
def test_a_scan_is_deskewed_by_the_motion_during_the_sweep(angle_min, increment, sweep):
    ranges, angles = np.linspace(1, 9, 33), angle_min + increment * np.arange(33)
    upside_down = np.array([[1.0, 0.0, 0.2], [0.0, -1.0, 0.1]])
    ends = np.column_stack((0.2 + ranges * np.cos(angles), 0.1 - ranges * np.sin(angles), np.zeros(33)))
    expected = compose(np.linspace(0, 1, 33)[:, None] * sweep, ends)[:, :2]
    assert np.allclose(Scan.from_ranges(ranges, angle_min, increment, mount=upside_down, sweep=sweep).points, expected)
