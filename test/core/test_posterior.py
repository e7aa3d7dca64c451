"""The posterior and its searches together. posterior/ tests each part against worked numbers."""

import numpy as np
import pytest

from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.odometry.step import ZERO_STEP
from mcl_localizer.core.posterior.emission import VALIDITY_PRIOR
from mcl_localizer.core.posterior.hypotheses import KeyframeRecord, PoseHypotheses
from mcl_localizer.core.posterior.keyframes import Keyframe
from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.posterior.search_scheduler import SearchNeed, SearchScheduler
from mcl_localizer.core.posterior.trace_back import trace_back
from mcl_localizer.core.posterior.verification import Ratings
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.reading import Reading

ORIGIN, TWIN = np.zeros(3), np.array([9.0, 0.0, 0.0])
HERE = Estimate(ORIGIN, isotropic(0.02, 0.01))


class TwoPlaces(SensorModel):
    """A laser whose scans agree by `shares` with the origin and with its twin, which is all that a search finds."""

    refines, chance = True, 0.6

    def __init__(self, *shares):
        self.shares, self.searches = shares, 0

    def log_likelihood(self, poses, observation):
        return np.zeros(len(poses))

    def agreement(self, poses, covariances, observation):
        return poses, covariances, np.where(poses[:, 0] < 5, *self.shares)

    def pins(self, observation):
        return True

    def seen(self, observation):
        return np.vstack([observation.points.T, np.ones(len(observation.points))])

    def search(self, observation, rng, near=None):
        self.searches += near is None
        return TWIN[np.newaxis]


def wall(first, last):
    return Scan(np.column_stack([np.arange(first, last, 0.2), np.full(round(5 * (last - first)), 2.0)]))


def weighed(sensor, kidnap_probability=1e-12, keyframes=3, need=SearchNeed.FIND, seconds=0.1):
    posterior, search = PlacePosterior(), SearchScheduler(np.random.default_rng(0), None)
    posterior.set_area(100.0)
    posterior.start(ORIGIN, HERE, isotropic(0.1, 0.1))
    for number in range(keyframes):
        keyframe = Keyframe(
            sensor,
            None,
            ORIGIN,
            2.0 * number,
            ZERO_STEP.noise,
            15.0,
            kidnap_probability if number == 1 else 1e-12,
            True,
        )
        posterior.update(keyframe, HERE, HERE, Ratings(), accepted=True)
        search.update(Reading(ORIGIN, sensor, wall(0, 4), seconds=seconds), ORIGIN, posterior, need)
    return posterior.summary


def test_a_twin_that_fits_a_little_better_does_not_outweigh_a_pose_that_drove_here():
    summary = weighed(TwoPlaces(0.9, 0.95))
    assert summary.probability > 0.99 and summary.better is None


def test_after_a_kidnapping_a_place_that_fits_beats_a_pose_that_does_not():
    summary = weighed(TwoPlaces(0.4, 0.97), kidnap_probability=0.9, keyframes=5)
    assert summary.is_outweighed and (summary.better.pose == TWIN).all()


@pytest.mark.parametrize("need", SearchNeed)
def test_searches_keep_to_their_budget_however_poor_the_fit(need):
    weighed(sensor := TwoPlaces(0.5, 0.5), kidnap_probability=0.5, keyframes=120, need=need, seconds=0.5)
    assert 1 <= sensor.searches <= 4 + 60 / 12


def test_a_place_that_slides_onto_another_does_not_keep_that_ones_score_for_itself():
    class Slides(SensorModel):
        def log_likelihood(self, poses, observation):
            return np.zeros(len(poses))

        def agreement(self, poses, covariances, observation):
            return np.zeros_like(poses), covariances, np.ones(len(poses))

    record = KeyframeRecord(
        Keyframe(Slides(), None, ORIGIN, 0.0, np.zeros((3, 3)), 30.0, 0.0, True), 0.0, None, VALIDITY_PRIOR
    )
    found = trace_back(
        PoseHypotheses.of(ORIGIN, np.array([(0, 0, 0), (0.6, 0, 0)])), Reading(None, Slides(), None), [record]
    )
    assert len(found.merged()) == 1
