"""Which observations are evidence, and how much. A patch's edges lie at 0.252 m and every 0.4 m from there."""

import math

import numpy as np
import pytest

from mcl_localizer.core.posterior.keyframes import KeyframeSelector
from support.stubs import Laser, Sonar, Tag, about, motion, pose, reading, step, variances


def seen(points):
    return np.array(points, float).T


LASER = Laser(seen=seen)


def wall(first, last, weight=1.0):
    """A point in each of these patches."""
    return [(0.4 * number, 2.0, weight) for number in range(first, last)]


def select(selector, points, at=(), sensor=LASER, source=None, **fields):
    return selector.select(reading(sensor, points, source=source), motion(pose=pose(*at), **fields))


@pytest.fixture
def selector():
    """It has seen ten patches from the origin."""
    select(selector := KeyframeSelector(), wall(0, 10), path_m=5.0)
    return selector


@pytest.mark.parametrize("points", [wall(0, 10), wall(0, 10) * 3, wall(0, 20, weight=0.5)])
def test_ten_patches_are_worth_their_number_to_the_power_of_0_9(points):
    keyframe = select(KeyframeSelector(), points, sensor=Laser(seen=seen, readings_per_patch=1.75))
    assert keyframe.effective_readings == about(13.90074)  # 1.75 × 7.94328


@pytest.mark.parametrize(
    ("other", "patches"),
    [
        ((0.24, 0.24), 1),
        ((-0.14, -0.14), 1),
        ((0.26, 0), 2),
        ((0, 0.26), 2),
        ((-0.16, 0), 2),
        ((0, -0.16), 2),
        ((25.6, 0), 2),
        ((51.2, 51.2), 1),  # The table wraps around after 128 patches.
    ],
)
def test_points_in_one_patch_count_once(other, patches):
    keyframe = select(KeyframeSelector(), [(0, 0, 1), (*other, 1)])
    assert keyframe.effective_readings == about({1: 1, 2: 1.866066}[patches])


def test_a_patch_is_the_same_from_any_pose():
    select(selector := KeyframeSelector(), [(4, 8, 1)])
    # Turned by (cos, sin) = (0.8, 0.6), (5, 2.5) is (2.5, 5).
    assert select(selector, [(5, 2.5, 1)], at=(1.5, 3, math.atan2(3, 4))) is None


@pytest.mark.parametrize(("path_m", "counts"), [(29.9, False), (30.1, True)])
def test_a_patch_counts_again_after_25_m(selector, path_m, counts):
    assert (select(selector, wall(0, 10), path_m=path_m, parked=True) is not None) == counts


@pytest.mark.parametrize(
    ("options", "counts"),
    [({"at": (0.27,)}, False), ({"at": (0.29,)}, True), ({"at": (0, 0, 0.29)}, True), ({"source": "rear"}, True)],
)
def test_a_moving_laser_s_evidence_is_28_cm_apart(selector, options, counts):
    assert (select(selector, wall(20, 30), **options) is not None) == counts


def test_a_scan_with_nothing_new_starts_the_distance_again_unless_it_was_early(selector):
    assert select(selector, wall(0, 5), at=(0.2,), parked=True) is None
    assert select(selector, wall(0, 5), at=(0.4,)) is None
    assert select(selector, wall(20, 30), at=(0.6,)) is None


@pytest.mark.parametrize(("last", "forced", "readings"), [(13, False, None), (14, False, 3.482202), (11, True, 1)])
def test_a_quarter_of_a_parked_robot_s_scan_must_be_new(selector, last, forced, readings):
    if forced:
        selector.force_next()
    keyframe = select(selector, wall(0, last), parked=True)
    assert keyframe is None if readings is None else keyframe.effective_readings == about(readings)  # 4^0.9


@pytest.mark.parametrize(
    ("fields", "counts"),
    [
        ({"kidnap_probability": 0.004}, True),
        ({"kidnap_probability": 0.002}, False),
        ({"displacement_probability": 0.004}, True),
        ({"wheels": step(variance=4.0)}, False),  # The same view is no new evidence, however uncertain the step.
    ],
)
def test_all_is_new_once_the_robot_may_have_been_moved(selector, fields, counts):
    assert (select(selector, wall(0, 10), **fields) is not None) == counts


def test_a_keyframe_carries_what_happened_since_the_last_and_no_more(selector):
    select(selector, [], wheels=step(variance=0.01), kidnap_probability=0.002, displacement_probability=0.0005)
    first = select(selector, wall(20, 30), at=(1,), wheels=step(variance=0.02), kidnap_probability=0.001, path_m=6.0)
    assert first.noise == about(variances(0.0304, 0.000025))  # With the map's 0.02 m and 0.005 rad.
    assert (first.kidnap_probability, first.displacement_probability, first.path_m) == (0.002, 0.0005, 6.0)
    second = select(selector, wall(40, 50), at=(2,))
    assert second.noise[0, 0] == about(0.0004) and second.kidnap_probability == second.displacement_probability == 0


def test_each_kind_of_sensor_sees_a_patch_for_itself(selector):
    keyframe = select(selector, wall(0, 10), sensor=Tag(seen=seen), source="tags")
    assert keyframe.kind == (Tag, True) and not keyframe.noise.any() and keyframe.kidnap_probability == 0


@pytest.mark.parametrize("sensor", [Laser(pins=lambda _: False), Sonar(evidence=lambda _: 0.0)])
def test_a_blind_sensor_is_no_evidence(sensor):
    assert select(KeyframeSelector(), None, sensor=sensor) is None


def test_the_first_keyframe_follows_no_kidnapping():
    keyframe = select(KeyframeSelector(), wall(0, 10))
    assert keyframe.kidnap_probability == keyframe.displacement_probability == 0


def test_too_few_new_points_mark_no_patch_wherever_they_are_in_the_scan(selector):
    assert select(selector, wall(-1, 10), parked=True) is None
