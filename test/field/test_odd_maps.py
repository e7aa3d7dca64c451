"""Maps that are turned, broken, replaced, coarse or badly saved."""

import numpy as np
import pytest

from mcl_localizer.core.maps.graded import thresholded
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.numerics.se2 import compose, transform
from mcl_localizer.offline.simulator import Drift, Drive, Laser, Route, World, box, messages, office
from support.trial import Trial, drawn_grid, merged, office_cells, short_drive, short_route


def map_at(seconds, cells, resolution=office.RESOLUTION, origin=office.ORIGIN):
    return messages.occupancy_grid(short_drive()[0].stamp(seconds), cells, resolution, origin)


@pytest.mark.parametrize("start", ["true", None], ids=["tracking", "searching"])
def test_a_rotated_map_origin_is_applied(start):
    placement = (-21.2, -14.9, 1.56)
    plan = office.world()
    world = World(transform(placement, plan.outline), [transform(placement, shape) for shape in plan.obstacles])
    drive = Drive(world, Route(compose(placement, short_route().start)).move(7, forward=0.5).move(1, turn=1.0))
    trial = Trial(drive, start=start, grid=None)
    trial.play([map_at(0, office_cells(), origin=compose(placement, office.ORIGIN)), *drive.records()])
    trial.assert_tracks()
    assert trial.said("costmap")


@pytest.mark.parametrize(
    "fault, word",
    [
        (lambda grid: setattr(grid, "data", np.where(grid.data == FREE, UNKNOWN, grid.data)), "free"),
        (lambda grid: setattr(grid, "data", np.where(grid.data == OCCUPIED, FREE, grid.data)), "occupied"),
        (lambda grid: setattr(grid.info, "resolution", 0.0), "resolution"),
        (lambda grid: setattr(grid.info, "resolution", 1e-10), "resolution"),
        (lambda grid: setattr(grid, "data", grid.data[:-400]), "400 x 300"),
        (lambda grid: setattr(grid.info.origin.position, "x", np.nan), "origin"),
    ],
    ids=["no free cell", "no occupied cell", "resolution 0", "resolution 1e-10", "data too short", "origin NaN"],
)
def test_a_broken_map_is_an_error_and_the_last_good_one_stays(fault, word):
    drive, records = short_drive()
    broken = map_at(3, office_cells())
    fault(broken.message)
    trial = Trial(drive).play(merged(records, broken))
    trial.assert_tracks(share=1.0)
    assert [finding.level for finding in trial.complaints()] == ["error"]
    assert word in trial.complaints()[0].message


@pytest.mark.parametrize("start", ["true", None], ids=["tracking", "searching"])
def test_a_map_of_probabilities_is_read_by_thresholds(start):
    drive, records = short_drive()
    cells, noise = office_cells(), np.random.default_rng(0).integers(1, 40, office_cells().shape)
    graded = np.select([cells == OCCUPIED, cells == FREE], [100 - noise, 1 + noise // 2], UNKNOWN).astype(np.int8)
    trial = Trial(drive, start=start, grid=None).play(merged([map_at(0, graded), *records], map_at(6, graded)))
    trial.assert_tracks()
    assert len(trial.said("probabilities")) == 1 and not trial.complaints()


def test_thresholds_leave_three_values_and_the_grey_around_a_scaled_map_alone():
    grid = Grid(office_cells(), 0.05)
    assert thresholded(grid) is grid
    for grey in (17, 66):
        assert thresholded(Grid(np.where(grid.cells == UNKNOWN, grey, grid.cells), 0.05)).same_as(grid)
    row = thresholded(Grid([[0, 25, 26, 64, 65, 100, 101, -1, -128]], 0.05)).cells[0]
    assert row.tolist() == [FREE, FREE, UNKNOWN, UNKNOWN, OCCUPIED, OCCUPIED, UNKNOWN, UNKNOWN, UNKNOWN]


def test_tracking_goes_on_across_maps_with_the_same_walls():
    drive, records = short_drive()
    larger = np.pad(office_cells(), ((40, 7), (100, 0)), constant_values=UNKNOWN)
    trial = Trial(drive).play(merged(records, map_at(3, office_cells()), map_at(6, larger, origin=(-5.525, -2.525, 0))))
    trial.assert_tracks(share=1.0)
    assert set(trial.states(since=1.0)) == {"tracking"}


@pytest.mark.parametrize("first_map_only", [True, False])
def test_first_map_only_ignores_a_later_map_and_says_so(first_map_only):
    drive, records = short_drive()
    maps = map_at(0, office_cells()), map_at(3, office_cells(), origin=(4.475, -0.525, 0))
    trial = Trial(drive, grid=None, first_map_only=first_map_only).play(merged(records, *maps))
    offset = trial.poses()[-1] - trial.truth()[-1]
    assert offset == pytest.approx([0 if first_map_only else 5, 0, 0], abs=0.1)
    assert bool(trial.said("first_map_only")) == first_map_only


@pytest.mark.parametrize("outside", [UNKNOWN, FREE])
@pytest.mark.parametrize("inset", [0.0, 0.05], ids=["walls at cell centres", "walls at cell faces"])
def test_coarse_cells_leave_no_bias(outside, inset):
    def room(inset):
        return World(box(inset, inset, 10 - inset, 7 - inset), [box(6 - inset, 4 - inset, 7 + inset, 6 + inset)])

    grid = drawn_grid(room(0.0), resolution=0.1)
    grid = Grid(np.where(grid.cells == UNKNOWN, outside, grid.cells).astype(np.int8), 0.1, grid.origin)
    route = Route((2.0, 2.0, 0.0)).visit([(8.5, 2.0), (8.5, 5.5)], speed=1.0)
    trial = Trial(Drive(room(inset), route, [Laser(noise=0.0)], Drift(0.0)), grid=grid).play()
    assert np.abs((trial.poses() - trial.truth())[:, :2].mean(axis=0)).max() < 0.025


@pytest.mark.parametrize("start", ["true", None], ids=["tracks", "finds itself"])
def test_unknown_space_read_as_free(start):
    drive, records = short_drive()
    cells = np.where(office_cells() == UNKNOWN, FREE, office_cells()).astype(np.int8)
    Trial(drive, start=start, grid=Grid(cells, office.RESOLUTION, office.ORIGIN)).play(records).assert_tracks()
