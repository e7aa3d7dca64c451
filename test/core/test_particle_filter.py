"""The particle filter, with sensor models simple enough to have a known posterior."""

import numpy as np
import pytest

from mcl_localizer.core.base.settings import FilterSettings
from mcl_localizer.core.filters.particle import ParticleFilter
from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.sensors.base import SensorModel

EXACT, NOISY, NO_MOTION = MatrixMotion([0] * 9), MatrixMotion([0.04, 0, 0, 0, 0, 0, 0, 0, 0]), (0.0, 0.0, 0.0)


class Formula(SensorModel):
    """The observation is itself the log-likelihood, as a function of the poses."""

    def log_likelihood(self, poses, observation):
        return observation(poses)


def x_near(x, sigma):
    return lambda poses: -0.5 * ((poses[:, 0] - x) / sigma) ** 2


def flat(level=0.0):
    return lambda poses: np.full(len(poses), level)


def hall():
    cells = np.full((100, 100), FREE)
    cells[:, 40:60], cells[80:] = OCCUPIED, UNKNOWN
    return Grid(cells, 0.1)


def started(spread=0.3, seed=0, **settings):
    belief = ParticleFilter(np.random.default_rng(seed), FilterSettings(**settings), hall())
    belief.start([Estimate(np.array([2.0, 2.0, 0.0]), isotropic(spread, 0.0))])
    return belief


def test_a_gaussian_start_has_the_given_moments_and_shares():
    covariance = np.array([[0.04, -0.02, 0.0], [-0.02, 0.09, 0.01], [0.0, 0.01, 0.02]])
    belief = ParticleFilter(np.random.default_rng(0), FilterSettings(max_particles=40_000))
    belief.start([Estimate(np.array([1, 2, 0.5]), covariance, 0.75), Estimate(np.array([50, 0, 0]), covariance, 0.25)])
    poses, _ = belief.cloud()
    first = poses[poses[:, 0] < 25]
    assert len(first) == 30_000
    assert first.mean(axis=0) == pytest.approx([1, 2, 0.5], abs=0.005)
    assert np.cov(first.T) == pytest.approx(covariance, abs=0.002)


@pytest.mark.parametrize(
    "settings", [{}, {"resampler": "roulette", "resample_threshold": 1.0}, {"resample_interval": 3}], ids=str
)
def test_a_linear_problem_gives_the_kalman_filter_s_answer(settings):
    belief, mean, variance = started(min_particles=20_000, max_particles=20_000, **settings), 2.0, 0.3**2
    for reading in (2.6, 2.9, 3.7, 4.0, 4.4, 5.1):
        estimate = belief.update(NOISY, (0.5, 0, 0), Formula(), x_near(reading, 0.2))
        mean, variance = mean + 0.5, variance + 0.04 * 0.5
        gain = variance / (variance + 0.2**2)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        assert estimate.pose[0] == pytest.approx(mean, abs=0.01)
        assert estimate.covariance[0, 0] == pytest.approx(variance, rel=0.1)


def test_the_seed_determines_the_particles():
    def cloud(seed):
        belief = started(seed=seed)
        for reading in (2.5, 3.0, 3.5):
            belief.update(NOISY, (0.5, 0, 0), Formula(), x_near(reading, 0.05))
        return belief.cloud()[0]

    assert np.array_equal(cloud(1), cloud(1))
    assert not np.array_equal(cloud(1), cloud(2))


@pytest.mark.parametrize("settings, sigma", [({}, 1.0), ({"resample_interval": 3}, 0.05)], ids=["gate", "interval"])
def test_weights_accumulate_until_resampling_is_due(settings, sigma):
    belief = started(**settings)
    before = belief.cloud()[0].copy()
    for _ in range(2):
        belief.update(EXACT, NO_MOTION, Formula(), x_near(2.0, sigma))
    poses, weights = belief.cloud()
    expected = np.exp(2 * x_near(2.0, sigma)(before))
    assert np.array_equal(poses, before) and np.allclose(weights, expected / expected.sum(), atol=1e-8)
    belief.update(EXACT, NO_MOTION, Formula(), x_near(2.0, 0.02))
    assert np.ptp(belief.cloud()[1]) == 0


def test_kld_keeps_more_particles_for_a_wider_belief_within_the_limits():
    def count(spread):
        belief = started(spread, min_particles=100, max_particles=3000, resample_threshold=1.0)
        belief.update(EXACT, NO_MOTION, Formula(), x_near(2.0, 100.0))
        return len(belief.cloud()[0])

    assert 100 == count(0.01) < count(0.5) < count(1.0) < count(20.0) == 3000


def test_a_global_start_redraws_particles_that_leave_free_space():
    belief = started()
    belief.spread(hall())
    for _ in range(5):
        assert (hall().state_at(belief.cloud()[0][:, :2]) == FREE).all()
        assert len(belief.cloud()[0]) == 500 * 64 and belief.cloud()[0][:, 0].std() > 2.5
        belief.update(EXACT, (1.0, 0, 0), Formula(), flat())


def test_a_tracked_robot_may_leave_free_space():
    belief = started(0.05)
    assert belief.update(EXACT, (3.0, 0, 0), Formula(), flat()).pose[:2] == pytest.approx([5, 2], abs=0.01)
    assert (hall().state_at(belief.cloud()[0][:, :2]) == OCCUPIED).all()


def test_a_global_start_converges_and_then_stops_redrawing():
    def at_the_truth(poses):
        return -0.5 * (((poses - (2.0, 2.0, 0.0)) / 0.3) ** 2).sum(axis=1)

    belief = started(max_particles=20_000)
    belief.spread(hall())
    for _ in range(8):
        estimate = belief.update(EXACT, NO_MOTION, Formula(), at_the_truth)
    assert estimate.pose == pytest.approx([2, 2, 0], abs=0.2)
    assert belief.update(EXACT, (3.0, 0, 0), Formula(), flat()).pose[0] == pytest.approx(5, abs=0.3)


def injected_share(belief, *likelihoods):
    for likelihood in likelihoods:
        belief.update(EXACT, NO_MOTION, Formula(), flat(np.log(likelihood)))
    points = belief.cloud()[0][:, :2]
    assert (hall().state_at(points) == FREE).all()
    return np.mean(np.hypot(*(points - 2.0).T) > 0.1)


def test_the_injection_probability_follows_w_fast_over_w_slow():
    settings = {"recovery_alpha_slow": 0.01, "recovery_alpha_fast": 0.9, "max_particles": 10_000}
    fast, slow = 1 + 0.9 * (0.1 - 1), 1 + 0.01 * (0.1 - 1)
    assert injected_share(started(0.01, **settings), 1, 1, 0.1) == pytest.approx(1 - fast / slow, abs=0.02)
    assert injected_share(started(0.01, **settings), 1, 1, 1) == 0
    assert injected_share(started(0.01), 1, 1, 0.1) == 0


def test_a_change_of_particle_count_does_not_trigger_injection():
    belief = started(0.01, recovery_alpha_slow=0.01, recovery_alpha_fast=0.9, min_particles=100, max_particles=100)
    injected_share(belief, 1, 1)
    belief.settings = FilterSettings(recovery_alpha_slow=0.01, recovery_alpha_fast=0.9, min_particles=2000)
    assert injected_share(belief, 1, 1, 1) == 0 and len(belief.cloud()[0]) == 2000
