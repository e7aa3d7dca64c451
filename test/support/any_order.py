"""A Hypothesis state machine that feeds the pipeline, as the node does, with faults and events in random order."""

import functools
import math
from concurrent.futures import Executor, Future
from types import SimpleNamespace

import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from mcl_localizer.core.numerics.se2 import between, compose, separation
from mcl_localizer.offline.simulator import World, box, messages
from mcl_localizer.offline.simulator.messages import SECOND
from mcl_localizer.pipeline.pipeline import Pipeline
from support.trial import drawn_grid, parameters

TICK = SECOND // 4
ANGLES = np.linspace(-math.pi, math.pi, 90, endpoint=False)
STEP = np.array([0.6 * math.sin(0.2), 0.6 * (1 - math.cos(0.2)), 0.2])  # One tick, on a circle within a room.
RECOVERY_TICKS = 40
# The corner of each of a floor's rooms, and their furniture. Two rooms on one floor are twins.
FLOORS = [
    ([(0, 0)], [(0, 2.2, 1.0, 3), (3.2, 0, 3.6, 0.7)]),
    ([(0, 0)], [(0, 0, 0.5, 1.4), (2.2, 2.6, 4, 3)]),
    ([(0, 0), (5, 0)], [(0, 0, 1.2, 0.5), (3.4, 1.6, 4, 2.2)]),
    ([(30, 10), (35, 10)], [(0, 1.0, 0.6, 1.6), (2.6, 0, 4, 0.4)]),
]
BROKEN_SCANS = {"zeros": 0.0, "no echo": math.inf, "covered": 0.2, "malformed": None}
SETTINGS = {
    "max_beams": (20, 30),
    "sigma_hit": (0.1, 0.2),
    "max_particles": (100, 200),
    "update_min_d": (0.0, 0.25),
    "recovery_enabled": (False, True),
    "scan_odometry": (False, True),
    "transform_tolerance": (0.2, 1.0, 3.0),
    "odom_source": ("auto", "tf", "laser"),
}
places = st.sampled_from([(floor, room) for floor, (corners, _) in enumerate(FLOORS) for room in range(len(corners))])
delays = st.sampled_from([3, 0, 1, 12])  # Ticks.
flags = st.booleans()


@functools.cache
def world(floor):
    corners, furniture = FLOORS[floor]
    (left, bottom), (right, _) = corners[0], corners[-1]
    shapes = [box(x + a, y + b, x + c, y + d) for x, y in corners for a, b, c, d in furniture]
    return World(box(left, bottom, right + 4, bottom + 3), shapes + [box(x - 1, y, x, y + 3) for x, y in corners[1:]])


@functools.cache
def grid(floor, resolution):
    return drawn_grid(world(floor), resolution)


LOBBY = world(0)  # The second of `twin_rooms` is far off its map.


class LateExecutor(Executor):
    """One worker, as in the node, whose jobs each take `delay` ticks."""

    def __init__(self):
        self.delay, self.jobs = 0, []

    def submit(self, work):
        self.jobs.append(SimpleNamespace(left=self.delay, future=Future(), work=work))
        return self.jobs[-1].future

    def tick(self):
        while self.jobs and (self.jobs[0].left <= 0 or self.jobs[0].future.cancelled()):
            job = self.jobs.pop(0)
            if job.future.set_running_or_notify_cancel():
                job.future.set_result(job.work())
        if self.jobs:
            self.jobs[0].left -= 1


class AnyOrder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.settings = {"min_particles": 50, "max_particles": 100, "max_beams": 20}
        self.findings, self.executor, self.rng = [], LateExecutor(), np.random.default_rng(0)
        self.pipeline = Pipeline(parameters(**self.settings), self.findings.append, self.executor)
        self.now, self.ticks = 1_700_000_000 * SECOND, 0
        mount = messages.transform(self.now, "base_footprint", "laser", (0, 0, 0.2, 0, 0, 0))
        self.pipeline.add_transforms(messages.tf(self.now, [mount]).message, static=True)
        self.laser, self.has_odometry, self.wheels = "good", True, np.zeros(3)
        self.has_known_pose = False  # It was given its pose, and nothing since has interrupted tracking.
        self.good_stamps, self.result = set(), None
        self.last_good_scan_at = -math.inf  # The tick at which a good scan last gave a transform.
        self.completed = False  # The sequence got to its end without a failure.

    @initialize(place=places, told=flags, delay=delays)
    def switch_on(self, place, told, delay):
        self.executor.delay = delay
        self.carry(place)
        self.send_map(0.1)
        if told:
            self.send_pose(exact=True, stamped=False)
        self.pass_time(4)

    @rule(ticks=st.sampled_from([1, 3, 10]), moving=flags)
    def drive_or_park(self, ticks, moving):
        self.pass_time(ticks, moving)

    @rule(place=places, map_first=flags, gap=st.integers(0, 1), exact=flags, stamped=flags, wait=st.integers(0, 2))
    def take_the_lift(self, place, map_first, gap, exact, stamped, wait):
        self.now += TICK // 2  # The ride comes after the last scan.
        self.carry(place)
        sendings = [functools.partial(self.send_pose, exact, stamped), functools.partial(self.send_map, 0.1)]
        sendings.pop(map_first)()
        self.pass_time(gap)
        sendings.pop()()
        self.pass_time(wait)

    @rule(resolution=st.sampled_from([0.1, 0.08]))
    def send_map(self, resolution):
        self.map = grid(self.floor, resolution)
        self.pipeline.add_map(messages.occupancy_grid(self.now, self.map.cells, resolution, self.map.origin).message)

    @rule(exact=flags, stamped=flags)
    def send_pose(self, exact, stamped):
        pose, variances = (self.truth, (0, 0, 0)) if exact else (self.truth + (0.2, -0.1, 0.2), (0.25, 0.25, 0.07))
        pose = pose + self.rng.normal(0, 1e-4, 3)  # The very same pose again would rightly count as a repeat.
        assert self.pipeline.add_initial_pose(messages.initial_pose(self.now * stamped, pose, variances).message)
        self.has_known_pose = True

    @rule(change=st.sampled_from([{name: value} for name, values in SETTINGS.items() for value in values]))
    def set_parameter(self, change):
        self.settings.update(change)
        self.pipeline.set_parameters(parameters(**self.settings))

    @rule(seconds=st.sampled_from([-1000, -2, 3, 1000]))
    def jump_the_clock(self, seconds):
        self.now += seconds * SECOND
        if seconds < 0:
            self.pipeline.reset_time()

    @rule(laser=st.sampled_from(["good", "silent", *BROKEN_SCANS]), ticks=st.sampled_from([1, 10]))
    def switch_the_laser(self, laser, ticks):
        self.laser = laser
        self.pass_time(ticks)

    @rule(ticks=st.sampled_from([1, 10]))
    def switch_the_odometry(self, ticks):
        self.has_odometry = not self.has_odometry
        self.pass_time(ticks)

    @rule(delay=delays)
    def load_the_computer(self, delay):
        self.executor.delay = delay

    @rule(search=flags)
    def call_a_service(self, search):
        (self.pipeline.relocalize if search else self.pipeline.request_update)()
        self.has_known_pose &= not search

    def teardown(self):
        if self.completed:
            self.recover()

    def recover(self):
        """Restore every input, and stand still, as the lock makes a robot do."""
        self.laser, self.has_odometry, self.executor.delay = "good", True, 0
        for job in self.executor.jobs:
            job.left = 0
        self.pass_time(3)
        for _ in range(RECOVERY_TICKS):
            if self.is_safe() and self.is_right():
                break
            self.pass_time(1)
        assert self.pipeline.maps.grid.same_as(self.map), "the last map is not in force"
        assert self.is_right() or not self.has_known_pose, f"the last pose is not in force: {self.failure_report()}"
        # Between identical rooms, the state may rightly stay ambiguous.
        if self.is_right() and len(FLOORS[self.floor][0]) == 1:
            assert self.is_safe(), f"it is where it thinks it is, but stays halted: {self.failure_report()}"

    def failure_report(self):
        return self.truth, self.result and self.result[1:5], [finding.message for finding in self.findings[-6:]]

    def is_safe(self):
        return self.pipeline.safety.is_safe(self.now)

    def is_right(self):
        if self.result is None or self.result.pose is None:
            return False
        return max(separation(self.result.pose, self.truth)) < 0.3

    def carry(self, place):
        self.floor, room = place
        self.truth = np.array([*np.add(FLOORS[self.floor][0][room], (2.0, 0.9)), 0.0])

    def pass_time(self, ticks, moving=False):
        self.completed = False
        for _ in range(ticks):
            self.now, self.ticks = self.now + TICK, self.ticks + 1
            by_scans = self.settings.get("odom_source") == "laser"
            # With neither input, it cannot know that it stands.
            self.has_known_pose &= self.laser == "good" or (self.has_odometry and not by_scans)
            if moving:
                self.truth, self.wheels = compose(self.truth, STEP), compose(self.wheels, 1.01 * STEP)
                has_map = self.pipeline.maps.grid is not None
                self.has_known_pose &= self.laser == "good" and self.has_odometry and (has_map or not by_scans)
            self.executor.tick()
            self.send_readings()
            for result in self.pipeline.process(self.now):
                self.check_result(result)
            self.check_lock()
        self.completed = True

    def send_readings(self):
        if self.has_odometry:
            x, y, yaw = between((-3.0, 2.0, 1.0), self.wheels)
            link = messages.transform(self.now, "odom", "base_footprint", (x, y, 0, 0, 0, yaw))
            self.pipeline.add_transforms(messages.tf(self.now, [link]).message)
        if self.laser == "silent":
            return
        if self.laser == "good":
            ranges = world(self.floor).cast(self.truth[:2], self.truth[2] + ANGLES) + self.rng.normal(0, 0.01, 90)
            self.good_stamps.add(self.now)
        else:
            ranges = np.full(0 if self.laser == "malformed" else len(ANGLES), BROKEN_SCANS[self.laser], float)
        fan = {"angle_min": ANGLES[0], "angle_increment": ANGLES[1] - ANGLES[0], "range_min": 0.1, "range_max": 8.0}
        scan = SimpleNamespace(header=messages.header(self.now, "laser"), ranges=ranges.astype(np.float32), **fan)
        scan.angle_max, scan.time_increment, scan.scan_time = ANGLES[-1], 0.0, 0.25
        self.pipeline.add_observation("scan", scan, self.now)

    def check_result(self, result):
        self.result = result
        arrays = (result.pose, result.covariance, result.odometry, *(result.map_to_odom or ()))
        assert all(np.isfinite(array).all() for array in arrays if array is not None)
        assert -1 <= result.fit <= 1 and 0 <= result.confidence <= 1
        if result.publishable and result.map_to_odom is not None and result.stamp in self.good_stamps:
            self.last_good_scan_at = self.ticks

    def check_lock(self):
        assert all(np.isfinite(array).all() for array in self.pipeline.cloud())
        assert not any(finding.code == "examiner_failed" for finding in self.findings), self.failure_report()
        self.pipeline.waiting_for()
        if self.is_safe():
            assert self.result.state == "tracking"
            seconds = (self.ticks - self.last_good_scan_at) * TICK / SECOND
            assert seconds < 2, (
                f"the lock is open, {seconds} s after a good scan gave a transform: {self.failure_report()}"
            )
