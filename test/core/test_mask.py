"""The mask's geometry, and that a beam which ends in it is missing data for each use of a scan."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, Grid
from mcl_localizer.core.maps.mask import Mask
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.posterior.emission import with_masked_imputed
from mcl_localizer.core.sensors.laser.beam import BeamModel
from mcl_localizer.core.sensors.laser.field import ClassicField, LikelihoodField, TemperedLikelihoodField
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.offline.simulator import World, box
from support.trial import drawn_grid
from support.worlds import mask_of

POSE = np.array([4.0, 2.0, 0.0])
BEARINGS = np.radians(np.arange(-180, 180))
MODELS = [LikelihoodField, TemperedLikelihoodField, ClassicField, BeamModel]
STOCK = Mask(mask_of((1.5, 2.6, 7.0, 4.2)))


def room(shift=0.0):
    return World(box(0, 0, 9, 5), [box(x + shift, 3, x + 0.8 + shift, 3.8) for x in (2, 3.2, 4.4, 5.6)])


def scan_of(world):
    ranges = world.cast(np.tile(POSE[:2], (len(BEARINGS), 1)), BEARINGS)
    return Scan.from_ranges(ranges, BEARINGS[0], np.radians(1))


GRID = drawn_grid(room())


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 999), st.floats(0.01, 2), st.tuples(*[st.floats(-1e6, 1e6)] * 2, st.floats(-3.1, 3.1)))
def test_a_mask_covers_its_occupied_cells_and_nothing_outside(seed, resolution, origin):
    rng = np.random.default_rng(seed)
    grid = Grid(rng.choice([-1, 0, 64, 65, 100], rng.integers(1, 9, 2)), resolution, origin)
    cells = rng.integers(-3, 12, (200, 2))
    points = grid.to_world(cells + rng.uniform(0.1, 0.9, cells.shape))
    expected = np.pad(grid.cells, 12)[cells[:, 1] + 12, cells[:, 0] + 12] >= 65
    pose = np.add(origin, rng.normal(size=3))
    assert (Mask(grid).covers(points) == expected).all()
    assert (Mask(grid).hides(pose[np.newaxis], se2.transform(se2.invert(pose), points).T)[0] == expected).all()


def test_surfaces_count_towards_the_hidden_share_and_the_inside_of_an_obstacle_does_not():
    cells = np.zeros((600, 600), np.int8)  # More than one strip.
    cells[430:440, 10:20] = cells[5, 100:164] = OCCUPIED  # 36 cells around the block, and 64 in the wall.
    grid, mask = Grid(cells, 0.1), Mask(mask_of((0, 40, 5, 50)))
    assert mask.hidden_share(grid) == pytest.approx(0.36) and mask.problem(grid) is None
    assert np.count_nonzero(mask.cleared(grid).cells != FREE) == 64
    assert "hides 100%" in Mask(mask_of((0, 0, 60, 60))).problem(grid)
    assert mask.overlaps(grid) and not Mask(mask_of((61, 0, 70, 9))).overlaps(grid)


@pytest.mark.parametrize("model", MODELS)
def test_moved_stock_in_the_mask_shifts_neither_the_weights_nor_the_match(model):
    laser, scan = model(GRID, mask=STOCK), scan_of(room(0.15))
    poses = POSE + np.outer(np.linspace(-0.3, 0.3, 61), (1, 0, 0))
    assert poses[laser.log_likelihood(poses, scan).argmax()] == pytest.approx(POSE, abs=0.03)
    start = Estimate(POSE - (0.1, 0, 0), isotropic(0.2, 0.05))
    assert laser.refine(start, scan).pose == pytest.approx(POSE, abs=0.01)
    assert laser.rate(Estimate(POSE, start.covariance), scan) == pytest.approx((1, 0, 0), abs=0.01)
    assert laser.search(scan, None, (4, 2, 3))[0] == pytest.approx(POSE, abs=0.02)
    assert model(GRID).rate(Estimate(POSE, start.covariance), scan)[0] < 0.95  # Without the mask.


@pytest.mark.parametrize("model", MODELS)
def test_no_pose_gains_by_putting_unexplained_beams_into_the_mask(model):
    """In a corridor, only an unmapped box differs between the poses: it is in the mask for those with x over 20."""
    corridor = World(box(0, 0, 40, 4))
    laser = model(drawn_grid(corridor), mask=Mask(mask_of((20, 2.5, 30, 3.5))))
    ranges = World(corridor.outline, [box(19.5, 2.8, 20.5, 3.2)]).cast(np.tile((20, 2), (360, 1)), BEARINGS)
    scan = Scan.from_ranges(np.where(ranges < 5, ranges, np.nan), BEARINGS[0], np.radians(1))
    poses = np.array([(x, 2.0, 0.0) for x in (15, 16, 23, 24)])
    assert np.ptp(laser.log_likelihood(poses, scan)) < 0.01
    assert laser.compare(poses[0], poses[2], scan) == pytest.approx(0, abs=0.01)


def test_a_scan_that_ends_wholly_in_the_mask_says_nothing():
    laser = TemperedLikelihoodField(drawn_grid(World(box(0, 0, 30, 30))), mask=Mask(mask_of((-1, -1, 12, 8))))
    scan, place = scan_of(room()), Estimate(POSE + 0.1, isotropic(0.2, 0.05))
    np.testing.assert_array_equal(laser.refine(place, scan).covariance, place.covariance)
    np.testing.assert_array_equal(laser.refine(place, scan).pose, place.pose)
    assert laser.rate(place, scan) is None and laser.observed_shares(POSE[np.newaxis], scan) == [0]
    assert np.ptp(laser.log_likelihood(np.array([POSE, place.pose]), scan)) == 0
    assert laser.align(POSE[np.newaxis], place.covariance[np.newaxis], scan).unmapped == [1]


def test_masked_readings_lift_a_place_up_to_the_best_and_no_further():
    agreements, shares = with_masked_imputed(
        np.array([0.9, 0.9, 1.0, 0.9, 0.3]), np.array([1, 0.5, 0.5, 0.1, 0.5]), 0.6
    )
    assert agreements == pytest.approx([0.9, 0.9, 0.9, 0.9, 0.3])
    assert shares == pytest.approx([1, 1, 1, 0.3, 0.5])  # A tenth of a scan stands for three tenths at most.
