"""Views, hypotheses, the budget of searches and the state machine, each on its own."""

import numpy as np
import pytest

from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.posterior.hypotheses import FIRST_GUESS, KeyframeRecord, PoseHypotheses, trace_back
from mcl_localizer.core.posterior.keyframes import Keyframe, KeyframeSelector
from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.posterior.search_scheduler import Need, SearchScheduler
from mcl_localizer.core.posterior.state_machine import Phase, StateMachine
from mcl_localizer.core.posterior.summary import PosteriorSummary, Rival
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.reading import STILL, Motion, Reading

ORIGIN, TWIN = np.zeros(3), np.array([9.0, 0.0, 0.0])
HERE = Estimate(ORIGIN, isotropic(0.02, 0.01))
PARKED = Motion(STILL, STILL, STILL, ORIGIN, 0.0, True, parked=True)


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


def test_a_parked_robot_gains_evidence_only_from_surface_that_comes_into_view():
    views, sensor = KeyframeSelector(), TwoPlaces(1, 1)

    def evidence(scan):
        view = views.take(Reading(ORIGIN, sensor, scan), PARKED)
        return view.evidence if view else 0

    assert evidence(wall(0, 4)) > 0 == evidence(wall(0, 4))
    assert evidence(wall(0, 8)) > 0 == evidence(wall(0, 9))  # A passer-by's worth is not enough,
    views.take_next()
    assert evidence(wall(0, 9)) > 0  # unless someone asks.


def weighed(sensor, carried=1e-12, views=3, need=Need.LOOK, seconds=0.1):
    hypotheses, search = PlacePosterior(), SearchScheduler(np.random.default_rng(0), None)
    hypotheses.set_area(100.0)
    hypotheses.start(ORIGIN, HERE, isotropic(0.1, 0.1))
    for number in range(views):
        view = Keyframe(sensor, None, ORIGIN, 2.0 * number, STILL.noise, 15.0, carried if number == 1 else 1e-12, True)
        hypotheses.weigh(view, HERE, HERE)
        search.update(Reading(ORIGIN, sensor, wall(0, 4), seconds=seconds), ORIGIN, hypotheses, need)
    return hypotheses.verdict


def test_a_twin_that_fits_a_little_better_does_not_unseat_a_pose_that_drove_here():
    verdict = weighed(TwoPlaces(0.9, 0.95))
    assert verdict.confidence > 0.99 and verdict.better is None


def test_after_a_carry_a_place_that_fits_beats_a_pose_that_does_not():
    verdict = weighed(TwoPlaces(0.4, 0.97), carried=0.9, views=5)
    assert verdict.beaten and (verdict.better.pose == TWIN).all()


@pytest.mark.parametrize("need", Need)
def test_searches_keep_to_their_budget_however_poor_the_fit(need):
    weighed(sensor := TwoPlaces(0.5, 0.5), carried=0.5, views=120, need=need, seconds=0.5)
    assert 1 <= sensor.searches <= 4 + 60 / 12


SURE = PosteriorSummary(1, 0.999, 0.999, 1.0, None, False)
BEATEN = PosteriorSummary(2, 0.001, 0.001, 1.0, Rival(1, TWIN, 9.0), True)


def judged(phase, verdict, doubt=0.0, complete=True, place=HERE):
    (decision := StateMachine(lambda finding: None)).restart(phase)
    decision.judge(verdict, place, doubt, 1.0, complete, waiting=False)
    return decision


@pytest.mark.parametrize(("complete", "state"), [(False, "ambiguous"), (True, "tracking")])
def test_a_guess_is_believed_only_once_a_search_has_found_no_equal(complete, state):
    decision = judged(Phase.GUESSING, SURE, complete=complete)
    assert decision.state == state and decision.in_use == complete


def test_a_believed_pose_is_not_tracked_while_the_tracks_disagree_or_it_is_adrift():
    assert judged(Phase.BELIEVED, SURE).state == "tracking"
    assert judged(Phase.BELIEVED, SURE, doubt=0.3).state == "ambiguous"
    assert judged(Phase.BELIEVED, SURE, place=Estimate(ORIGIN, isotropic(3.0, 0.1))).state == "lost"


def test_a_pose_in_use_says_lost_first_and_moves_only_after_a_search():
    decision = judged(Phase.BELIEVED, SURE)
    assert decision.next_leader(BEATEN, True, HERE) is None
    decision.judge(BEATEN, HERE, 0.0, 0.0, True, waiting=False)
    assert decision.state == "lost" and decision.need(BEATEN) is Need.CONFIRM
    assert decision.next_leader(BEATEN, False, HERE) is None
    assert decision.next_leader(BEATEN, True, HERE) == 1 and decision.phase is Phase.UNPROVEN


def test_without_recovery_a_better_place_is_only_reported():
    decision = StateMachine((findings := []).append)
    decision.restart(Phase.BELIEVED)
    decision.recover = False
    assert decision.next_leader(BEATEN, True, HERE) is None and findings[-1].code == "better_place"


def test_a_place_that_slides_onto_another_does_not_keep_that_ones_score_for_itself():
    class Slides(SensorModel):
        def log_likelihood(self, poses, observation):
            return np.zeros(len(poses))

        def agreement(self, poses, covariances, observation):
            return np.zeros_like(poses), covariances, np.ones(len(poses))

    past = KeyframeRecord(
        Keyframe(Slides(), None, ORIGIN, 0.0, np.zeros((3, 3)), 30.0, 0.0, True), 0.0, None, FIRST_GUESS
    )
    found = trace_back(
        PoseHypotheses.of(ORIGIN, np.array([(0, 0, 0), (0.6, 0, 0)])), Reading(None, Slides(), None), [past]
    )
    assert len(found.distinct()) == 1
