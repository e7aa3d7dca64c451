"""The speed that the node publishes for a robot without wheel odometry."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.core.numerics.se2 import separation
from mcl_localizer.offline.simulator import Route
from mcl_localizer.pipeline.tf.velocity import Velocity

speeds = st.floats(-2, 2)


@settings(max_examples=50)
@given(st.tuples(speeds, speeds, speeds), st.sampled_from([1, 5, 40]))
def test_a_constant_twist_is_estimated_and_extrapolated(twist, rate):
    route, velocity = Route((3.0, -2.0, 2.5)).move(9, *twist), Velocity()
    times = np.arange(12) / max(rate, 2)
    for seconds, pose in zip(times, route.poses(times), strict=True):
        velocity.add(round(seconds * 1e9), pose)
    assert velocity.twist == pytest.approx(twist, abs=1e-6)
    later = times[-1] + 0.3
    assert max(separation(velocity.pose_at(round(later * 1e9)), route.poses(np.array([later]))[0])) < 1e-6


def test_two_lasers_at_nearly_one_moment_and_a_jump_in_time_give_no_spike():
    velocity = Velocity()
    for stamp, x in [(0, 0.0), (10**6, 0.004), (2 * 10**8, 0.1), (201 * 10**6, 0.104), (199 * 10**6, 0.1)]:
        velocity.add(10**10 + stamp, np.array([x, 0.0, 0.0]))
        assert velocity.twist[0] < 0.55
    assert velocity.twist[0] > 0.45
    velocity.add(0, np.array([5.0, 0.0, 0.0]))
    assert not velocity.twist.any() and velocity.stamp == 0
