"""Crowds, moved furniture and unmapped rooms must never move the pose elsewhere."""

import math

import numpy as np
import pytest

from mcl_localizer.core.maps.grid import UNKNOWN, Grid
from mcl_localizer.core.sensors.laser.search import SearchLattice
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box, disc, office
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, edited, office_cells
from support.worlds import twin_rooms, with_things


def scattered(rng):
    return rng.random(360) < 0.5


def in_groups(rng):
    return np.repeat(rng.permutation(12) < 6, 30)


def on_one_side(_):
    return np.arange(360) < 180


@pytest.mark.parametrize("people", [scattered, in_groups, on_one_side])
def test_a_crowd_that_cuts_half_the_beams_short_for_30_s(people):
    def crowd(scan, number):
        if 20 <= number < 320:
            rng = np.random.default_rng(number // 10)
            cut = people(rng)
            near = rng.uniform(0.5, 1.5, 360) if people is scattered else np.repeat(rng.uniform(0.5, 1.5, 36), 10)
            scan.ranges[cut] = np.minimum(scan.ranges, near)[cut]

    drive = office_drive(Route(office.START).visit(office.SOUTH_LOOP[:4]))
    trial = Trial(drive).play(edited(drive.records(), "/scan", crowd))
    trial.assert_tracks(metres=0.2)
    assert "lost" not in trial.states()
    assert trial.largest_step() < 0.2


def test_three_cupboards_moved_a_metre():
    moves = [(-1.0, 0.0), (0.0, -1.0), (-1.0, 0.0)]
    moved = [cupboard + move for cupboard, move in zip(office.CUPBOARDS, moves, strict=True)]
    world = World(office.OUTLINE, office.WALLS + office.FURNITURE + moved)
    trial = Trial(Drive(world, Route(office.START).visit(office.SOUTH_LOOP[:3]))).play()
    trial.assert_tracks(metres=0.2)
    assert "lost" not in trial.states()


def assert_no_jump(trial, tracks_again):
    assert trial.errors()[0].max() < 0.5, trial.findings
    assert trial.largest_step() < 0.4
    trial.assert_tracks(since=tracks_again)


def test_a_visit_to_an_unmapped_room():
    cells = office_cells().copy()
    cells[:118, 233:] = UNKNOWN  # the room south-east of the corridor
    route = Route((13.0, 6.6, 0.0)).visit([(15.3, 6.6), (15.3, 4.2), *office.TOUR[4:10], (12.0, 7.0)], speed=0.8)
    trial = Trial(office_drive(route), grid=Grid(cells, office.RESOLUTION, office.ORIGIN)).play()
    assert_no_jump(trial, tracks_again=route.duration - 2)


@pytest.mark.parametrize("door", ["open", "shut"], ids=["door open in the map", "door shut in the map"])
def test_a_visit_to_an_unmapped_room_that_looks_like_a_mapped_one(door):
    def room(x):
        walls = [box(x, 5, x + 2.4, 5.1), box(x + 3.6, 5, x + 7, 5.1), box(x + 6, 0, x + 7, 5)]
        return [*walls, box(x, 0, x + 1.5, 1), box(x + 5.2, 2, x + 6, 3)]

    outline, shapes = box(0, 0, 14, 7.5), [*room(0), *room(7), box(5, 7, 6.5, 7.5)]
    grid = drawn_grid(World(outline, shapes + [box(9.4, 5, 10.6, 5.1)] * (door == "shut")))
    cells = grid.cells.copy()
    cells[:110, 152:] = UNKNOWN  # the second room
    route = Route((7.0, 6.2, 0.0)).visit(
        [(10, 6.2), (10, 2), (8.5, 2), (8.5, 3.5), (10, 3.5), (10, 6.2), (7, 6.2)], 0.8
    )
    trial = Trial(Drive(World(outline, shapes), route), grid=Grid(cells, 0.05, grid.origin)).play()
    assert_no_jump(trial, tracks_again=route.duration - 2)


def test_a_covered_laser_causes_no_jump():
    def cover(scan, number):
        if 40 <= number < 120:
            scan.ranges[:] = 0.3 / np.maximum(*np.abs([np.cos(angles), np.sin(angles)]))

    angles = np.linspace(-math.pi, math.pi, 360, endpoint=False)
    drive = office_drive()
    assert_no_jump(Trial(drive).play(edited(drive.records(), "/scan", cover)), tracks_again=15.0)


def test_one_of_two_lasers_in_a_crowd_causes_no_flood_of_searches(monkeypatch):
    def crowd(scan, number):
        if number % 2:
            scan.ranges[:] = np.minimum(scan.ranges, np.where(np.arange(360) % 4, 0.7, np.inf))

    searches, search = [], SearchLattice.search
    monkeypatch.setattr(SearchLattice, "search", lambda *arguments: searches.append(1) or search(*arguments))
    drive = office_drive(sensors=[Laser(frame="high"), Laser(frame="low")])
    trial = Trial(drive).play(edited(drive.records(), "/scan", crowd))
    trial.assert_tracks(metres=0.2)
    assert len(searches) < 0.05 * len(trial.results)


@pytest.mark.parametrize("kidnapped", [False, True], ids=["stays", "kidnapped to an identical room"])
def test_a_halted_robot_tracks_again_after_a_crowd_unless_kidnapped_to_a_twin_room(kidnapped):
    def ring(seconds, pose):
        return [disc(*(pose[:2] + 0.8 * np.array([np.cos(a), np.sin(a)])), 0.23) for a in range(13) if 2 < seconds < 6]

    rooms = [*twin_rooms().obstacles, box(0, 5, 15, 5.5), box(3, 8, 5, 9), box(11, 10, 15, 12)]
    world, route = World(box(0, 0, 15, 12), rooms), Route((7.0, 8.0, 0.0)).move(2, forward=0.5).park(2)
    drive = Drive(world, (route.carry((11.0, 2.0, 0.0)) if kidnapped else route).park(7))
    trial = Trial(drive, grid=drawn_grid(world)).play(with_things(drive, ring))
    assert {state == "tracking" for state in trial.states(since=8.0)} == {not kidnapped}
