"""Properties of surfels, of matching them to a local map, and of the Gaussian kernels."""

import math
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.odometry.local_map import LocalMap
from mcl_localizer.core.odometry.scan_odometry import ScanOdometry
from mcl_localizer.core.odometry.step import Step
from mcl_localizer.core.sensors.laser.scan import Scan

ANGLES = np.linspace(-math.pi, math.pi, 360, endpoint=False)
NOISE = gaussian.isotropic(0.05, 0.03)


def poses(metres, radians=math.pi):
    return st.tuples(st.floats(-metres, metres), st.floats(-metres, metres), st.floats(-radians, radians)).map(np.array)


def covariances():
    return arrays(float, (3, 3), elements=st.floats(-1, 1)).map(lambda root: root @ root.T + 1e-3 * np.eye(3))


def scan_in_box(pose, half_length=4.0, half_width=2.5, range_errors=0.0):
    """A laser of 10 m, in a rectangle about the origin."""
    directions = np.array([np.cos(ANGLES + pose[2]), np.sin(ANGLES + pose[2])]) + 1e-12
    walls = np.sign(directions) * [[half_length], [half_width]]
    ranges = ((walls - pose[:2, np.newaxis]) / directions).min(axis=0) + range_errors
    return Scan.from_ranges(ranges, ANGLES[0], ANGLES[1] - ANGLES[0], max_range=10.0)


def matched(first, second, guess):
    odometry = ScanOdometry()
    odometry.match(first.surfels, 0, Step(np.zeros(3), NOISE))
    odometry.match(first.surfels, 0, Step(np.zeros(3), NOISE))
    (move, noise), kidnap_probability, *_ = odometry.match(second.surfels, 0, Step(guess, NOISE))
    return move, noise, kidnap_probability


@settings(max_examples=30)
@given(poses(2.0))
def test_surfels_lie_on_the_walls_and_face_the_laser(pose):
    x, y, nx, ny, _ = scan_in_box(pose).surfels.astype(float)
    points = np.abs(se2.transform(pose, np.c_[x, y]))
    assert np.abs(points - (4.0, 2.5)).min(axis=1).max() < 0.04
    flat = np.hypot(nx, ny) > 0
    assert flat.mean() > 0.8 and np.allclose(np.hypot(nx, ny)[flat], 1, atol=1e-4)
    assert (nx * x + ny * y <= 0).all()


def test_specks_before_a_wall_do_not_break_it_up():
    rng, ranges = np.random.default_rng(0), np.hypot(*scan_in_box(np.zeros(3)).points.T)
    ranges = np.where(rng.random(360) < 0.3, rng.uniform(0.5, 1.5, 360), ranges)
    x, y, nx, ny, _ = Scan.from_ranges(ranges, ANGLES[0], ANGLES[1] - ANGLES[0]).surfels
    on_walls = np.hypot(x, y) > 2
    assert on_walls.mean() > 0.9 and np.mean(np.hypot(nx, ny)[on_walls] > 0) > 0.8


@settings(max_examples=50)
@given(arrays(np.float32, st.integers(1, 400), elements=st.floats(width=32)))
def test_any_ranges_give_finite_surfels_and_a_finite_step(ranges):
    scan = Scan.from_ranges(ranges, -1.0, 0.01)
    assert np.isfinite(scan.surfels).all() and scan.surfels.shape[1] <= len(scan.points)
    step, covariance, kidnap_probability = matched(scan, scan, np.array([0.1, 0.0, 0.0]))
    assert np.isfinite(step).all() and np.isfinite(covariance).all() and 0 <= kidnap_probability <= 1


@settings(max_examples=30)
@given(poses(1.5), poses(0.15, 0.1), poses(0.05, 0.03))
def test_a_room_gives_the_step_whatever_the_guess(start, step, error):
    found, covariance, kidnap_probability = matched(
        scan_in_box(start), scan_in_box(se2.compose(start, step)), step + error
    )
    assert (
        gaussian.pose_distance(found, step) < 0.01
        and gaussian.max_position_variance(covariance) < 0.04**2
        and kidnap_probability < 1e-3
    )


@settings(max_examples=20)
@given(st.floats(0.0, 0.2), st.floats(-0.03, 0.03))
def test_a_bare_corridor_leaves_the_step_along_it_to_the_guess(forward, sideways):
    scan = scan_in_box(np.zeros(3), half_length=99.0, half_width=1.2)
    found, covariance, _ = matched(scan, scan, np.array([forward, sideways, 0.0]))
    assert abs(found[0] - forward) < 0.005 and abs(found[1]) < 0.005
    assert covariance[0, 0] > 0.9 * NOISE[0, 0] > 10 * covariance[1, 1]


def noisy_corridor_surfels(sigma, seed):
    rng = np.random.default_rng(seed)
    while True:
        yield scan_in_box(np.zeros(3), 99.0, 1.0, rng.normal(0, sigma, len(ANGLES))).surfels


@pytest.mark.parametrize("sigma", [0.01, 0.02, 0.03, 0.04])
def test_range_noise_does_not_hold_scan_odometry_back_in_a_bare_corridor(sigma):
    odometry, step = ScanOdometry(), Step(np.array([0.05, 0.0, 0.0]), gaussian.isotropic(0.015, 0.01))
    scans = islice(noisy_corridor_surfels(sigma, seed=1), 200)
    assert sum(odometry.match(scan, 0, step, step, True).step.move[0] for scan in scans) == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_4_cm_of_range_noise_in_a_bare_corridor_do_not_overrule_wheels_that_stand(seed):
    odometry, scans = ScanOdometry(), noisy_corridor_surfels(0.04, seed)
    for scan in islice(scans, 30):
        odometry.match(scan, 0, Step(np.array([0.05, 0.0, 0.0]), NOISE))
    assert not any(odometry.step_if_confirmed(scan, np.array([0.4, 0.0, 0.0])) for scan in islice(scans, 300))


@pytest.mark.parametrize(("half_length", "low", "high"), [(4.0, 0.0, 0.1), (99.0, 0.9, 1.01)], ids=["room", "corridor"])
def test_a_match_says_how_much_of_its_step_is_the_guess(half_length, low, high):
    (local_map := LocalMap()).add(surfels := scan_in_box(np.zeros(3), half_length).surfels, np.zeros(3), weight=1.0)
    assert low < local_map.match(surfels, np.zeros(3), np.array([0.03, 0.0, 0.0]), NOISE).prior_share < high


def test_a_view_with_nothing_in_common_means_a_kidnapping():
    assert matched(scan_in_box(np.zeros(3)), scan_in_box(np.array([2.0, 1.0, 0.7])), np.zeros(3))[2] > 0.5


@given(poses(50.0), covariances(), poses(2.0), covariances())
def test_prediction_follows_the_jacobians(pose, covariance, step, noise):
    def jacobian(function):
        nudged = [gaussian.offsets(function(1e-6 * unit), function(-1e-6 * unit)) for unit in np.eye(3)]
        return np.transpose(nudged) / 2e-6

    by_pose, by_step = jacobian(lambda d: se2.compose(pose + d, step)), jacobian(lambda d: se2.compose(pose, step + d))
    moved, grown = gaussian.predict(pose, covariance, step, noise)
    assert gaussian.pose_distance(moved, se2.compose(pose, step)) < 1e-9
    assert np.allclose(grown, by_pose @ covariance @ by_pose.T + by_step @ noise @ by_step.T, atol=1e-5)
