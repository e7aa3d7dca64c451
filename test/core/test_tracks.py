"""The wheels, and the two tracks with a real filter. tracking/ tests each part against worked numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mcl_localizer.core.filters.particle import ParticleFilter
from mcl_localizer.core.motion.differential import DifferentialMotion
from mcl_localizer.core.motion.known import KnownNoise
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.odometry.dead_reckoning import DeadReckoning
from mcl_localizer.core.odometry.step import ZERO_STEP, Motion, Step
from mcl_localizer.core.odometry.wheels import WheelOdometry
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.null import NullSensorModel
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.core.tracking.track_selector import TrackSelector
from mcl_localizer.core.tracking.tracker import Tracker

MODEL, AHEAD, NARROW = MatrixMotion(np.full(9, 0.005)), np.array([0.1, 0.0, 0.0]), isotropic(0.01, 0.003)


class LogOddsLaser(SensorModel):
    """A laser that refines nothing. An observation is the log odds that it gives the scans' track."""

    def log_likelihood(self, poses, observation):
        return np.zeros(len(poses))

    def pins(self, observation):
        return True

    def compare(self, first, second, observation):
        return observation


def calibrated(error, steps=300, model=MODEL, covariance=NARROW, wheels=None, findings=None):
    """Wheels that report steps of 0.1 m, where the map shows `error(number)` more."""
    wheels, pose = wheels or WheelOdometry(model, ([] if findings is None else findings).append), np.zeros(3)
    for number in range(steps):
        pose = gaussian.compose(pose, AHEAD + error(number))
        step = wheels.step(AHEAD)
        wheels.learn(Motion(step, step, step, pose, 0.0, True), Estimate(pose, covariance))
    return wheels


def test_the_wheels_scale_and_veer_are_learnt_and_unlearnt():
    wheels = calibrated(lambda _: (0.005, 0, 0.002))
    assert wheels.step(AHEAD).move == pytest.approx((0.105, 0, 0.002), abs=4e-4)
    assert calibrated(lambda _: (0, 0, 0), 1000, wheels=wheels).step(AHEAD).move == pytest.approx(AHEAD, abs=6e-4)


def test_nothing_is_learnt_from_a_pose_that_the_map_has_not_constrained():
    wheels = calibrated(lambda _: (-0.02, 0, 0), covariance=isotropic(0.15, 0.02))
    assert (wheels.step(AHEAD).move == AHEAD).all()


@pytest.mark.parametrize("forget", [WheelOdometry.reset, lambda wheels: wheels.configure(MODEL, learning=False)])
def test_without_what_was_learnt_the_alphas_are_the_noise(forget):
    forget(wheels := calibrated(lambda _: (0.005, 0, 0.002)))
    assert (wheels.step(AHEAD).move == AHEAD).all()
    assert wheels.step(AHEAD).noise == pytest.approx(MODEL.covariance(AHEAD))


@pytest.mark.parametrize(("period", "widened"), [(2, False), (40, True)], ids=["jitter", "drift"])
def test_the_noise_widens_for_drift_but_not_for_jitter(period, widened):
    findings = []
    wheels = calibrated(lambda n: (0, 0, 0.04 if n % period < period / 2 else -0.04), findings=findings)
    assert (wheels.step(AHEAD).noise[2, 2] > 4 * MODEL.covariance(AHEAD)[2, 2]) == widened == bool(findings)


def test_errors_that_keep_their_sign_widen_the_noise_more_than_errors_of_that_size_that_alternate():
    def sideways(period):  # A segment has 11 steps, and no bias is sideways.
        return calibrated(lambda n: (0, 0.005 if (n - 1) % period < period / 2 else -0.005, 0)).step(AHEAD).noise[1, 1]

    assert sideways(10_000) > 4 * sideways(22)


@pytest.mark.parametrize(("alpha", "factor"), [(1e-9, 4.0), (100.0, 0.1)])
def test_learning_keeps_the_noise_within_its_bounds(alpha, factor):
    model = DifferentialMotion(*[alpha] * 4)
    wheels = calibrated(lambda _: (0, 0, 0), model=model)
    assert wheels.step(2.5 * AHEAD).noise == pytest.approx(factor**2 * model.covariance(2.5 * AHEAD), abs=0)


def test_a_map_that_constrains_the_pose_loosely_does_not_make_good_wheels_seem_bad():
    wheels = calibrated(lambda _: (0, 0, 0), covariance=isotropic(0.09, 0.003))
    assert wheels.step(AHEAD).noise[0, 0] < MODEL.covariance(AHEAD)[0, 0]


@pytest.mark.parametrize("rate", [5, 40])
@pytest.mark.parametrize(("speed", "parked"), [(0.0, True), (0.06, False)])
def test_parked_means_the_same_at_any_rate_and_jitter_is_no_motion(rate, speed, parked):
    odometry = DeadReckoning(WheelOdometry(MODEL, print), print)
    for number in range(4 * rate):
        step = np.array([speed / rate + 0.005 * (-1) ** number, 0, 0])
        moved = odometry.step(Reading(step, NullSensorModel(), None, seconds=1 / rate), False, False)
        assert moved.parked == parked or number < 2 * rate


@given(arrays(float, (3, 2), elements=st.floats(-0.1, 0.1)))
def test_known_noise_has_its_covariance_even_if_that_is_singular(root):
    assert KnownNoise(root @ root.T).covariance(AHEAD) == pytest.approx(root @ root.T, abs=2e-6)


def test_known_noise_is_drawn_with_its_correlations():
    noise = np.array([[0.01, 0, 0.002], [0, 0.004, 0.003], [0.002, 0.003, 0.005]])
    drawn = KnownNoise(noise).sample(np.zeros((20_000, 3)), AHEAD, np.random.default_rng(0))
    assert np.cov(drawn.T) == pytest.approx(noise, abs=3e-4)


def motion(wheels, scans):
    wheels, scans = (Step(np.array([metres, 0.0, 0.0]), isotropic(0.01, 0.002)) for metres in (wheels, scans))
    return Motion(wheels, scans, wheels, ZERO_STEP.move, 0.0, True, 0.9)


def driven(wheels, scans, log_odds, steps=10, match_scans=True):
    """A tracker and its filter, after steps of so many metres by each odometry."""
    tracker = Tracker(ParticleFilter(np.random.default_rng(0)))
    tracker.start(Estimate(np.zeros(3), NARROW))
    tracker.use_scan_track = match_scans
    for _ in range(steps):
        reading, moved = Reading(AHEAD, LogOddsLaser(), log_odds), motion(wheels, scans)
        tracker.update(reading, moved)
    return tracker, tracker._filter


def test_while_the_map_says_nothing_the_wheels_are_selected_and_the_covariance_covers_both_tracks():
    tracker, _ = driven(0.1, 0.0, log_odds=0.0)
    assert tracker.estimate.pose[0] == pytest.approx(1.0, abs=0.02)
    assert (
        0.15 < tracker.wrong_track_probability < 0.5
        and tracker.other_track_covariance()[0, 0] > 0.15
        and not tracker.tracks_agree
    )


@pytest.mark.parametrize(("log_odds", "metres"), [(-8.0, 1.0), (8.0, 0.0)], ids=["a cart", "wheelspin"])
def test_the_map_decides_and_the_rejected_track_restarts_from_the_selected_one(log_odds, metres):
    tracker, scheduler = driven(0.1, 0.0, log_odds)
    assert (
        tracker.estimate.pose[0] == pytest.approx(metres, abs=0.03)
        and tracker.tracks_agree
        and not tracker.wrong_track_probability
    )
    assert scheduler.pose[0] == pytest.approx(metres, abs=0.31)


def test_a_filter_track_that_jumps_from_the_scan_track_does_not_take_the_pose_along():
    tracker, _ = driven(0.1, 0.1, log_odds=0.0)
    tracker.reseed_filter([Estimate(np.array([2.1, 0.0, 0.0]), NARROW)])
    tracker.update(Reading(AHEAD, LogOddsLaser(), 0.0), motion(0.1, 0.1))
    assert tracker.estimate.pose[0] == pytest.approx(1.1, abs=0.03) and not tracker.tracks_agree


def test_tracks_that_agree_leave_the_pose_to_the_filter():
    tracker, scheduler = driven(0.1, 0.104, log_odds=0.0)
    assert (tracker.estimate.pose == scheduler.pose).all() and tracker.tracks_agree


def test_without_the_scan_track_the_scans_step_is_never_taken():
    assert driven(0.1, 0.0, log_odds=8.0, match_scans=False)[0].estimate.pose[0] == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize(("wheels", "scans", "decided"), [(0.1, 0.0, False), (0.1, 0.2, True)])
def test_a_track_gains_log_odds_again_only_if_it_has_moved_on(wheels, scans, decided):
    selector, moved, decisions = TrackSelector(), motion(wheels, scans), []
    for _ in range(100):
        selector.move(moved)
        tracks = Estimate(np.zeros(3), NARROW), Estimate(10 * AHEAD, NARROW)
        decisions.append(selector.update(Reading(AHEAD, LogOddsLaser(), 2.0), *tracks, scan_reliability=1.0))
    assert any(decisions) == decided


@pytest.mark.parametrize("steps", [10, 100])
def test_wheels_that_mirror_the_scans_are_unsigned_and_are_rejected_without_the_map(steps):
    assert driven(1 / steps, -1 / steps, 0.0, steps)[0].estimate.pose[0] == pytest.approx(-1.0, abs=0.02)


@pytest.mark.parametrize(("wheels", "steps", "turn"), [(0.08, (-0.08, 0, 0, 0), 0.0), (0.005, [-0.005] * 4, 0.1)])
def test_a_step_back_or_jitter_in_a_turn_does_not_show_that_the_encoders_are_unsigned(wheels, steps, turn):
    selector = TrackSelector()
    for scans in steps:
        moved = motion(wheels, scans)
        moved.wheels.move[2] = moved.scans.move[2] = turn
        selector.move(moved)
    selector.update(Reading(AHEAD, LogOddsLaser(), 0.0), Estimate(AHEAD, NARROW), Estimate(0 * AHEAD, NARROW), 1.0)
    assert selector.log_odds < 2
