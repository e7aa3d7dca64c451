"""Noisy endpoints are averaged, and those on a surface that the map lacks do not weigh the particles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.sensors.laser.field import TemperedLikelihoodField
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.laser.smoothing import smoothed

BEARINGS = np.linspace(-0.5, 0.5, 220)  # As dense as a depth camera's.
SEEDS = st.integers(0, 2**32 - 1)


def endpoints(xs, sigma, seed):
    """Of walls that face the robot, at these distances."""
    ranges = xs / np.cos(BEARINGS) + np.random.default_rng(seed).normal(0, sigma, len(BEARINGS))
    return ranges[:, None] * np.column_stack([np.cos(BEARINGS), np.sin(BEARINGS)])


@given(SEEDS)
def test_a_precise_laser_s_points_stay_as_they_are_even_at_edges(seed):
    points = endpoints(np.where(np.arange(220) % 40 < 20, 5.0, 5.2), 0.005, seed)
    assert np.array_equal(smoothed(points, 0.0, 0.0), points)


@given(SEEDS)
def test_a_noisy_wall_is_averaged_and_stays_apart_from_what_stands_before_it(seed):
    xs = np.where(BEARINGS < 0.3, 5.0, 3.5)
    points = endpoints(xs, 0.07, seed)
    before, after = points[:, 0] - xs, smoothed(points, 0.0, 0.0)[:, 0] - xs
    assert after.std() < 0.8 * before.std() and np.abs(after).max() < 0.35


def test_a_noisy_wall_gets_normals():
    surfels = Scan(endpoints(5.0, 0.07, 0)).surfels
    assert (surfels[2] < -0.9).mean() > 0.4


def test_clutter_is_not_taken_for_noise():
    points = endpoints(2.0, 0.15, 0)
    assert (smoothed(points, 0.0, 0.0) == points).mean() > 0.95


@pytest.mark.parametrize("count", range(4))
def test_a_scan_with_hardly_any_points_passes(count):
    assert np.array_equal(smoothed(np.zeros((count, 2)), 0.0, 0.0), np.zeros((count, 2)))


def pull(gap, behind):
    """Return the log-likelihood ratio of a pose 0.3 m back along a wall, whose map has a gap from x = 8 m on."""
    cells = np.full((80, 300), FREE)
    cells[60], cells[61:] = OCCUPIED, UNKNOWN
    cells[60:, 160 : 160 + round(gap / 0.05)] = behind
    xs = np.arange(1.0, 3.0 + min(gap, 1.0) * 0.7, 0.02)
    scan = Scan(np.column_stack([xs, np.full(len(xs), 1.025)]))
    here, back = TemperedLikelihoodField(Grid(cells, 0.05)).log_likelihood(np.array([[5, 2, 0], [4.7, 2, 0.0]]), scan)
    return back - here


def test_a_wall_that_goes_on_along_a_frontier_does_not_draw_the_particles_back():
    assert pull(3.0, UNKNOWN) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("gap", "behind"), [(3.0, FREE), (0.8, UNKNOWN)])
def test_a_gap_that_is_mapped_as_free_or_is_as_narrow_as_a_door_is_evidence(gap, behind):
    assert pull(gap, behind) > 0.03
