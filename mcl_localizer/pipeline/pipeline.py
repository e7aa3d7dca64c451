"""The one path from message to pose."""

from __future__ import annotations

import time
from concurrent.futures import Executor
from typing import Any

import numpy as np

from mcl_localizer.core import se2
from mcl_localizer.core.gaussian import Estimate, isotropic
from mcl_localizer.core.grid import MAX_COORDINATE, Grid
from mcl_localizer.core.health import State
from mcl_localizer.core.localizer import Localizer
from mcl_localizer.core.se2 import Array, PoseLike
from mcl_localizer.core.sensors.scan import Scan
from mcl_localizer.errors import LocalizerError
from mcl_localizer.pipeline import messages, models, rigid, scans
from mcl_localizer.pipeline.examiner.examiner import Examiner
from mcl_localizer.pipeline.examiner.maps import examine_map
from mcl_localizer.pipeline.findings import Finding, Report, Throttle
from mcl_localizer.pipeline.frames import Frames, is_plausible
from mcl_localizer.pipeline.maps import MapKeeper
from mcl_localizer.pipeline.parameters import Parameters
from mcl_localizer.pipeline.results import Result, Statistics
from mcl_localizer.pipeline.rigid import Transform
from mcl_localizer.pipeline.starts import Start, Starts
from mcl_localizer.pipeline.waiting import Queue, Waiting

__all__ = ["Pipeline", "Result"]

_BLIND_SECONDS = 1.5  # Without a usable observation for this long, the pose is stale.
_REMEMBERED = isotropic(0.3, 0.2)
_SHORTEST_WAIT = 0.2
_NOTHING = Scan(np.empty((0, 2)))


class Pipeline:
    """Call it from one thread. With an executor, maps are prepared and searched there, in the background."""

    def __init__(self, parameters: Parameters, report: Report, executor: Executor | None = None) -> None:
        self.parameters = parameters
        self.statistics = Statistics()
        self.examiner = Examiner(parameters, report, executor)
        self._report = Throttle(report)
        rng = np.random.default_rng(parameters.random_seed if parameters.random_seed >= 0 else None)
        self._filter = models.belief(parameters, rng)
        self._localizer = Localizer(self._filter, models.motion_model(parameters), rng, self._report, executor)
        self._localizer.recover = parameters.recovery_enabled
        self._localizer.search = parameters.filter_type == "particle"  # The grid finds the robot by itself.
        self._frames, self._maps = Frames(parameters, self._report), MapKeeper(self._report, executor)
        self._starts = Starts(self._report)
        self._queue = Queue()
        self._last: tuple[int, Array] | None = None  # Stamp and odometry of the last observation used.
        self._updated_at: dict[tuple[str, str], Array] = {}  # The odometry at each source's last update.
        self._newest_stamp = 0
        self._seen_at = 0.0  # The clock when an observation was last of use.
        self._begun = self._announce = False
        self._obstacle: str | None = None

    def set_parameters(self, parameters: Parameters) -> None:
        """Change parameters, and keep the pose."""
        if parameters.filter_type != self.parameters.filter_type:
            raise LocalizerError("parameter filter_type cannot change while the filter runs; clean up the node first")
        old, self.parameters = self.parameters, parameters
        self._frames.parameters = self.examiner.parameters = self._filter.settings = parameters
        self._localizer.tracker.motion = models.motion_model(parameters)
        self._localizer.recover = parameters.recovery_enabled
        if (old.odom_frame_id, old.base_frame_id) != (parameters.odom_frame_id, parameters.base_frame_id):
            self._last = None
        if self._maps.newest is not None and models.laser_recipe(old) != models.laser_recipe(parameters):
            self._maps.prepare(self._maps.newest, parameters)

    def set_map(self, grid: Grid) -> None:
        """Use a map. An unusable one raises, and the last good one stays."""
        self._maps.offer(grid, self.parameters)

    def add_map(self, message: Any) -> None:
        frame, wanted = messages.frame_name(message.header.frame_id), self.parameters.global_frame_id
        try:
            self.set_map(grid := messages.grid_of(message))
        except LocalizerError as error:
            self._report(Finding("map", f"Refused a map: {error}.", "error"))
            return
        examine_map(grid, self._report)
        if abs(grid.origin[2]) > 1e-6:
            note = (
                f"The map's origin has a yaw of {grid.origin[2]:g}. It is honoured here; Nav2's costmaps may ignore it."
            )
            self._report(Finding("map_origin_yaw", note, "info"))
        if frame != wanted:
            self._report(
                Finding(
                    "map_frame", f"The map is in frame {frame!r}, but global_frame_id is {wanted!r}. Make them agree."
                )
            )

    def add_transforms(self, message: Any, static: bool = False) -> None:
        self._frames.add_transforms(message, static)
        self.examiner.tree.add(message, static, self.parameters.global_frame_id)

    def add_odometry(self, message: Any) -> None:
        self._frames.add_odometry(message)

    def add_observation(self, topic: str, message: Any) -> None:
        stamp, statistics = messages.stamp_of(message), self.statistics
        self._queue.add(Waiting((topic, messages.frame_name(message.header.frame_id)), stamp, message))
        interval, self._newest_stamp = (stamp - self._newest_stamp) / 1e9, stamp
        statistics.scans += 1
        if abs(interval) < 10:
            self._report.clock += max(interval, 0.0)
            period = _average(1 / statistics.scan_rate if statistics.scan_rate else 0.0, interval)
            statistics.scan_rate = 1 / period if period > 0 else 0.0

    def add_initial_pose(self, message: Any) -> bool:
        """Take a PoseWithCovarianceStamped. Say whether it was accepted."""
        try:
            estimate = messages.estimate_of(message, self.parameters.global_frame_id)
        except LocalizerError as error:
            self._report(Finding("initial_pose", f"Refused an initial pose: {error}."))
            return False
        start = Start(estimate, messages.stamp_of(message), self.parameters.initial_pose_mode)
        if not self._starts.is_repeat(
            start, self._report.clock, self._last and self._last[1], self._localizer.searching
        ):
            self._starts.hold(start)
        self.request_update()  # The sender may be waiting for a pose.
        return True

    def start_at(self, pose: PoseLike, covariance: Array | None = None, trusted: bool = True) -> None:
        """Start from a pose at the next observation. If not `trusted`, it is a hint, published once it fits."""
        pose = np.array(pose, dtype=float)
        if pose.shape != (3,) or not (np.abs(pose) < MAX_COORDINATE).all():
            raise LocalizerError(f"the initial pose is {pose.tolist()}; give three finite numbers: x, y and yaw")
        pose[2] = se2.wrap(pose[2])
        least = np.zeros((3, 3)) if trusted else _REMEMBERED
        spread = least if covariance is None else least + covariance
        self._starts.hold(Start(Estimate(pose, spread), 0, "trust" if trusted else "search", trusted))

    def relocalize(self) -> None:
        self._report(Finding("initial_pose", "Searching the whole map, as asked.", "info"))
        self._starts.pending, self._begun = None, True
        self._localizer.start_anywhere()
        self.request_update()

    def request_update(self) -> None:
        self._updated_at.clear()

    def reset_time(self) -> None:
        """Follow a clock that jumped back. Static transforms and the pose stay."""
        self._frames.clear_dynamic()
        self._last = None
        self._queue.expire()

    @property
    def maps(self) -> MapKeeper:
        return self._maps

    def cloud(self) -> tuple[Array, Array]:
        return self._filter.cloud()

    def waiting_for(self) -> str | None:
        """Say what must come before there can be a pose."""
        self._collect_map()
        if self._maps.grid is None:
            return "a map" if self._maps.newest is None else "the map to be prepared"
        if not self.statistics.scans:
            return "a scan"
        if self._obstacle is None and self._localizer.state is State.UNLOCALIZED:
            return "a search of the map" if self._begun else "an initial pose"
        if self._obstacle is None and not self._announce:
            return "an initial pose, or for the robot to move: no place fits beyond doubt"
        return self._obstacle

    def process(self, now: int | None = None) -> list[Result]:
        """Return a result for each observation whose transforms have come, or whose wait has run out by `now`."""
        return self._drain(now, flush=False) if self._queue else []

    def flush(self) -> list[Result]:
        """Wait no longer: the recording has ended."""
        return self._drain(None, flush=True)

    def _drain(self, now: int | None, flush: bool) -> list[Result]:
        self._collect_map()
        patience = max(self.parameters.transform_tolerance, _SHORTEST_WAIT) * 1e9
        results = []
        for waiting, found in self._queue.drain(self._locate, now, patience, flush):
            results.append(self._drop(waiting, flush) if found is None else self._use(waiting, *found))
            self.examiner.add(waiting, found, results[-1], self._maps.laser)
            self.statistics.tf_delay += 0.1 * (min(waiting.waited, patience) / 1e9 - self.statistics.tf_delay)
        return results

    def _collect_map(self) -> None:
        if (grid := self._maps.collect()) is not None:
            self._filter.grid = grid
            self._localizer.set_map(grid)
            self.request_update()

    def _locate(self, waiting: Waiting, last_chance: bool) -> tuple[Transform, Transform]:
        """Return the odometry and the sensor's mount at the observation's stamp."""
        source = self._frames.source
        odometry = self._frames.choose_odometry(waiting.stamp, last_chance)
        if self._frames.source != source:
            origin = "TF" if self._frames.source == "tf" else "its topic"
            self._report(Finding("odometry_source", f"Taking odometry from {origin}.", "info"))
            before = self._last and self._frames.odometry(self._last[0])  # The two need not share an origin.
            self._last = None if self._last is None or before is None else (self._last[0], before)
        return odometry, scans.given_mount(self.parameters) or self._frames.mount(waiting.source[1], waiting.stamp)

    def _drop(self, waiting: Waiting, at_end: bool) -> Result:
        assert waiting.error is not None
        self.statistics.dropped["no transform"] += 1
        gap = waiting.error.gap
        cure = (
            "that the clocks agree, and use_sim_time" if gap else "odom_frame_id and base_frame_id, or give laser_mount"
        )
        self._obstacle = f"a transform for the scan: {waiting.error}. Check {cure}"
        # The streams of a healthy robot begin and end a little apart.
        ragged = at_end and 0 < gap < 2e9 or self._last is None and -2e9 < gap < 0 and self.statistics.scans < 100
        if not ragged:
            self._report(Finding("no_transform", f"Dropped a scan: {waiting.error}. Check {cure}."))
        return self._result(waiting.stamp)

    def _use(self, waiting: Waiting, odometry_3d: Transform, mount: Transform) -> Result:
        self._obstacle = None
        grid, sensor, localizer = self._maps.grid, self._maps.laser, self._localizer
        if grid is None or sensor is None:
            self.statistics.dropped["no map"] += 1
            return self._result(waiting.stamp)
        odometry = rigid.flatten(odometry_3d)
        scan = self._scan(waiting, odometry, mount)
        self._begin(grid, odometry)
        last_stamp, last_odometry = self._last or (waiting.stamp, odometry)
        self._last, self._seen_at = (waiting.stamp, odometry), self._report.clock
        due = sensor.evidence(scan) > 0 and self._is_due(waiting.source, odometry)
        step = se2.between(last_odometry, odometry)
        plausible = is_plausible(step, (waiting.stamp - last_stamp) / 1e9, odometry)
        started = time.perf_counter()
        updated = localizer.observe(step, plausible, sensor, scan, waiting.source, due)
        update_ms = (time.perf_counter() - started) * 1e3 if updated else None
        if update_ms is not None:
            self.statistics.update_ms = _average(self.statistics.update_ms, update_ms)
        self._announce = self._announce or localizer.state is State.TRACKING
        return self._result(waiting.stamp, update_ms, odometry_3d, odometry, None if scan is _NOTHING else scan)

    def _scan(self, waiting: Waiting, odometry: Array, mount: Transform) -> Scan:
        duration = scans.sweep_time(waiting.message) if self.parameters.deskew else 0
        sweep = self._frames.sweep(odometry, waiting.stamp, duration) if duration else None
        try:
            scan = scans.scan_of(waiting.message, mount, sweep, self.parameters)
        except LocalizerError as error:
            self.statistics.dropped["malformed"] += 1
            self._report(Finding("bad_scan", f"Skipped a scan: {error}. Check the laser's driver."))
            self._obstacle = f"a usable scan: {error}"
            return _NOTHING
        if not len(scan.points):
            self.statistics.dropped["no valid range"] += 1
            self._report(Finding("empty_scan", "A scan has no valid range. Check the laser, and laser_max_range."))
            self._obstacle = "a scan with a valid range"
        return scan

    def _begin(self, grid: Grid, odometry: Array) -> None:
        start = self._starts.pending
        if start is not None and self._starts.apply(self._localizer, grid, self._frames, odometry):
            self._begun, self._announce = True, self._announce or start.vouched
            self._last = None  # The pose is for this moment.
            self.request_update()
        if not self._begun and self.parameters.start_without_pose:
            self._begun = True
            self._localizer.start_anywhere()

    def _is_due(self, source: tuple[str, str], odometry: Array) -> bool:
        """Say whether the robot has moved enough since this sensor's last update, and if so count from here."""
        if source in self._updated_at:
            metres, radians = se2.separation(self._updated_at[source], odometry)
            if metres < self.parameters.update_min_d and radians < self.parameters.update_min_a:
                return False
        self._updated_at[source] = odometry
        return True

    def _result(
        self,
        stamp: int,
        update_ms: float | None = None,
        odometry_3d: Transform | None = None,
        odometry: Array | None = None,
        observation: Any = None,
    ) -> Result:
        localizer = self._localizer
        pose, covariance, _ = localizer.estimate() or (None, None, None)
        state, correction = localizer.state, None
        if pose is None and self._starts.pending is not None and self._starts.pending.vouched:
            pose, covariance, _ = self._starts.pending.estimate
        elif pose is not None and self._report.clock - self._seen_at > _BLIND_SECONDS:
            state = State.LOST
        if pose is not None and odometry_3d is not None:
            correction = rigid.compose(rigid.lift(pose), rigid.invert(odometry_3d))
        return Result(
            stamp=stamp,
            state=state,
            fit=localizer.health.fit,
            pose=pose,
            covariance=covariance,
            particles=len(self._filter.cloud()[1]),
            update_ms=update_ms,
            map_to_odom=correction,
            announce=self._announce,
            odometry=odometry,
            observation=observation,
        )


def _average(average: float, value: float) -> float:
    return average + 0.1 * (value - average) if average else value
