"""Robots that have no odometry, or lose it on the way."""

import numpy as np
import pytest

from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box, office
from mcl_localizer.pipeline.base.results import Result
from support.simulated import office_drive
from support.trial import Trial, drawn_grid, edited, office_grid, parameters, short_drive, without


def until(seconds, *topics):
    drive, records = short_drive()
    return [record for record in records if record.topic not in topics or record.time < drive.stamp(seconds)]


def unstamp(scan, _):
    scan.header.stamp.sec = scan.header.stamp.nanosec = 0


def test_when_odometry_stops_the_pose_goes_on_from_the_scans_but_map_to_odom_does_not():
    trial = Trial(short_drive()[0]).play(until(3, "/tf", "/odom"))
    trial.assert_tracks(share=1)
    assert [result.map_to_odom for result in trial.during(3.1)] == [None] * len(trial.during(3.1))
    assert {finding.code for finding in trial.complaints()} == {"odometry_stopped"}


def test_replay_also_continues_from_the_scans_when_odometry_stops():
    drive = short_drive()[0]
    trial = Trial(drive)
    events = list(Replay(parameters(), office_grid(), drive.route.start).run(until(3, "/tf", "/odom")))
    trial.results = [event for event in events if isinstance(event, Result)]
    trial.assert_tracks(share=1)
    assert "odometry_stopped" in [event.code for event in events if not isinstance(event, Result)]


def test_when_tf_stops_the_topic_is_used():
    trial = Trial(short_drive()[0]).play(until(5, "/tf"))
    trial.assert_tracks(share=1)
    assert all(result.map_to_odom is not None for result in trial.results)
    assert trial.said("odometry from its topic") and not trial.complaints()


@pytest.mark.parametrize(
    ("stopped", "seconds", "source"),
    [((), 0, "auto"), (("/tf",), 3, "auto"), (("/tf", "/odom"), 3, "auto"), (("/tf", "/odom"), 0, "laser")],
)
def test_scans_stamped_zero_follow_the_drive_with_one_warning(stopped, seconds, source):
    trial = Trial(short_drive()[0], odom_source=source).play(edited(until(seconds, *stopped), "/scan", unstamp))
    trial.assert_tracks(since=seconds + 1.5 * bool(seconds))
    trial.pipeline.examiner.report_new_findings()
    assert [finding.code for finding in trial.complaints() if finding.code != "odometry_stopped"] == ["stamp_zero"]


def test_the_node_suggests_laser_odometry_but_does_not_switch_to_it():
    trial = Trial(short_drive()[0]).feed(until(0, "/tf", "/odom"))
    assert all(result.odometry is None for result in trial.results)
    assert "set odom_source to laser" in trial.pipeline.waiting_for()


def test_without_wheel_odometry_a_bare_corridor_is_not_tracked_and_the_covariance_covers_the_error():
    world = World(box(0, 0, 60, 2), [])
    route = Route((2.0, 1.0, 0.0)).move(6, 0.6).move(6, 0.9).move(6, 0.3)
    drive = Drive(world, route, [Laser(range_max=4, beams=180)], odometry_rate=1)
    records = without(without(drive.records(), "/tf"), "/odom")
    trial = Trial(drive, grid=drawn_grid(world), odom_source="laser").play(records)
    trial.assert_tracks(until=2)  # The end wall is still in view.
    errors = trial.poses()[:, 0] - trial.truth()[:, 0]
    deviations = np.sqrt([result.covariance[0, 0] for result in trial.posed()])
    assert np.abs(errors).max() > 1 and (np.abs(errors) < 3 * deviations).all()
    assert "tracking" not in [state for state, error in zip(trial.states(), errors, strict=True) if abs(error) > 0.5]


def test_without_wheel_odometry_deskewing_does_not_make_the_steps_oscillate():
    route = Route(office.START).visit(office.TOUR[:4], speed=1.0)
    trial = Trial(office_drive(route, sensors=[Laser(sweep=0.1)]), odom_source="laser").play()
    trial.assert_tracks()
    assert np.median(trial.errors()[0]) < 0.01
