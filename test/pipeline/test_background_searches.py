"""Searches on an executor: late results, repeats and backing off."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest

from mcl_localizer.core.posterior.search_scheduler import SearchScheduler
from mcl_localizer.offline.simulator import Drive, Route, World, disc, messages
from support.simulated import office_drive
from support.trial import Trial, merged, short_drive


class SlowExecutor(Executor):
    """Finishes each job `delay` seconds of the drive after it was given, the same on every run."""

    def __init__(self, delay=0.0):
        self.delay, self.now, self.started, self._jobs = delay, 0.0, [], []

    def submit(self, work):
        if work.__module__ == SearchScheduler.__module__:  # Maps and trials of the mount come here too.
            self.started.append(self.now)
        self._jobs.append((self.now + self.delay, Future(), work))
        return self._jobs[-1][1]

    def advance(self, now):
        self.now = now
        while self._jobs and self._jobs[0][0] <= now:
            _, future, work = self._jobs.pop(0)
            if future.set_running_or_notify_cancel():
                future.set_result(work())


def play(drive, records, delay, **options):
    """Return the trial, and the times at which searches began."""
    executor = SlowExecutor()
    trial = Trial(drive, executor=executor, **options)
    executor.advance(0.0)  # the map
    executor.delay = delay
    for record in records:
        executor.advance((record.time - drive.start_stamp) / 1e9)
        trial.feed([record])
    return trial, executor.started


def test_a_slow_search_is_brought_up_to_where_the_robot_now_is():
    trial, searches = play(*short_drive(), delay=3.0, start=None)
    assert len(trial.during(0, 3)) == 30 and not any(result.publishable for result in trial.during(0, 3))
    trial.assert_tracks(since=3.2, share=1.0)
    assert len(searches) == 1


def test_map_to_odom_goes_on_during_a_search():
    route = Route((3.2, 2.2, 0.0)).move(2, forward=0.5).carry((9.0, 6.6, 0.0)).move(7, forward=0.5)
    drive = office_drive(route)
    trial, _ = play(drive, drive.records(), delay=2.0)
    assert all(result.publishable and result.map_to_odom for result in trial.results)
    assert set(trial.states(2.5, 4.0)) == {"lost"}
    trial.assert_tracks(since=7.0)


@pytest.mark.parametrize("fresh_stamps", [False, True])
def test_a_repeated_pose_never_restarts_a_search(fresh_stamps):
    drive = office_drive(Route((4.5, 2.2, 0.0)).park(6))
    clicks = [
        messages.initial_pose(drive.stamp(seconds * fresh_stamps), (5.0, 3.0, 2.0))._replace(time=drive.stamp(seconds))
        for seconds in np.arange(0, 6, 0.25)
    ]
    trial, searches = play(drive, merged(drive.records(), *clicks), delay=1.0, start=None)
    assert len(searches) == 1
    trial.assert_tracks(since=1.2)


def test_a_trusted_pose_overrides_a_search_that_is_still_running():
    drive, records = short_drive()
    pose = messages.initial_pose(drive.stamp(1), (14.0, 4.0, 1.0), (0, 0, 0))
    trial, _ = play(drive, merged(records, pose), delay=2.0, start=None, recovery_enabled=False)
    assert trial.errors(since=1.0)[0].min() > 5.0


def test_a_tracked_robot_never_searches():
    assert play(*short_drive(), delay=0.0)[1] == []


@pytest.mark.parametrize("start", ["true", None], ids=["lost", "never found"])
def test_fruitless_searches_back_off(start):
    hall = World(disc(8, 7, 6.5), [disc(8, 7, 1.0), disc(4, 9, 0.7)])
    drive = Drive(hall, Route((8.0, 4.0, 0.0)).move(40, forward=0.5, turn=1 / 6))
    _, searches = play(drive, drive.records(), delay=0.0, start=start)
    early, late = np.histogram(searches, [0, 10, 40])[0]
    assert early >= 3 and 1 <= late <= 3, searches
