"""When a search is due, and where it looks."""

from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest

from mcl_localizer.core.posterior import search_scheduler
from mcl_localizer.core.posterior.search_scheduler import SearchNeed, SearchScheduler
from mcl_localizer.core.sensors.laser.scan import Scan
from support.stubs import Laser, Sonar, Tag, about, hypotheses, keyframe, pose, reading, record

SCAN = Scan(np.ones((3, 2)))


class Posterior:
    """By default, an unseen place could outweigh all that are known."""

    def __init__(self, **attributes):
        self.history, self.hypotheses = [record(keyframe(None))], hypotheses([(1, 2), 9])
        self.search_requested = self.is_complete = False
        self.unseen_log_weight_bound, self.total_log_weight = 3.0, 2.0
        self.begun, self.results = 0, []
        vars(self).update(attributes)

    def begin_search(self):
        self.begun += 1

    def add_search_result(self, found, newest):
        self.results.append(found)


def scheduler(executor=None):
    return SearchScheduler(np.random.default_rng(0), executor)


def searches(search, need, scans=10, seconds=0.0, **attributes):
    posterior = Posterior(**attributes)
    for _ in range(scans):
        search.update(reading(observation=SCAN, seconds=seconds, sensor=blind()), pose(), posterior, need)
    return posterior.begun


def blind(**replaced):
    return Laser(**{"agreement": lambda *_: None, "search": lambda *_: np.zeros((1, 3)), **replaced})


@pytest.mark.parametrize(
    ("need", "attributes", "count"),
    [
        (SearchNeed.NONE, {}, 1),
        (SearchNeed.FIND, {}, 3),
        (SearchNeed.CONFIRM, {"unseen_log_weight_bound": 1.0}, 4),
        (SearchNeed.CONFIRM, {"is_complete": True}, 3),
        (SearchNeed.NONE, {"search_requested": True}, 10),
        (SearchNeed.NONE, {"unseen_log_weight_bound": 1.0}, 0),
        (SearchNeed.FIND, {"unseen_log_weight_bound": 1.0}, 0),
        (SearchNeed.FIND, {"history": []}, 0),
    ],
)
def test_the_greater_the_need_the_more_of_four_searches_it_may_use(need, attributes, count):
    assert searches(scheduler(), need, **attributes) == count


@pytest.mark.parametrize(("seconds", "count"), [(11.9, 0), (12.1, 1), (-12.1, 1)])
def test_twelve_seconds_add_a_search_to_an_empty_budget(seconds, count):
    searches(search := scheduler(), SearchNeed.NONE, search_requested=True)
    assert searches(search, SearchNeed.CONFIRM, 1, seconds) == count


def test_the_budget_never_exceeds_four():
    searches(search := scheduler(), SearchNeed.NONE, seconds=100.0, history=[])
    assert searches(search, SearchNeed.CONFIRM) == 4


def test_a_lost_robot_searches_again_every_one_and_a_half_metres():
    search, histories = scheduler(), ([record(keyframe(None, path_m=path_m))] for path_m in (0.5, 1.9, 2.1))
    counts = [searches(search, SearchNeed.FIND, history=each, unseen_log_weight_bound=1.0) for each in histories]
    assert counts == [1, 0, 1]


def test_one_search_runs_at_a_time_and_only_a_scan_takes_its_result():
    future, posterior = Future(), Posterior()
    search = scheduler(SimpleNamespace(submit=lambda work: future))
    for _ in range(2):
        search.update(reading(), pose(), posterior, SearchNeed.FIND)
    future.set_result("places")
    search.update(reading(Sonar()), pose(), posterior, SearchNeed.FIND)
    assert search.is_running and (posterior.begun, posterior.results) == (1, [])
    search.update(reading(), pose(), posterior, SearchNeed.FIND)
    assert not search.is_running and posterior.results == ["places"]


def test_a_reset_cancels_the_search():
    future = Future()
    searches(search := scheduler(SimpleNamespace(submit=lambda work: future)), SearchNeed.FIND)
    search.reset()
    assert future.cancelled() and not search.is_running


def found(sensor, **attributes):
    posterior = Posterior(**attributes)
    scheduler().update(reading(sensor, SCAN), pose(), posterior, SearchNeed.FIND)
    return posterior.results[0].poses[:, 0].tolist()


def along_x(first, last):
    return np.array([pose(x) for x in range(first, last)])


@pytest.mark.parametrize(("variance", "radius"), [(0.25, 2.0), (4.0, 6.0)])
def test_forty_places_come_from_near_the_pose_and_then_all_from_the_whole_map(variance, radius):
    def search(scan, rng, near=None):
        assert near in (None, (1, 2, radius))
        return along_x(0, 50) if near else along_x(100, 150)

    places = hypotheses([(1, 2), 9], variance=variance)
    assert found(blind(search=search), hypotheses=places) == [*range(40), *range(100, 150)]


def test_the_last_tag_proposes_the_forty_places_that_the_scan_likes_best():
    tag = keyframe(None, sensor=Tag(propose=lambda *_: along_x(0, 50)), x=-2)
    laser = blind(search=lambda *_: np.empty((0, 3)), log_likelihood=lambda poses, _: poses[:, 0])
    assert found(laser, history=[record(keyframe(None, sensor=Tag())), record(tag)]) == about(range(51, 11, -1))


def test_the_newest_scans_of_up_to_sixty_readings_are_merged_for_the_search(monkeypatch):
    offsets = []
    monkeypatch.setattr(search_scheduler, "panorama", lambda _, earlier: offsets.extend(at[0] for at, _ in earlier))
    found(blind(), history=[record(keyframe(SCAN, 19, blind(), x=x)) for x in range(-5, 0)])
    assert offsets == [-1, -2, -3]
