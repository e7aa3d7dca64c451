"""Drives with a mask of where the map is not to be trusted."""

import functools

import numpy as np
import pytest

import mcl_localizer
from mcl_localizer import Localizer, LocalizerError, Scan
from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box, messages
from support.trial import Trial, drawn_grid
from support.worlds import STOCK, mask_of, stocked_hall, twin_rooms

HALL = drawn_grid(stocked_hall())
EVERYTHING = mask_of((-6, -1, 20, 9))


@functools.cache
def aisle_drive():
    drive = Drive(stocked_hall(0.2), Route((3.0, 4.0, 0.0)).visit([(11.0, 4.0)]))
    return drive, tuple(drive.records())


def masked(trial, mask):
    trial.pipeline.set_feature_maps(FeatureMaps(mask=mask))
    return trial


def send(trial, mask, frame="map"):
    message = messages.occupancy_grid(0, mask.cells, mask.resolution, mask.origin).message
    message.header.frame_id = frame
    trial.pipeline.add_mask(message)


def test_a_mask_that_comes_while_driving_ends_the_pull_of_shifted_stock_without_a_halt():
    drive, records = aisle_drive()
    trial = Trial(drive, grid=HALL).feed(records[: len(records) // 3])
    assert trial.errors()[0][-1] > 0.12
    before = len(trial.results)
    send(trial, STOCK)
    trial.play(records[len(records) // 3 :])
    assert np.median(trial.errors()[0][before + 20 :]) < 0.015
    assert {result.state for result in trial.results[before:]} == {"tracking"} and trial.results[-1].fit > 0.9


@pytest.mark.parametrize("settings", [{}, {"filter_type": "grid"}])
def test_a_robot_finds_itself_among_masked_stock(settings):
    drive, records = aisle_drive()
    trial = masked(Trial(drive, None, HALL, **settings), STOCK).play(records)
    trial.assert_tracks(since=drive.route.duration - 2, metres=0.04)
    assert trial.errors()[0][[result.state == "tracking" for result in trial.posed()]].max() < 0.3


def test_a_mask_in_one_of_two_identical_rooms_decides_for_neither():
    drive = Drive(twin_rooms(), Route((2.0, 1.5, 0.0)).visit([(3.5, 2.0), (5.0, 3.5)]))
    for left in (0, 8):
        trial = Trial(drive, None, drawn_grid(twin_rooms()))
        masked(trial, mask_of((left - 0.3, 3.0, left + 5, 5.3))).play()
        assert "tracking" not in trial.states()


def test_a_laser_that_sees_nothing_where_masked_stock_has_gone_is_not_blind():
    stocked = World(box(0, 0, 20, 20), [box(7, y, 13, y + 1) for y in (7.5, 11.5)])
    drive = Drive(World(box(0, 0, 20, 20)), Route((9.0, 10.0, 0.0)).visit([(10.0, 10.0)]), sensors=[Laser(range_max=4)])
    assert Trial(drive, grid=drawn_grid(stocked)).play().said("sees nothing")
    assert not masked(Trial(drive, grid=drawn_grid(stocked)), mask_of((6.5, 7, 13.5, 13))).play().said("sees nothing")


def test_an_empty_mask_changes_no_pose():
    drive, records = aisle_drive()
    plain, empty = Trial(drive, grid=HALL), masked(Trial(drive, grid=HALL), Grid(np.zeros((3, 3)), 1.0))
    np.testing.assert_array_equal(plain.play(records[:300]).poses(), empty.play(records[:300]).poses())


def test_a_refused_mask_leaves_the_last_one_and_may_suit_the_next_map():
    trial = Trial(aisle_drive()[0], grid=None)
    maps = trial.pipeline.maps
    send(trial, STOCK)
    trial.pipeline.set_map(HALL)
    send(trial, mask_of((0, 0, 1, 1)), frame="odom")
    send(trial, EVERYTHING)
    assert trial.said("Refused a mask", "'odom'") and trial.said("Refused a mask", "hides 100%")
    assert maps.newest_mask.same_as(STOCK)
    trial.pipeline.set_map(drawn_grid(stocked_hall(), 0.1))
    assert maps.newest_mask.same_as(STOCK)
    send(trial, EVERYTHING)
    trial.pipeline.set_map(drawn_grid(World(box(0, 0, 30, 30))))
    assert maps.newest_mask.same_as(EVERYTHING)
    trial.pipeline.set_map(HALL)
    assert maps.newest_mask is None
    send(trial, mask_of((50, 50, 51, 51)))
    assert trial.said("wholly off the map")


def test_the_library_takes_a_mask_keeps_it_on_a_new_map_and_gives_it_up():
    bearings, localizer = np.radians(np.arange(360)), Localizer(HALL, random_seed=1)
    ranges = stocked_hall(0.2).cast(np.tile((6.0, 4.0), (360, 1)), bearings)
    scan, clock = Scan.from_ranges(ranges, 0.0, np.radians(1)), iter(range(99))

    def error():
        localizer.start((5.8, 4.0, 0.0))
        return abs([localizer.update(0.1 * next(clock), (0, 0, 0), scan) for _ in range(8)][-1].pose[0] - 6)

    localizer.set_mask(STOCK)
    with pytest.raises(LocalizerError, match="hides 100%"):
        localizer.set_mask(EVERYTHING)
    with pytest.raises(LocalizerError, match="multiply them by 100"):
        localizer.set_mask(mcl_localizer.Grid(STOCK.cells > 0, 0.1))
    assert error() < 0.02
    localizer.set_map(drawn_grid(stocked_hall(), 0.04))
    assert error() < 0.02
    localizer.set_mask(None)
    assert error() > 0.12
