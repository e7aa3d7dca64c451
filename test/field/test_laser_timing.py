"""Lasers whose stamps or declared sweeps are wrong, and de-skewing at racing speed."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from mcl_localizer.core.numerics import se2
from mcl_localizer.offline.simulator import Drive, Laser, Lidar, Route, World, box, disc
from support.lidars import each_cloud, without_times
from support.simulated import office_drive, slalom
from support.trial import Trial, drawn_grid

# Simulator options, words expected in the finding, and the first and last beam's times after the stamp, in sweeps.
TIMINGS = {
    "middle": (lambda sweep: {"stamp_delay": sweep / 2}, "at the middle", (-0.5, 0.5)),
    "end": (lambda sweep: {"stamp_delay": sweep}, "at the end", (-1, 0)),
    "transport": (lambda sweep: {"stamp_delay": 1.6 * sweep}, "late, after the end", (-1.6, -0.6)),
    "reversed": (lambda sweep: {"against_sweep": True}, "against the order", (1, 0)),
    "undeclared": (lambda sweep: {"declares_sweep": False}, "time_increment says 0 ms", (0, 1)),
}


def swept(rate, **options):
    return office_drive(slalom(), sensors=[Laser(beams=180, rate=rate, sweep=1 / rate, **options)])


def timing_findings(trial):
    return [finding for finding in trial.findings if finding.code == "scan_timing"]


@pytest.mark.parametrize("rate", [5, 10])
@pytest.mark.parametrize("name", TIMINGS)
def test_a_timing_is_learnt_applied_and_reported(name, rate):
    options, cause, sweeps = TIMINGS[name]
    trial = Trial(swept(rate, **options(1 / rate))).play()
    trial.assert_tracks(since=6, metres=0.05)
    assert trial.errors(since=6)[1].max() < math.radians(2)
    assert cause in timing_findings(trial)[-1].message
    assert trial.pipeline.examiner.learnt_timing() == pytest.approx(np.divide(sweeps, rate), abs=0.021)
    assert not trial.said("calibrate") and not [f for f in trial.complaints() if f.code.startswith("odometry")]


@pytest.mark.parametrize("rate", [5, 10])
def test_a_correctly_stamped_laser_keeps_its_declared_timing_and_accuracy(rate):
    records = list((drive := swept(rate)).records())
    learning, fixed = Trial(drive).play(records), Trial(drive, laser_timing=[0, 1 / rate]).play(records)
    assert not timing_findings(learning) and learning.pipeline.examiner.learnt_timing() is None
    np.testing.assert_allclose(learning.poses(), fixed.poses(), atol=1e-6)


def test_a_given_timing_holds_from_the_first_turn():
    trial = Trial(swept(5, stamp_delay=0.2), laser_timing=[-0.2, 0]).play()
    trial.assert_tracks(metres=0.03)
    assert not trial.complaints()


def test_no_common_timing_is_offered_for_lasers_that_differ():
    drive = swept(5, stamp_delay=0.2)
    good = replace(drive.sensors[0], stamp_delay=0.0, topic="/rear", frame="rear", offset=0.113)
    trial = Trial(replace(drive, sensors=[*drive.sensors, good])).play()
    assert timing_findings(trial) and not trial.said("rear", "laser_timing")
    assert trial.pipeline.examiner.learnt_timing() is None


def changing(before, after):
    """Two laps with one timing, and one with another."""
    drives = [office_drive(slalom(3), sensors=[Laser(beams=180, sweep=0.1, **options)]) for options in (before, after)]
    change = drives[0].stamp(26)
    records = [record for record in drives[0].records() if record.time < change]
    return drives[0], records + [record for record in drives[1].records() if record.time >= change]


@pytest.mark.parametrize("repaired", [True, False], ids=["repaired", "gone bad"])
@pytest.mark.parametrize("fault", [{"stamp_delay": 0.25}, {"against_sweep": True}], ids=["late", "reversed"])
def test_a_timing_that_changes_is_followed_within_a_few_turns(fault, repaired):
    drive, records = changing(*((fault, {}) if repaired else ({}, fault)))
    trial = Trial(drive).play(records)
    assert trial.errors(33, 38)[1].max() < math.radians(1)
    assert (trial.pipeline.examiner.learnt_timing() is None) == repaired
    assert ("rightly now" in timing_findings(trial)[-1].message) == repaired


def test_a_new_map_pose_or_clock_clears_the_cost_history_but_keeps_the_timing():
    drive = office_drive(slalom(2), sensors=[Laser(beams=180, sweep=0.1, stamp_delay=0.25)])
    trial, records = Trial(drive), list(drive.records())
    pipeline = trial.pipeline
    events = [
        lambda: pipeline.set_map(drawn_grid(drive.world)),
        lambda: pipeline.start_at(trial.results[-1].pose),
        pipeline.reset_time,
    ]
    for number, event in enumerate(events):
        trial.feed(records[700 * number + 40 * bool(number) : 700 * (number + 1)])
        (adapter,) = pipeline._dispatcher._adapters.values()
        assert len(adapter.timing._delay_costs) > 5
        event()
        trial.feed(records[700 * (number + 1) :][:40])
        assert not len(adapter.timing._delay_costs)
        assert adapter.timing.timing == pytest.approx((-0.25, -0.15), abs=0.011)
    assert trial.play(records[2140:]).errors(21, 26)[1].max() < math.radians(2)


def test_wheel_slip_in_one_turn_is_not_learnt_as_a_delay():
    def slipping(poses, _):
        seconds = np.arange(len(poses) - 1) / 50
        steps = se2.between(poses[:-1], poses[1:])
        steps[(seconds > 20) & (seconds < 21.5), 2] *= 1.5
        return np.array(list(itertools.accumulate(steps, se2.compose, initial=poses[0])))

    trial = Trial(office_drive(slalom(2), sensors=[Laser(beams=180, sweep=0.1)], odometry_error=slipping)).play()
    assert trial.errors()[1].max() < math.radians(2) and not timing_findings(trial)


@pytest.mark.parametrize("hertz", [0.7, 1.1, 1.7, 2.3])
def test_an_oscillating_odometry_heading_is_not_learnt_as_a_delay(hertz):
    def wobbling(poses, _):
        return poses + np.outer(np.sin(math.tau * hertz * np.arange(len(poses)) / 50), (0, 0, math.radians(2)))

    route = Route((3.0, 2.2, 0.0)).visit([(8.2, 2.3), (8.3, 4.2)])
    records = list(
        (drive := office_drive(route, sensors=[Laser(beams=180, sweep=0.1)], odometry_error=wobbling)).records()
    )
    learning, fixed = Trial(drive).play(records), Trial(drive, laser_timing=[0, 0.1]).play(records)
    np.testing.assert_allclose(learning.poses(), fixed.poses(), atol=1e-6)


@functools.cache
def late_clouds(driver):
    drive = office_drive(slalom(), sensors=[Lidar(rings=4, columns=240, driver=driver, stamp_delay=0.1)])
    return drive, tuple(drive.records())


@pytest.mark.parametrize(("driver", "timing"), [("velodyne", (-0.2, -0.1)), ("ouster", (-0.1, 0.0))])
def test_clouds_that_are_late_are_learnt_or_given(driver, timing):
    drive, records = late_clouds(driver)
    trial = Trial(drive).play(records)
    assert trial.errors(since=4)[1].max() < math.radians(2) and trial.said("clouds on", "ms late")
    assert trial.pipeline.examiner.learnt_timing() == pytest.approx(timing, abs=0.011)
    for given in (timing, (-0.1, -0.1)):
        assert Trial(drive, laser_timing=list(given)).play(records).errors()[1].max() < math.radians(1)
    assert Trial(drive, deskew=False).play(records).errors()[1].max() > math.radians(2)


def test_clouds_without_times_are_moved_as_a_whole():
    drive, records = late_clouds("velodyne")
    trial = Trial(drive).play(each_cloud(records, without_times))
    assert trial.pipeline.examiner.learnt_timing() == pytest.approx((-0.15, -0.15), abs=0.021)
    assert np.median(trial.errors(since=4)[1]) < math.radians(1)


def race():
    """Up to 7 m/s along a hall with pillars, and at that speed round a bend."""
    world = World(box(0, 0, 56, 28), [disc(x, y, 0.4) for x in range(4, 45, 10) for y in (8, 26.5)])
    route = Route((2.0, 4.0, 0.0))
    for speed in np.arange(0.25, 7, 0.25):
        route.move(0.05, speed)
    route.move(5, 7.0).move(math.pi / 0.7, 7.0, turn=0.7).move(2, 7.0)
    return Drive(world, route, [Laser(sweep=0.1, range_max=20)])


def test_sweeps_at_racing_speed_are_deskewed():
    drive = race()
    records, grid = list(drive.records()), drawn_grid(drive.world, 0.1)
    Trial(drive, grid=grid).play(records).assert_tracks(metres=0.05)
    assert np.median(Trial(drive, grid=grid, deskew=False).play(records).errors()[0]) > 0.2
