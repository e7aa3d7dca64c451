"""The grid's geometry, and the distance map against scipy."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage, stats

from mcl_localizer.core.maps.distance import DistanceMap
from mcl_localizer.core.maps.frontier import is_reachable
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid, check_size
from mcl_localizer.errors import LocalizerError

cell_arrays = arrays(
    np.int8, array_shapes(min_dims=2, max_dims=2, max_side=30), elements=st.sampled_from([FREE, OCCUPIED, UNKNOWN, 50])
)


@given(cell_arrays, st.integers(1, 45))
def test_distances_equal_brute_force(cells, cap):
    walls = np.argwhere(cells == OCCUPIED)
    every = np.indices(cells.shape).reshape(2, -1).T
    nearest = np.linalg.norm(every[:, None] - walls, axis=2).min(axis=1, initial=cap).reshape(cells.shape)
    assert np.allclose(DistanceMap(Grid(cells, 0.25), cap * 0.25).metres(), nearest * 0.25, rtol=0, atol=1e-12)


@pytest.mark.parametrize("density", [0.00002, 0.001, 0.3])
def test_distances_on_a_large_map_equal_scipy(density):
    cells = np.where(np.random.default_rng(0).random((500, 700)) < density, OCCUPIED, FREE)
    expected = np.minimum(ndimage.distance_transform_edt(cells != OCCUPIED, sampling=0.05), 12.0)
    assert np.allclose(DistanceMap(Grid(cells, 0.05), 12.0).metres(), expected, rtol=0, atol=1e-9)


def test_cell_coordinates_with_a_rotated_origin():
    grid = Grid([[FREE, FREE, OCCUPIED], [50, FREE, FREE]], 2.0, (10.0, 20.0, math.pi / 2))
    assert grid.to_world([[2.5, 0.5]]) == pytest.approx(np.array([[9.0, 25.0]]))
    points = [(9, 25), (9, 21), (7, 21), (10.1, 21), (9, 26.1), (math.nan, 0)]
    assert grid.state_at(points).tolist() == [OCCUPIED, FREE, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN]


@given(st.tuples(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6), st.floats(-7, 7)), st.floats(0.01, 1))
def test_cells_and_world_are_inverses(origin, resolution):
    grid, cells = Grid([[FREE]], resolution, origin), np.array([[0.0, 0.0], [-3.5, 900.25]])
    assert grid.to_cells(grid.to_world(cells)) == pytest.approx(cells, abs=1e-6)


def test_random_poses_are_uniform_over_free_cells_only():
    rng = np.random.default_rng(0)
    cells = rng.choice([FREE, OCCUPIED, UNKNOWN], (12, 9))
    cells[3] = UNKNOWN
    grid = Grid(cells, 0.3, (4.0, -2.0, 0.7))
    poses = grid.sample_free(20_000, rng)
    inside, (column, row) = (part.T for part in np.modf(grid.to_cells(poses[:, :2])))
    counts = np.zeros(cells.shape)
    np.add.at(counts, (row.astype(int), column.astype(int)), 1)
    assert not counts[cells != FREE].any()
    assert stats.chisquare(counts[cells == FREE]).pvalue > 0.001
    for share in (*inside, poses[:, 2] / math.tau + 0.5):
        assert stats.kstest(share, "uniform").pvalue > 0.001


@pytest.mark.parametrize("width, height", [(0, 5), (900_000, 900_000)])
def test_an_impossible_size_is_refused(width, height):
    with pytest.raises(LocalizerError, match=f"{width} x {height}"):
        check_size(width, height)


@pytest.mark.parametrize(("x", "expected"), [(1.0, True), (0.05, False), (12.0, True), (19.0, False), (-2.0, False)])
def test_a_point_is_reachable_if_it_is_free_or_near_free_space_with_no_wall_between(x, expected):
    cells = np.full((100, 200), -1, np.int8)
    cells[:, :100] = 100
    cells[1:-1, 1:100] = 0  # A room of 10 m that is open to the east.
    assert is_reachable(Grid(cells, 0.1), np.array([x, 5.0])) == expected
