"""Runs of bright beams, and their association with listed reflectors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.sensors.laser.reflectors import ReflectorMap
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.laser.sightings import beams_with_echoes, bright_runs, sighting_sigma
from support.worlds import STRIPS

POSE = np.array([25.0, 1.2, 0.0])
ALONG_A_CORRIDOR = np.diag([0.3, 0.01, 0.002]) ** 2
LISTED = ReflectorMap(STRIPS, np.full(len(STRIPS), 0.02))


def runs(ranges, bright):
    ranges = np.array(ranges, np.float32)
    scan = Scan.from_ranges(ranges, 0.0, 0.01, 0.1, 20.0)
    return bright_runs(
        scan.points, beams_with_echoes(ranges, 0.1, 20.0), np.isin(range(len(ranges)), bright), 0.0, 0.0, 0.01
    )


def corrected(places, offset, reflectors=LISTED, covariance=ALONG_A_CORRIDOR):
    """The error and the deviation along the corridor, from a pose that is `offset` too far, with `places` seen."""
    poses, covariances = np.array([POSE + (offset, 0, 0)]), np.array([covariance])
    reflectors.correct(poses, covariances, np.array(places) - POSE[:2])
    return poses[0, 0] - POSE[0], np.sqrt(covariances[0, 0, 0])


@settings(max_examples=50, deadline=None)
@given(st.lists(st.floats(width=32) | st.sampled_from([0.1, 1.0, 19.999999, 20.0]), max_size=60), st.integers(1, 4))
def test_any_ranges_give_a_beam_for_each_point_and_finite_sightings_nearest_first(ranges, stride):
    ranges = np.array(ranges, np.float32)
    points = Scan.from_ranges(ranges, 0.0, 0.01, 0.1, 20.0).points
    assert np.hypot(*points.T) == pytest.approx(ranges[beams_with_echoes(ranges, 0.1, 20.0)])
    distances = np.hypot(*runs(ranges, range(0, len(ranges), stride)).T)
    assert len(distances) <= 16 and (np.diff(distances) > -1e-9).all() and (distances < 20).all()


def test_a_narrow_run_gives_its_centre_and_a_wide_one_nothing():
    centre = [[2 * np.cos(0.12), 2 * np.sin(0.12)]]
    assert runs([2] * 60, [*range(10, 15), *range(30, 50)]) == pytest.approx(np.array(centre), abs=1e-3)
    for ranges in ([2] * 12 + [np.nan] + [2] * 9, [2] * 10 + [3] + [2] * 3 + [5] * 9):  # A dropped beam; mixed pixels.
        assert runs(ranges, range(10, 15)) == pytest.approx(np.array(centre), abs=1e-3)


@settings(max_examples=25, deadline=None)
@given(st.tuples(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6), st.floats(-3.14, 3.14)))
def test_sightings_correct_weigh_and_propose_a_pose_in_any_frame(frame):
    reflectors = ReflectorMap(se2.transform(frame, STRIPS), np.zeros(len(STRIPS)))
    truth, seen = se2.compose(frame, POSE), STRIPS[1:5] - POSE[:2]
    poses = se2.compose(truth, np.array([(0.2, -0.1, 0.02)]))
    assert np.diff(reflectors.log_likelihood(np.array([poses[0], truth]), seen)) > 2
    assert reflectors.correct(poses, np.diag([0.04, 0.04, 0.001])[np.newaxis], seen).all()
    for pose in (poses[0], reflectors.propose(seen)[0]):
        assert se2.between(truth, pose) == pytest.approx(np.zeros(3), abs=0.005)


def test_one_sighting_is_a_kalman_update_that_ends_no_surer_than_its_reflector():
    noise = sighting_sigma(1.5) ** 2 + 0.02**2  # The strip at (24.1, 0) is 1.5 m away.
    gain = 0.09 / (0.09 + noise)
    assert corrected([STRIPS[2]], 0.2) == pytest.approx((0.2 * (1 - gain), np.sqrt(gain * noise)), rel=0.02)
    assert corrected(STRIPS[1:5], 0.2, ReflectorMap(STRIPS, np.full(8, 0.1)))[1] == pytest.approx(0.1, rel=0.01)


def test_false_sightings_do_not_pull_the_pose():
    vest, phantom, glint = (26.4, 2.15), (24.1, 4.8), (26.3, 2.4)
    assert corrected([vest, phantom], 0.1) == pytest.approx((0.1, 0.3))
    assert corrected([glint, STRIPS[3]], 0.1) == pytest.approx((0.1, 0.3))  # Either may be the strip.
    assert corrected([glint, vest, *STRIPS[2:4]], 0.2)[0] == pytest.approx(0, abs=0.005)


def test_evenly_spaced_reflectors_do_not_move_a_pose_that_may_be_at_either():
    places = np.array([(x, 0.0) for x in range(60)])
    wide = np.diag([0.6, 0.01, 0.002]) ** 2
    assert corrected(places[24:27], 0.45, ReflectorMap(places, np.zeros(60)), wide) == pytest.approx((0.45, 0.6))


def test_two_sightings_undo_a_slip_beyond_the_gate_and_one_does_not():
    narrow = np.diag([0.05, 0.01, 0.002]) ** 2
    assert corrected(STRIPS[2:4], 0.8, covariance=narrow)[0] == pytest.approx(0, abs=0.005)
    assert corrected([STRIPS[2], (22.0, 1.0)], 0.8, covariance=narrow)[0] == pytest.approx(0.8)
