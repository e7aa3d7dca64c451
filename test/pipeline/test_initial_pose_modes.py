"""The effect of an initial pose, from a click in RViz or from a program, in each initial_pose_mode."""

import math

import numpy as np
import pytest

from mcl_localizer.core.numerics.se2 import separation
from mcl_localizer.offline.simulator import Drive, Route, messages
from support.trial import Trial, drawn_grid, merged, short_drive
from support.worlds import twin_rooms

NEAR_BUT_BACKWARDS, WRONG_ROOM = (-1.0, 1.0, math.pi), (8.0, 9.0, 1.0)


def clicked(offset, variances=(0.25, 0.25, 0.0685), **settings):
    """Click, two seconds into a drive that waits for its pose, at this offset from the truth."""
    drive, records = short_drive()
    click = messages.initial_pose(drive.stamp(2), drive.truth([drive.stamp(2)])[0] + offset, variances)
    return Trial(drive, start=None, start_without_pose=False, **settings).play(merged(records, click))


def test_without_start_without_pose_the_localizer_waits_for_an_initial_pose():
    drive, records = short_drive()
    trial = Trial(drive, start=None, start_without_pose=False).play(records)
    assert {(result.state, result.pose, result.publishable) for result in trial.results} == {
        ("unlocalized", None, False)
    }
    assert "initial pose" in trial.pipeline.waiting_for()


@pytest.mark.parametrize("mode", ["search", "global"])
@pytest.mark.parametrize("offset", [NEAR_BUT_BACKWARDS, WRONG_ROOM], ids=["1.4 m off, backwards", "wrong room"])
def test_a_bad_click_leads_to_the_true_pose_within_15_scans(mode, offset):
    trial = clicked(offset, initial_pose_mode=mode, recovery_enabled=False)
    trial.assert_tracks(since=3.5)
    assert all(result.publishable and result.map_to_odom for result in trial.during(2.0))
    assert trial.findings


def test_a_trusted_click_is_taken_as_given():
    trial = clicked(WRONG_ROOM, initial_pose_mode="trust", recovery_enabled=False)
    assert trial.errors()[0].min() > 5.0
    assert trial.states()[-1] == "lost"


def test_a_pose_with_no_covariance_is_trusted_then_health_checked():
    without_recovery = clicked(WRONG_ROOM, variances=(0, 0, 0), recovery_enabled=False)
    assert without_recovery.errors()[0][0] == pytest.approx(math.hypot(8, 9), abs=1.0)
    assert without_recovery.states()[-1] == "lost"
    clicked(WRONG_ROOM, variances=(0, 0, 0)).assert_tracks(since=4.0)


def test_global_mode_ignores_where_the_click_was():
    drive = Drive(twin_rooms(), Route((11.0, 1.5, 0.0)).move(3, forward=0.5))
    trial = Trial(drive, start=None, grid=drawn_grid(twin_rooms()), initial_pose_mode="global")
    trial.play([messages.initial_pose(drive.stamp(0), drive.route.start), *drive.records()])
    assert set(trial.states()) == {"ambiguous"}


@pytest.mark.parametrize("variances", [(0, 0, 0), (0.25, 0.25, 0.0685)], ids=["trusted", "a hint"])
def test_a_pose_repeated_with_its_old_stamp_does_not_reset_the_estimate(variances):
    drive, records = short_drive()
    first = messages.initial_pose(drive.stamp(0), drive.route.start, variances)
    repeats = [first._replace(time=drive.stamp(seconds)) for seconds in np.arange(0, 8, 0.25)]
    Trial(drive, start=None).play(merged(records, *repeats)).assert_tracks(share=1.0)


def test_the_same_pose_with_a_new_stamp_is_applied_after_a_kidnapping():
    """A docking script sends the dock's pose each time, with a new stamp."""
    dock = (4.5, 2.2, 0.0)
    drive = Drive(short_drive()[0].world, Route(dock).move(6, forward=0.5).park(6).carry(dock).park(2))
    poses = [messages.initial_pose(drive.stamp(seconds), dock, (0, 0, 0)) for seconds in (0, 12.05)]
    trial = Trial(drive, start=None, recovery_enabled=False).play(merged(drive.records(), *poses))
    assert separation(trial.poses()[-1], dock)[0] < 0.1


def test_motion_since_an_old_pose_was_stamped_is_added():
    drive, records = short_drive()
    late = messages.initial_pose(drive.stamp(1), drive.truth([drive.stamp(1)])[0], (0, 0, 0))._replace(
        time=drive.stamp(4)
    )
    trial = Trial(drive, start=None, start_without_pose=False, recovery_enabled=False).play(merged(records, late))
    trial.assert_tracks(since=4.0)
