"""Planar geometry against homogeneous matrices."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcl_localizer.core.numerics.se2 import between, compose, invert, separation, transform, wrap

angles = st.floats(-20, 20)
poses = st.tuples(st.floats(-1e3, 1e3), st.floats(-1e3, 1e3), angles)


def matrix(pose):
    x, y, yaw = pose
    return np.array([[math.cos(yaw), -math.sin(yaw), x], [math.sin(yaw), math.cos(yaw), y], [0, 0, 1]])


@given(angles)
def test_wrap_keeps_the_direction(angle):
    assert abs(wrap(angle)) <= math.pi
    assert np.exp(1j * wrap(angle)) == pytest.approx(np.exp(1j * angle))


@given(poses, poses)
def test_pose_algebra_is_matrix_algebra(first, second):
    assert matrix(compose(first, second)) == pytest.approx(matrix(first) @ matrix(second), abs=1e-8)
    assert matrix(first) @ matrix(between(first, second)) == pytest.approx(matrix(second), abs=1e-8)
    assert matrix(invert(first)) @ matrix(first) == pytest.approx(np.eye(3), abs=1e-8)
    assert transform(first, np.array([second[:2]]))[0] == pytest.approx(
        (matrix(first) @ matrix(second))[:2, 2], abs=1e-8
    )


@given(st.lists(poses, min_size=1, max_size=4), poses)
def test_batched_results_equal_single_results(many, one):
    for function in (compose, between):
        for together, alone in [
            (function(many, one), [function(pose, one) for pose in many]),
            (function(one, many), [function(one, pose) for pose in many]),
        ]:
            assert together == pytest.approx(np.array(alone), abs=1e-8)


def test_separation_wraps_the_angle():
    assert separation((0, 0, 3.1), (3, 4, -3.1)) == pytest.approx((5, math.tau - 6.2))
