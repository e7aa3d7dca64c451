"""A Hypothesis state machine that feeds the pipeline, as the node does, with faults and events in random order.

Each input draws its own fault. The lock is judged both ways, by the true pose and the one that Nav2 reads from TF.
"""

import functools
import math
from collections import Counter
from concurrent.futures import Executor, Future
from types import SimpleNamespace

import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from mcl_localizer.core.numerics.se2 import between, compose, invert, separation
from mcl_localizer.offline.simulator import World, box, messages
from mcl_localizer.offline.simulator.messages import SECOND
from mcl_localizer.pipeline.pipeline import Pipeline
from support import faults
from support.faults import BROKEN_SCANS, FAULTS, Driver
from support.tf_listener import pose_in_tf
from support.trial import drawn_grid, parameters

TICK = SECOND // 4
ANGLES = np.linspace(-math.pi, math.pi, 90, endpoint=False)
STEP = np.array([0.6 * math.sin(0.2), 0.6 * (1 - math.cos(0.2)), 0.2])  # One tick, on a circle within a room.
RECOVERY_TICKS = 40
# The corner of each of a floor's rooms, and their furniture. Two rooms on one floor are twins. None is symmetric.
FLOORS = [
    ([(0, 0)], [(0, 1.6, 1.0, 3), (0, 2.45, 2.6, 3), (0, 0, 0.5, 0.7)]),
    ([(0, 0)], [(0, 0, 0.9, 1.9), (0, 0, 2.9, 0.5), (3.5, 0, 4, 0.9)]),
    ([(0, 0), (5, 0)], [(3.0, 0, 4, 2.2), (1.4, 0, 4, 0.55), (1.0, 2.6, 1.4, 3)]),
    ([(30, 10), (35, 10)], [(3.1, 1.0, 4, 3), (1.8, 2.5, 4, 3), (0, 2.2, 0.6, 3)]),
]
GRACE_TICKS = 8  # The lock must be right within 2 s.
FAR_OFF = 0.75, 0.75  # Metres and radians.
LASERS = ("front", "rear")
CLOCK_OFFSETS = {"good": 0, "ahead": 1000 * SECOND}  # Ahead is as under a bag that is played without use_sim_time.
SETTINGS = {
    "max_beams": (20, 30),
    "sigma_hit": (0.1, 0.2),
    "max_particles": (100, 200),
    "update_min_d": (0.0, 0.25),
    "recovery_enabled": (False, True),
    "scan_odometry": (False, True),
    "transform_tolerance": (0.2, 1.0, 3.0),
    "odom_source": ("auto", "tf", "topic", "laser"),
}
places = st.sampled_from([(floor, room) for floor, (corners, _) in enumerate(FLOORS) for room in range(len(corners))])
delays = st.sampled_from([3, 0, 1, 12])  # Ticks.
waits = st.sampled_from([10, 1, 16])  # Ticks.
inputs = st.sampled_from([*LASERS, "tf", "odom"])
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


@functools.lru_cache(maxsize=4096)
def true_ranges(floor, x, y, yaw):
    return world(floor).cast(np.array([x, y]), yaw + ANGLES)


LOBBY = World(
    box(0, 0, 4, 3), [box(0, 2.2, 1.0, 3), box(3.2, 0, 3.6, 0.7)]
)  # The second of `twin_rooms` is far off its map.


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
        self.now = self.clock = 1_700_000_000 * SECOND  # The drivers' time, and the node's.
        self.clock_fault, self.map_is_refused, self.has_sonar = "good", False, False
        self.wheels, self.result = np.zeros(3), None
        self.measured_at = 0  # The stamp of the last scan that was used.
        self.corrections, self.odometry = {}, {}  # What Nav2 has of map -> odom and odom -> base, by stamp.
        self.streaks = Counter()  # For how many ticks on end each condition has held.
        self.has_known_pose = False  # It was given its pose, and nothing since has interrupted tracking.
        self.is_kidnapped = False  # It may have moved unmeasured since, so a twin room may mislead it.
        self.completed = False  # The sequence got to its end without a failure.

    @initialize(
        place=places,
        told=flags,
        delay=delays,
        lasers=st.sampled_from([1, 2]),
        wheels=st.sampled_from([("tf",), ("tf", "odom"), ("odom",), ()]),
        sonar=st.sampled_from([False, False, True]),
    )
    def switch_on(self, place, told, delay, lasers=1, wheels=("tf",), sonar=False):
        self.drivers = {name: Driver(faults.scan, name, TICK) for name in LASERS[:lasers]}
        builders = {"tf": faults.transform, "odom": faults.odometry}
        self.drivers |= {name: Driver(builders[name], "base_footprint", TICK) for name in wheels}
        self.settings |= {"odom_source": "auto" if wheels else "laser", "sonar_topics": ["sonar"] * sonar}
        self.has_sonar, self.executor.delay = sonar, delay
        self.pipeline = Pipeline(parameters(**self.settings), self.findings.append, self.executor)
        mounts = [messages.transform(self.now, "base_footprint", name, (0, 0, 0.2, 0, 0, 0)) for name in LASERS]
        self.pipeline.add_transforms(messages.tf(self.now, mounts).message, static=True)
        self.carry(place)
        self.send_map(0.1)
        if told:
            self.send_pose(exact=True, stamped=False)
        self.pass_time(GRACE_TICKS)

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
        self.map, self.map_is_refused = grid(self.floor, resolution), False
        self.pipeline.add_map(messages.occupancy_grid(self.now, self.map.cells, resolution, self.map.origin).message)

    @precondition(lambda self: self.pipeline.maps.grid is not None)
    @rule(ticks=waits)
    def send_a_bad_map(self, ticks):
        self.pipeline.add_map(messages.occupancy_grid(self.now, np.zeros((9, 9), np.int8), 0.1, (0, 0, 0)).message)
        self.map_is_refused = True
        self.pass_time(ticks)

    @rule(exact=flags, stamped=flags)
    def send_pose(self, exact, stamped):
        pose, variances = (self.truth, (0, 0, 0)) if exact else (self.truth + (0.2, -0.1, 0.2), (0.25, 0.25, 0.07))
        pose = pose + self.rng.normal(0, 1e-4, 3)  # The very same pose again would rightly count as a repeat.
        assert self.pipeline.add_initial_pose(messages.initial_pose(self.now * stamped, pose, variances).message)
        # The pose is carried on from its stamp, so whatever catches up later with an unmeasured way moves it too.
        is_measured = self.has([*LASERS, *self.wheel_inputs], "good") and not self.has_false_data
        self.has_known_pose, self.is_kidnapped, self.map_is_refused = is_measured, not is_measured, False

    @rule(change=st.sampled_from([{name: value} for name, values in SETTINGS.items() for value in values]))
    def set_parameter(self, change):
        source = change.get("odom_source", "laser")
        if {"auto": {"tf", "odom"}, "tf": {"tf"}, "topic": {"odom"}, "laser": {"front"}}[source] & set(self.drivers):
            if change.get("odom_source", self.source) != self.source:  # Whoever does this restarts Nav2.
                self.corrections, self.odometry = {}, {}
                self.streaks.clear()
            self.settings.update(change)
            self.pipeline.set_parameters(parameters(**self.settings))
            self.is_kidnapped |= self.is_deceived

    @precondition(lambda self: self.clock_fault == "good" and self.now - self.clock < TICK)
    @rule(seconds=st.sampled_from([-1000, -2, 3, 1000]))
    def jump_the_clock(self, seconds):
        self.now += seconds * SECOND
        self.measured_at += seconds * SECOND
        self.read_the_clock()

    @rule(fault=st.sampled_from(["good", "stop", "absent", "ahead"]), ticks=waits, moving=flags)
    def switch_the_clock(self, fault, ticks, moving=False):
        self.clock_fault = fault
        self.pass_time(ticks, moving)

    @rule()
    def pause(self):
        self.completed = False
        self.take_results()
        was_safe = self.is_safe()
        for _ in range(GRACE_TICKS):
            self.take_results()
        assert self.is_safe() == was_safe, "a pause has changed the lock"
        self.completed = True

    @rule(drawn=st.dictionaries(inputs, st.sampled_from(FAULTS), min_size=1), ticks=waits, moving=flags)
    def switch_faults(self, drawn, ticks, moving=False):
        for name in drawn.keys() & self.drivers.keys():
            self.drivers[name].fault = drawn[name]
        self.pass_time(ticks, moving)

    @rule(fault=st.sampled_from([*BROKEN_SCANS]), ticks=waits)
    def blind_the_laser(self, fault, ticks):
        self.switch_faults({"front": fault}, ticks)

    @rule(name=inputs, stamp=flags, then=st.sampled_from(["good", "stop"]), ticks=waits, moving=flags)
    def send_one_stray(self, name, stamp, then, ticks, moving=False):
        if (driver := self.drivers.get(name)) is not None:
            self.deliver(name, (driver.stray_stamp if stamp else driver.stray_frame)(self.now))
        elif name == "tf":
            self.deliver(name, faults.transform(self.now, "dock", (1.0, 2.0, 0.0)))
        self.switch_faults({name: then}, ticks, moving)

    @rule()
    def mend_everything(self):
        self.clock_fault = "good"
        self.switch_faults(dict.fromkeys(self.drivers, "good"), GRACE_TICKS)

    @rule(delay=delays)
    def load_the_computer(self, delay):
        self.executor.delay = delay

    @rule(search=flags)
    def call_a_service(self, search):
        (self.pipeline.relocalize if search else self.pipeline.request_update)()
        self.has_known_pose &= not search
        self.is_kidnapped |= search

    def teardown(self):
        if self.completed:
            self.recover()

    def recover(self):
        """Restore what the robot needs, which a second laser is not, and stand still, as the lock makes it do."""
        self.clock_fault, self.executor.delay = "good", 0
        for name, driver in self.drivers.items():
            driver.fault = driver.fault if name == "rear" and driver.fault != "freeze" else "good"
        for job in self.executor.jobs:
            job.left = 0
        if self.map_is_refused:
            self.send_map(self.map.resolution)
        self.pass_time(3)
        for tick in range(RECOVERY_TICKS):
            if self.is_safe() and self.is_right():
                break
            # One view may not settle a kidnapping, so in the end someone takes the joystick.
            self.pass_time(1, moving=self.is_kidnapped and tick > RECOVERY_TICKS / 4)
        else:
            self.pass_time(2 * GRACE_TICKS)  # TF may have yet to follow a jump.
        assert self.pipeline.maps.grid.same_as(self.map), "the last map is not in force"
        assert self.is_right() or not self.has_known_pose, f"the last pose is not in force: {self.failure_report()}"
        # Between identical rooms, the state may rightly stay ambiguous.
        if self.is_right() and len(FLOORS[self.floor][0]) == 1:
            assert self.is_safe(), f"it is where it thinks it is, but stays halted: {self.failure_report()}"

    def failure_report(self):
        drawn = {name: driver.fault for name, driver in self.drivers.items()} | {"clock": self.clock_fault}
        said = [finding.message for finding in self.findings[-6:]]
        return drawn, self.settings, self.truth, self.result and self.result[1:5], said

    @property
    def source(self):
        return self.settings["odom_source"]

    def is_safe(self):
        return self.pipeline.safety.is_safe(self.clock)

    def is_right(self):
        if self.result is None or self.result.pose is None:
            return False
        return max(separation(self.result.pose, self.truth)) < 0.3

    def has(self, names, *states):
        """Say whether any of these inputs is in any of these states."""
        return any(self.drivers[name].fault in states for name in names if name in self.drivers)

    @property
    def has_false_data(self):
        return self.has(self.drivers, "repeat", "freeze", "lag")

    @property
    def is_deceived(self):
        """Whether a frozen input has nothing to be checked against: no other measure of the way, or no pose."""
        if self.has(self.wheel_inputs, "freeze"):
            return self.has(LASERS, "freeze") or not self.settings.get("scan_odometry", True)
        return self.has(LASERS, "freeze") and (self.result is None or self.result.pose is None)

    @property
    def wheel_inputs(self):
        """Those that the filter may take its odometry from."""
        names = {"auto": ("tf", "odom"), "tf": ("tf",), "topic": ("odom",), "laser": ()}[self.source]
        return [name for name in names if name in self.drivers]

    @property
    def tf_input(self):
        """What Nav2 has odom -> base from. None if it is the node. With the topic alone, a controller reads that."""
        return None if self.source == "laser" else "tf" if "tf" in self.drivers else "odom"

    def carry(self, place):
        self.floor, room = place
        self.truth = np.array([*np.add(FLOORS[self.floor][0][room], (2.0, 0.9)), 0.0])

    def pass_time(self, ticks, moving=False):
        self.completed = False
        for _ in range(ticks):
            self.now += TICK
            self.read_the_clock()
            sees, has_wheels = self.has(LASERS, "good"), self.has(self.wheel_inputs, "good")
            # With neither input, it cannot know that it stands.
            self.has_known_pose &= (sees or has_wheels) and not self.has_false_data
            self.is_kidnapped |= not (sees or has_wheels) or self.is_deceived
            if moving:
                self.truth, self.wheels = compose(self.truth, STEP), compose(self.wheels, 1.01 * STEP)
                self.is_kidnapped |= not has_wheels and abs(self.now - self.measured_at) > GRACE_TICKS * TICK
                has_map = self.pipeline.maps.grid is not None
                self.has_known_pose &= sees and (has_map if self.source == "laser" else has_wheels)
            self.executor.tick()
            self.send_readings()
            self.take_results()
            self.check_lock()
        self.completed = True

    def read_the_clock(self):
        before = self.clock
        if self.clock_fault != "stop":
            self.clock = 0 if self.clock_fault == "absent" else self.now + CLOCK_OFFSETS[self.clock_fault]
        if self.clock < before:
            self.pipeline.reset_time()
            self.corrections, self.odometry = {}, {}
            self.streaks["healthy"] = 0
            self.has_known_pose &= not self.pipeline.maps.is_changing  # The odometry that it waits with is dropped.

    def send_readings(self):
        for name, driver in sorted(self.drivers.items(), key=lambda item: item[0] in LASERS):
            if name not in LASERS:
                value = between((-3.0, 2.0, 1.0), self.wheels)
            elif driver.fault in BROKEN_SCANS:
                value = np.full(0 if driver.fault == "malformed" else len(ANGLES), BROKEN_SCANS[driver.fault], float)
            else:
                value = true_ranges(self.floor, *self.truth.tolist()) + self.rng.normal(0, 0.01, len(ANGLES))
            if (message := driver.message(self.now, value)) is not None:
                self.deliver(name, message)
                if name == self.tf_input and driver.fault != "stray frame":
                    self.odometry[driver.last[0]] = driver.last[2]
        if self.has_sonar:
            self.deliver("sonar", faults.silent_sonar(self.now))

    def deliver(self, name, message):
        if name == "tf":
            self.pipeline.add_transforms(message)
        elif name == "odom":
            self.pipeline.add_odometry(message)
        else:
            self.pipeline.add_observation(name, message, self.clock)

    def take_results(self):
        for result in self.pipeline.process(self.clock):
            self.result = result
            self.measured_at = result.stamp if result.observation is not None else self.measured_at
            arrays = (result.pose, result.covariance, result.odometry, *(result.map_to_odom or ()))
            assert all(np.isfinite(array).all() for array in arrays if array is not None)
            assert -1 <= result.fit <= 1 and 0 <= result.confidence <= 1
            if result.odom_to_base is None or result.stamp > self.now:  # After a stamp far ahead, tf2 gives no pose.
                continue
            if self.source == "laser":
                self.odometry[result.stamp] = result.odometry
            if result.publishable and result.pose is not None:
                stamp = result.stamp + round(self.pipeline.parameters.transform_tolerance * SECOND)
                self.corrections[stamp] = compose(result.pose, invert(result.odometry))

    def has_lasted(self, name, condition, ticks=GRACE_TICKS):
        self.streaks[name] = self.streaks[name] + 1 if condition else 0
        return self.streaks[name] >= ticks

    def check_lock(self):
        assert all(np.isfinite(array).all() for array in self.pipeline.cloud())
        assert not any(finding.code == "examiner_failed" for finding in self.findings), self.failure_report()
        self.pipeline.waiting_for()
        is_safe, in_tf = self.is_safe(), pose_in_tf(self.corrections, self.odometry)
        error = np.array((0.0, 0.0) if in_tf is None else separation(in_tf, self.truth))
        is_far_off = (error > FAR_OFF).any()
        odometry = [*filter(None, [self.tf_input])]
        has_odometry = not odometry or self.has(odometry, "good") and self.has(self.wheel_inputs, "good")
        is_healthy = self.has(LASERS, "good") and has_odometry and self.clock_fault == "good"
        is_silent = not self.has(self.drivers, "good", "freeze", "lag", *BROKEN_SCANS) and not self.has_sonar
        runs = not (is_silent and self.clock_fault == "stop")  # Else it is a paused simulation, as in `pause`.
        wrongs = {
            "no laser works": self.has_lasted("laser", runs and not self.has(LASERS, "good", "freeze")),
            "TF has no odometry": self.has_lasted("tf", runs and odometry and not self.has(odometry, "good", "freeze")),
            "the clock is wrong": self.has_lasted("clock", self.clock_fault != "good" and not is_silent),
            "the map was refused": self.map_is_refused,
            "the pose in TF is far off": self.has_lasted("far off", is_safe and is_far_off and not self.is_kidnapped),
            "TF lags behind a jump": self.has_lasted("inputs", is_healthy) and is_far_off and self.is_right(),
        }
        if is_safe:
            assert self.result.state == "tracking"
            wrong = [name for name, holds in wrongs.items() if holds]
            assert not wrong, f"the lock is open, though {wrong[0]}: {self.failure_report()}"
        is_tracking = self.result is not None and self.result.state == "tracking" and self.is_right()
        has_map = not (self.map_is_refused or self.pipeline.maps.is_changing)
        is_fine = is_healthy and has_map and is_tracking and in_tf is not None and (error < 0.15).all()
        if self.has_lasted("healthy", is_fine and not is_safe):
            raise AssertionError(f"the lock is shut, though all is well: {self.failure_report()}")
