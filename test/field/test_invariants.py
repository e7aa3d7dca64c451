"""The five invariants of docs/model.md, each on short drives with random noise, rates and faults."""

import functools
import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from mcl_localizer.core.maps.grid import OCCUPIED, UNKNOWN
from mcl_localizer.offline.simulator import Drift, Drive, Laser, Route, World, box, disc
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, edited, merged, short_route
from support.worlds import corridor

SEEDS = st.integers(0, 2**16)
BARE_CORRIDOR = World(box(0, 0, 40, 2.4))


def drives(count):
    """Each example is a whole drive, so there are few, and a failing one is not shrunk."""
    return settings(max_examples=count, phases=[Phase.generate])


def twin_rooms(*boxes_at):
    """Two closed rooms, 8 m apart, alike but for a box against the north wall at each of these x."""
    furniture = [(0, 3.5, 1.5, 5), (4.5, 0, 5.2, 1.2), (6.2, 2.5, 7, 3.2)]
    shapes = [box(left + shift, low, right + shift, top) for shift in (0, 8) for left, low, right, top in furniture]
    return World(box(0, 0, 15, 5), [box(7, 0, 8, 5), *shapes, *(box(x, 4.4, x + 0.7, 5) for x in boxes_at)])


@functools.cache
def twin_grid(*boxes_at):
    return drawn_grid(twin_rooms(*boxes_at))


@functools.cache
def corridor_grid():
    return drawn_grid(corridor())


def seconds(drive, record):
    return (record.time - drive.start_stamp) / 1e9


def deviations(results):
    return np.array([math.sqrt(np.linalg.eigvalsh(result.covariance[:2, :2])[-1]) for result in results])


def log_odds(result):
    return math.log(result.confidence / (1 - result.confidence))


def assert_never_misled(trial, metres=0.5):
    tracking = np.array([result.state == "tracking" for result in trial.posed()])
    assert not (tracking & (trial.errors()[0] > metres)).any(), trial.findings


# 1. Repetition is not evidence.


def in_a_twin_room(seed, route, **laser):
    """No start pose. The box that the map shows in the other room stands in this one, so the wrong room fits best."""
    drive = Drive(twin_rooms(3), route, sensors=[Laser(**laser)], seed=seed, odometry_rate=10)
    return Trial(drive, start=None, grid=twin_grid(11))


@drives(2)
@given(SEEDS, st.floats(3.0, 4.0))
def test_parking_for_longer_adds_no_confidence(seed, x):
    trial = in_a_twin_room(seed, Route((x, 2.0, 0.0)).park(60), rate=40, beams=120, noise=0.05).play()
    assert abs(log_odds(trial.results[-1]) - log_odds(trial.during(3)[0])) < 0.1
    assert_never_misled(trial)


@drives(3)
@given(SEEDS, st.sampled_from([5, 10, 20]))
def test_doubling_the_scan_rate_adds_no_confidence(seed, rate):
    route = Route((2.0, 2.0, 0.0)).park(1).move(4, 0.5).park(1)
    slow, fast = (in_a_twin_room(seed, route, rate=each).play().results[-1] for each in (rate, 2 * rate))
    assert abs(log_odds(fast) - log_odds(slow)) < 1 < log_odds(slow)  # Counting twice would double them.


@drives(3)
@given(SEEDS, st.sampled_from(["/scan", "/tf"]))
def test_a_message_that_comes_twice_adds_no_confidence(seed, topic):
    route = Route((2.0, 2.0, 0.0)).park(1).move(3, 0.5)
    once, twice = (in_a_twin_room(seed, route, rate=10) for _ in range(2))
    records = list(once.drive.records())
    twice.play(merged(records, *(record for record in records if record.topic == topic)))
    assert abs(log_odds(twice.results[-1]) - log_odds(once.play(records).results[-1])) < 0.01


# 2. Missing data widens the covariance, and does nothing else.


def along_the_doors(seed, **laser):
    """10 m of corridor, in which little but the wheels says how far the robot has come."""
    route = Route((2.0, 1.1, 0.0)).park(1).move(20, 0.5)
    return Trial(Drive(corridor(), route, [Laser(**laser)], odometry_rate=10, seed=seed), grid=corridor_grid())


def assert_unharmed(trial, metres):
    states = trial.states(since=1)
    assert trial.errors()[0].max() < metres and states.count("tracking") >= 0.9 * len(states), trial.findings
    assert states[-1] == "tracking" and not {"jump", "lost"} & {finding.code for finding in trial.findings}


@pytest.mark.parametrize("offset", [0.0, 0.013], ids=["shared stamps", "an update split over two scans"])
@drives(2)
@given(SEEDS, st.integers(7, 9))
def test_held_odometry_does_not_move_the_pose(offset, seed, scans):
    trial, held = along_the_doors(seed, offset=offset), []

    def hold(message, number):
        held.append(message.transforms[0].transform)
        message.transforms[0].transform = held[number - number % scans]

    records = (record for record in trial.drive.records() if record.topic != "/odom")
    assert_unharmed(trial.play(edited(records, "/tf", hold)), metres=0.3)
    assert not trial.said("odometry jumped")
    assert trial.errors(since=4)[0].max() < 0.1  # The first holds cannot be told from a halt.


@pytest.mark.parametrize("rate", [7, 40])
@drives(1)
@given(SEEDS)
def test_held_odometry_does_not_skew_a_spinning_laser(rate, seed):
    def held(wheels, _):
        return wheels[np.arange(len(wheels)) // 20 * 20]

    route = Route((2.0, 1.1, math.pi)).park(1).move(math.pi, turn=1.0).move(8, 1.3)
    drive = Drive(corridor(), route, [Laser(rate=rate, sweep=1 / rate)], held, 20, seed)
    trial = Trial(drive, grid=corridor_grid()).play()
    assert trial.errors()[0].max() < 0.15
    assert set(trial.states(since=5)) == {"tracking"}  # It takes two updates to learn the hold.


@drives(3)
@given(SEEDS, st.floats(4, 10), st.floats(3, 5))
def test_a_gap_in_the_scans_does_not_move_the_pose(seed, start, length):
    drive = (trial := along_the_doors(seed, range_max=3.5, rate=5)).drive
    records = (r for r in drive.records() if r.topic != "/scan" or not start < seconds(drive, r) < start + length)
    assert_unharmed(trial.play(records), metres=0.3)
    assert not trial.said("odometry jumped")


@drives(3)
@given(SEEDS, st.integers(20, 80), st.integers(40, 120))
def test_one_corrupt_scan_neither_moves_the_pose_nor_ends_tracking(seed, torn, lost):
    def tear(scan, number):
        if number == torn:  # A packet is lost, and the driver spreads the other beams over the whole turn.
            scan.ranges = scan.ranges[lost:][np.arange(360) * (360 - lost) // 360]

    drive = office_drive(short_route(), seed=seed, odometry_rate=10)
    trial = Trial(drive).play(edited(drive.records(), "/scan", tear))
    assert set(trial.states(since=1)) == {"tracking"} and trial.errors()[0].max() < 0.1


@drives(3)
@given(SEEDS, st.integers(20, 80), st.integers(7, 17))
def test_nor_does_one_whose_beams_are_shifted(seed, torn, degrees):
    def shift(scan, number):
        scan.ranges = np.roll(scan.ranges, degrees * (number == torn))

    drive = office_drive(short_route(), seed=seed, odometry_rate=10)
    trial = Trial(drive).play(edited(drive.records(), "/scan", shift))
    assert set(trial.states(since=1)) == {"tracking"} and trial.errors()[1].max() < math.radians(3)


@drives(3)
@given(SEEDS, st.integers(15, 50))
def test_a_frozen_laser_ends_tracking_and_the_wheels_move_the_pose_on(seed, frozen):
    drive, ranges = office_drive(short_route(), seed=seed, odometry_rate=10), []

    def freeze(scan, number):
        ranges.append(scan.ranges)
        scan.ranges = ranges[min(number, frozen)].copy()

    trial = Trial(drive).play(edited(drive.records(), "/scan", freeze))
    assert trial.states(until=frozen / 10)[-1] == "tracking" and "tracking" not in trial.states(frozen / 10 + 4)
    assert "laser_frozen" in {finding.code for finding in trial.findings}
    assert_never_misled(trial)


# 3. Along a direction that nothing measures, uncertainty only grows.


def in_a_bare_corridor(seed, scale_error, **parameters):
    """The end wall leaves the laser's range after 2 m, and the robot halts after 7 m and 14 m."""
    route = Route((2.0, 1.2, 0.0)).park(1).move(7, 1.0).park(2).move(7, 1.0).park(1)
    drive = Drive(BARE_CORRIDOR, route, [Laser(range_max=4.0)], Drift(scale_error), odometry_rate=10, seed=seed)
    return Trial(drive, grid=drawn_grid(BARE_CORRIDOR), **parameters).play()


@drives(3)
@given(SEEDS, st.floats(0.0, 0.04))
def test_in_a_bare_corridor_the_deviation_only_grows_until_the_tolerance_ends_tracking(seed, scale_error):
    trial = in_a_bare_corridor(seed, scale_error)
    stated = deviations(trial.posed(since=5))
    assert (stated > 0.95 * np.maximum.accumulate(stated)).all() and stated[-1] > 2 * stated[0]
    assert trial.results[-1].state != "tracking" and trial.results[-1].error_bound_m > trial.errors()[0][-1]
    assert "beyond_tolerance" in {finding.code for finding in trial.findings}
    assert_never_misled(trial)


@drives(2)
@given(SEEDS, st.floats(0.0, 0.04))
def test_a_wide_tolerance_keeps_tracking_in_a_bare_corridor(seed, scale_error):
    trial = in_a_bare_corridor(seed, scale_error, tracking_tolerance=8.0)
    assert set(trial.states(since=1)) == {"tracking"} and deviations(trial.results[-1:])[0] > 0.3


# 4. To be outscored is not to be refuted.


@drives(2)
@given(SEEDS, st.floats(0.8, 1.0))
def test_a_twin_that_fits_better_never_wins_while_the_view_is_unbroken(seed, speed):
    """Only the twin's map shows the boxes of this room. The robot circles, so each counts again every 25 m."""
    world, route = twin_rooms(1.8, 3, 4.2, 5.4), Route((3.2, 1.4, 0.0)).park(1).move(90, speed, turn=speed)
    drive = Drive(world, route, [Laser(rate=5, beams=180)], odometry_rate=5, seed=seed)
    trial = Trial(drive, grid=twin_grid(9.8, 11, 12.2, 13.4)).play()
    assert trial.errors()[0].max() < 0.2 and set(trial.states(since=2)) == {"tracking"}


@drives(2)
@given(SEEDS)
def test_a_pose_given_in_an_unmapped_room_does_not_leap_to_its_mapped_twin(seed):
    world = World(box(0, 0, 15, 5), [box(7, 0, 8, 3.8), box(0, 3.5, 1.5, 5), box(8, 3.5, 9.5, 3.8), box(12, 0, 13, 1)])
    (grid := drawn_grid(world)).cells[:, :155] = UNKNOWN
    grid.cells[:, 155:170][grid.cells[:, 155:170] == OCCUPIED] = UNKNOWN
    here = World(box(0, 0, 7, 5), [box(0, 3.5, 1.5, 3.8), box(4, 0, 5, 1)])
    drive = Drive(here, Route((3.2, 1.6, 0.0)).park(1).move(9, 0.7, turn=0.7), [Laser(rate=5)], seed=seed)
    trial = Trial(drive, grid=grid).play()
    assert trial.errors()[0].max() < 0.5


# 5. `tracking` is earned.

ROOMS = [(2.0, 2.2), (8.5, 2.5), (13.2, 2.5), (3.0, 10.5), (11.0, 10.5), (16.0, 9.0)]


@drives(6)
@given(SEEDS, st.sampled_from(ROOMS), st.floats(-3, 3))
def test_a_wrong_start_is_not_tracking_even_with_no_rival_and_the_right_one_is(seed, room, heading):
    """The robot stands between pillars that are on no map, so no place fits better than the given one."""
    rng, route = np.random.default_rng(seed), Route((*room, heading)).park(2)
    offsets = [rng.uniform(1.2, 3) * np.array([np.cos(angle), np.sin(angle)]) for angle in np.arange(0, 6, 0.6)]
    pillars = World(box(-50, -50, 50, 50), [disc(*(room + offset), 0.35) for offset in offsets])
    options = {"sensors": [Laser(range_max=3.5, rate=5)], "seed": seed, "odometry_rate": 10}
    assert "tracking" not in Trial(Drive(pillars, route, **options)).play().states()
    assert Trial(office_drive(route, **options)).play().states()[-1] == "tracking"
