import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcl_localizer.core.numerics.se2 import separation, wrap
from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.replay.trajectory import compare, compare_over_time, read_tum, seconds, tum_line


def test_stamps_keep_every_nanosecond():
    assert [seconds(n) for n in (1700000000000000001, 0, -5)] == ["1700000000.000000001", "0.000000000", "-0.000000005"]


@settings(max_examples=30)
@given(st.tuples(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7), st.floats(-10, 10)))
def test_a_pose_survives_the_file(tmp_path_factory, pose):
    path = tmp_path_factory.getbasetemp() / "pose.tum"
    path.write_text("# stamp x y z\n\n" + tum_line(1_500_000_000, pose), encoding="utf-16")
    (row,) = read_tum(path)
    assert row[0] == 1.5
    assert max(separation(row[1:], pose)) < 1e-6


@pytest.mark.parametrize("line", ["1 2 3", "1 0 0 0 0 0 0 0", "1 nan 0 0 0 0 0 1", "1,5 0 0 0 0 0 0 1", "words"])
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "a.tum").write_text(f"0 0 0 0 0 0 0 1\n{line}\n")
    with pytest.raises(LocalizerError, match="a.tum, line 2"):
        read_tum(tmp_path / "a.tum")


def test_errors_against_a_hand_calculation():
    reference = np.array([[t, 0, 0, math.radians(179)] for t in (1, 2, 3, 4, 5)])
    turned = math.radians(-179)
    estimate = [[3, 0, 0.1, turned], [1.004, 0.03, 0.04, turned], [2.006, 0, 0, 0], [4, 0.6, 0, 0], [5, 0.2, 0, turned]]
    errors = compare(np.array(estimate), reference)
    assert errors.metres == pytest.approx([0.05, math.inf, 0.1, 0.6, 0.2])
    assert (errors.median_metres, errors.median_degrees, errors.p95_metres) == pytest.approx((0.2, 2, 0.6))
    assert (errors.lost_share, errors.unmatched) == (0.4, 1)
    known = errors.metres[np.isfinite(errors.metres)]
    assert f"RMSE {np.sqrt(np.mean(known**2)):.3f} m" in str(errors) and f"largest {known.max():.3f} m" in str(errors)
    assert "over 0.5 m off 40.0%" in str(errors) and "lost" not in str(errors)
    assert compare(np.empty((0, 4)), reference).lost_share == 1


def circling(times):
    times = np.asarray(times, dtype=float)
    return np.column_stack([1.7e9 + times, 2 * np.cos(times), 2 * np.sin(times), wrap(times + 3)])


@pytest.mark.parametrize(("rate", "count"), [(120, 60), (10, 59), (1, 6)])
def test_a_reference_with_its_own_times_is_compared_where_both_have_poses(rate, count):
    estimate = circling(np.arange(0, 6, 0.1)) + (0, 0.03, 0, 0)
    errors = compare_over_time(estimate, circling(np.arange(-4.963, 20, 1 / rate))[::-1]).errors
    assert len(errors.metres) == count
    assert errors.metres == pytest.approx(0.03, abs=0.003) and errors.degrees.max() < 0.01


@pytest.mark.parametrize("dense_one_is_reference", [True, False])
def test_nothing_is_interpolated_across_a_gap_or_a_jump(dense_one_is_reference):
    sparse, dense = circling(np.arange(0.01, 6, 0.1)), circling(np.delete(np.arange(0, 6, 0.02), range(51, 100)))
    for rows in (sparse, dense):
        rows[rows[:, 0] > 1.7e9 + 4.005, 1] += 3
    found = compare_over_time(*((sparse, dense) if dense_one_is_reference else (dense, sparse)))
    assert found.left_out == 11 and found.errors.metres.max() < 0.001 and "11 more fall in a gap" in str(found)


def test_shared_times_give_the_plain_errors_and_no_pose_counts_as_lost():
    estimate = circling(np.arange(0, 6, 0.1)) + np.random.default_rng(0).normal(0, 0.2, (60, 4)) * (0, 1, 1, 1)
    estimate[[*range(10), 13], 1:] = np.nan
    reference = circling(np.arange(0, 6, 0.1))[::4]
    found = compare_over_time(estimate, reference)
    assert found.errors.metres == pytest.approx(compare(estimate, reference).metres) and found.errors.unmatched == 3


@given(*[st.lists(st.sampled_from([0, 0.004, 0.1, 0.2, 0.3, 9]), min_size=1, max_size=5)] * 2)
def test_any_two_sets_of_times_can_be_compared(first, second):
    found = compare_over_time(circling(first), circling(second))
    assert (found.errors.metres < 0.03).all() and bool(found.problem) == (len(found.errors.metres) == 0)
