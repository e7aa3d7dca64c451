"""The transform buffer against tf2's rules, with scipy's rotations as an independent reference."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

from mcl_localizer.messages.rigid import Transform, compose, correction
from mcl_localizer.messages.rotations import quaternion_of, yaw_of
from mcl_localizer.offline.simulator import messages
from mcl_localizer.offline.simulator.messages import SECOND
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.tf.frames import Frames
from mcl_localizer.pipeline.tf.transforms import TransformBuffer, TransformUnavailable

T0 = 1_700_000_000 * SECOND
seeds = st.integers(0, 10_000)


def at_x(x):
    return Transform((float(x), 0.0, 0.0), (0.0, 0.0, 0.0, 1.0))


def random_transforms(seed, count):
    rng = np.random.default_rng(seed)
    return [Transform(tuple(rng.normal(size=3)), tuple(q / np.linalg.norm(q))) for q in rng.normal(size=(count, 4))]


def matrix(transform):
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = Rotation.from_quat(transform.rotation).as_matrix(), transform.translation
    return result


def history(*samples):
    """A buffer with odom -> base at these (seconds, x)."""
    buffer = TransformBuffer()
    for seconds, x in samples:
        buffer.add("odom", "base", T0 + round(seconds * SECOND), at_x(x))
    return buffer


def x_at(buffer, seconds, target="odom", source="base"):
    return buffer.lookup(target, source, None if seconds is None else T0 + round(seconds * SECOND)).translation[0]


@given(st.floats(-3.1, 3.1), st.floats(-1.5, 1.5), st.floats(-3.1, 3.1))
def test_quaternions_follow_ros_conventions(roll, pitch, yaw):
    expected = Rotation.from_euler("xyz", (roll, pitch, yaw))
    assert np.allclose(Rotation.from_quat(quaternion_of(roll, pitch, yaw)).as_matrix(), expected.as_matrix())
    assert yaw_of(tuple(expected.as_quat())) == pytest.approx(yaw, abs=1e-9)


@given(seeds)
def test_the_correction_leads_from_any_odometry_to_the_planar_pose(seed):
    pose, (odometry,) = np.random.default_rng(seed).normal(size=3), random_transforms(seed, 1)
    reached = compose(correction(pose, odometry), odometry)
    assert reached.translation == pytest.approx((*pose[:2], 0.0), abs=1e-9)
    assert (Rotation.from_quat(reached.rotation).inv() * Rotation.from_euler("z", pose[2])).magnitude() < 1e-9


@given(seeds)
def test_a_look_up_goes_up_one_branch_and_down_another(seed):
    buffer, links = TransformBuffer(), random_transforms(seed, 4)
    for (parent, child), link in zip(["ra", "ab", "rc", "cd"], links, strict=True):
        buffer.add(parent, child, T0, link)
    a, b, c, d = map(matrix, links)
    assert np.allclose(matrix(buffer.lookup("b", "d", T0)), np.linalg.inv(a @ b) @ c @ d)
    assert np.allclose(matrix(buffer.lookup("b", "b", T0)), np.eye(4))


@given(seeds, st.integers(0, 1000))
def test_interpolation_is_linear_and_along_the_shortest_arc(seed, nanoseconds):
    buffer, (first, second), fraction = TransformBuffer(), random_transforms(seed, 2), nanoseconds / 1000
    buffer.add("odom", "base", T0, first)
    buffer.add("odom", "base", T0 + 1000, second)
    found = matrix(buffer.lookup("odom", "base", T0 + nanoseconds))
    assert np.allclose(
        found[:3, :3], Slerp([0, 1], Rotation.from_quat([first.rotation, second.rotation]))(fraction).as_matrix()
    )
    assert np.allclose(
        found[:3, 3], (1 - fraction) * np.array(first.translation) + fraction * np.array(second.translation)
    )


@pytest.mark.parametrize("samples", [[(0, 1)], [(0, 1), (2, 1)]], ids=["a lone sample", "two"])
def test_nothing_is_extrapolated_by_even_a_nanosecond(samples):
    buffer = history(*samples)
    assert x_at(buffer, 0) == 1
    for seconds in (-1e-9, samples[-1][0] + 1e-9):
        with pytest.raises(TransformUnavailable):
            x_at(buffer, seconds)


def test_history_reaches_ten_seconds_back_and_takes_late_data_inside_it():
    buffer = history((0, 0), (2, 2), (12, 12), (7, 100), (1, 1))
    assert (x_at(buffer, 2), x_at(buffer, 7), x_at(buffer, 9.5)) == (2, 100, 56)
    with pytest.raises(TransformUnavailable):
        x_at(buffer, 1)


def test_the_later_arrival_wins_for_an_equal_stamp():
    assert x_at(history((0, 0), (1, 1), (2, 2), (1, 5)), 1) == 5


def test_between_samples_with_different_parents_the_older_is_used_as_it_is():
    buffer = history((0, 1))
    buffer.add("lift", "base", T0 + SECOND, at_x(7))
    assert (x_at(buffer, 0.9), x_at(buffer, 1, target="lift")) == (1, 7)


def test_no_stamp_means_the_latest_common_time_of_the_dynamic_links():
    buffer = history((0, 0), (4, 4))
    buffer.add("base", "head", T0, at_x(0))
    buffer.add("base", "head", T0 + 2 * SECOND, at_x(20))
    buffer.add("head", "laser", 0, at_x(100), static=True)
    assert x_at(buffer, None, source="laser") == 122


def test_a_static_link_holds_at_any_time_and_the_last_arrival_wins():
    buffer = TransformBuffer()
    buffer.add("odom", "base", T0, at_x(1), static=True)
    buffer.add("odom", "base", 0, at_x(2), static=True)
    assert x_at(buffer, -1e6) == x_at(buffer, 1e6) == 2


def test_switching_between_static_and_dynamic_loses_the_history():
    buffer = history((0, 0), (1, 1))
    buffer.add("odom", "base", T0, at_x(5), static=True)
    assert x_at(buffer, 0.5) == 5
    buffer.add("odom", "base", T0 + 2 * SECOND, at_x(2))
    with pytest.raises(TransformUnavailable):
        x_at(buffer, 1)


def test_a_time_jump_clears_dynamic_links_and_keeps_static_ones():
    buffer = history((0, 0), (1, 1))
    buffer.add("base", "laser", T0, at_x(3), static=True)
    buffer.clear_dynamic()
    assert x_at(buffer, 0, "base", "laser") == 3
    with pytest.raises(TransformUnavailable, match="'odom' and 'base'"):
        x_at(buffer, 0)


def test_a_loop_of_frames_does_not_hang():
    buffer = history((0, 1))
    buffer.add("base", "odom", T0, at_x(-1))
    with pytest.raises(TransformUnavailable):
        x_at(buffer, 0, source="laser")


@pytest.mark.parametrize(
    "fault",
    [
        lambda link: setattr(link.header, "frame_id", ""),
        lambda link: setattr(link, "child_frame_id", "/"),
        lambda link: setattr(link.header, "frame_id", "/laser"),
        lambda link: setattr(link.transform.translation, "z", math.nan),
        lambda link: setattr(link.transform.rotation, "x", math.nan),
        lambda link: setattr(link.transform.rotation, "w", 1.006),
    ],
    ids=["no parent", "no child", "its own parent", "NaN position", "NaN rotation", "not a unit quaternion"],
)
def test_a_bad_transform_is_refused_and_the_rest_of_its_message_is_kept(fault):
    findings = []
    frames = Frames(Parameters(), findings.append)
    good, bad, other = (
        messages.transform(T0, "base_footprint", name, (x, 0, 0, 0, 0, 0))
        for name, x in [("laser", 1), ("laser", 2), ("rear", 3)]
    )
    fault(bad)
    frames.add_transforms(messages.tf(T0, [good, bad, other]).message, static=True)
    assert [frames.mount(name, T0).translation[0] for name in ("laser", "rear")] == [1, 3]
    assert len(findings) == 1


def test_one_stamp_far_ahead_costs_no_history_and_is_not_interpolated_to():
    with pytest.raises(TransformUnavailable):
        x_at(history((0, 0), (1, 1), (3600, 1)), 1.5)
    buffer = history((0, 0), (1, 1), (3600, 1), (2, 2))
    assert (x_at(buffer, 0.5), x_at(buffer, 2)) == (0.5, 2)
    with pytest.raises(TransformUnavailable):
        x_at(buffer, 3600)
