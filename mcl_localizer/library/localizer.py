"""The whole localizer, without ROS."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.compiling.warmup import warm_up
from mcl_localizer.core.base import events
from mcl_localizer.core.maps.graded import GRADED, thresholded
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.errors import LocalizerError
from mcl_localizer.library import checks, unit_checks
from mcl_localizer.library.maps import laser_grid, mask_grid
from mcl_localizer.library.scan import checked_scan, fingerprint_of, with_laser_parameters
from mcl_localizer.library.settings import refuse_unknown
from mcl_localizer.parameters import SPECS, Parameters, read_settings
from mcl_localizer.pipeline.base.clock import DriveClock
from mcl_localizer.pipeline.base.findings import EMPTY_SCAN, Finding, Throttle
from mcl_localizer.pipeline.estimation import models
from mcl_localizer.pipeline.estimation.estimator import Estimator
from mcl_localizer.pipeline.estimation.initial_pose import InitialPose, is_far_off
from mcl_localizer.pipeline.estimation.masks import MaskKeeper

_warm_up = lru_cache(maxsize=8)(warm_up)
_MAX_SECONDS = 1e11  # Derived: an epoch stamp in any smaller unit is more.
_MAX_LASERS = 8  # Chosen.
_ONLY_SCANS = "Localizer takes only laser scans. Use the node or replay, or ParticleFilter with a SensorModel"
# Topics and frames can be ignored. To ignore these would change the poses in silence.
_NODE_ONLY = {
    **dict.fromkeys(("sonar_topics", "landmarks_file", "ceiling_file"), _ONLY_SCANS),
    "reflector_min_intensity": "a Scan has no intensities",
    "ignore_mask_file": "call set_mask(load_map(path))",
    "laser_timing": "give each scan's odometry at its first beam, and its `sweep` to Scan.from_ranges",
    "initialize_at_saved_pose": "keep the pose yourself, and give it to start()",
}


class Result(NamedTuple):
    """What `Localizer.update` returns. Its arrays are the caller's own.

    pose: the robot's (x, y, yaw) on the map, in metres and radians. None until there is one.
    covariance: its 3 x 3 covariance, or None.
    state: "tracking" if the pose can be relied on. If "ambiguous" or "lost", it is the best guess. With "unlocalized",
        there is none.
    fit: the share of recent beams that the map confirms, less those that pass through its walls: from -1 to 1.
    confidence: the probability that the pose is within `tracking_tolerance` of the truth, half a metre by default.
    """

    pose: Array | None
    covariance: Array | None
    state: str
    fit: float
    confidence: float


class Localizer:
    """Finds a robot on a map from laser scans, tracks it, and recovers when it is lost. The node runs the same code.

        localizer = Localizer(load_map("map.yaml"), random_seed=1)
        localizer.start((1.0, 2.0, 0.0))  # Optional: without it, the map is searched.
        result = localizer.update(seconds, odometry, scan)

    grid: the map, as a `Grid`.
    parameters: any of the node's, such as max_particles=5000. Those of topics and frames have no effect.

    Use it from one thread at a time. What the node would log goes to the `logging` logger "mcl_localizer". The first
    one that is made after installing compiles the filter, which takes about 20 s.
    """

    def __init__(self, grid: Grid, **parameters: Any) -> None:
        given, self._parameters = laser_grid(grid), _read(parameters)
        self._clock = DriveClock()
        self._report = Throttle(_log, self._clock)
        self._stamp = 0
        self._laser_origins: set[tuple[float, float]] = set()
        self._headings = unit_checks.YawRateCheck()
        self._estimator = Estimator(self._parameters, self._report, self._clock, None)
        self._masks = MaskKeeper(self._report)
        self._use(given)
        if (chosen := self._parameters).set_initial_pose:
            self.start((chosen.initial_pose_x, chosen.initial_pose_y, chosen.initial_pose_yaw))
        _warm_up(chosen)  # Or some scan in the middle of a drive would wait for the compiler.

    def set_map(self, grid: Grid) -> None:
        """Go on with another `Grid`, as the node does with a new map on its topic.

        The pose is kept. If it does not fit the new map, call `start` or `relocalize`, or let recovery find that out.
        Call `start` after this, since it refuses a pose that is far off the map in use.
        The same map again changes nothing, and with first_map_only=True no map does.
        """
        if thresholded(grid := laser_grid(grid)).same_as(self._grid):
            return
        if self._parameters.first_map_only:
            unit_checks.LOG.info("Ignored a new map, since first_map_only is true.")
        else:
            self._use(grid)

    def _use(self, given: Grid) -> None:
        grid = thresholded(own := Grid(given.cells.copy(), given.resolution, given.origin))
        self._masks.fit_to(grid)
        self._laser, self._grid = models.laser_model(grid, self._parameters, self._masks.accepted), grid
        if grid is not own:
            self._report(GRADED)
        self._estimator.expect_area()
        self._estimator.set_area(grid)
        self._estimator.set_trusted_area(self._laser.grid)

    def set_mask(self, grid: Grid | None) -> None:
        """Ignore the beams that end in the occupied cells of a `Grid`, where the map is not to be trusted.

        The mask may differ from the map in size, origin and resolution. None removes it. The pose and the state are
        kept, and the mask outlasts `set_map`. One that hides nearly all of the map's walls is refused.
        """
        if grid is not None:
            grid = mask_grid(grid)
            grid = Grid(grid.cells.copy(), grid.resolution, grid.origin)
            _warm_up(replace(self._parameters, ignore_mask_file="any"))
        if self._masks.offer(grid, self._grid):
            self._laser = models.laser_model(self._grid, self._parameters, self._masks.accepted)
            self._estimator.set_trusted_area(self._laser.grid)

    def start(self, pose: PoseLike, covariance: Array | None = None) -> None:
        """Say where the robot is at the next `update`: (x, y, yaw) on the map, in metres and radians.

        A pose alone is trusted. With a 3 x 3 covariance it counts as one from RViz does: by default as a hint to search
        near, and otherwise as `initial_pose_mode` says. It may be called again at any time.
        """
        pose = checks.pose("pose", pose)
        unit_checks.warn_if_degrees("The yaw given to start", pose[2])
        pose[2] = se2.wrap(pose[2])
        spread = np.zeros((3, 3)) if covariance is None else checks.covariances("covariance", covariance)
        if is_far_off(self._grid, pose):
            raise LocalizerError(
                f"the pose {events.format_pose(pose)} is far off the map; check the map and its origin"
            )
        mode = "trust" if covariance is None else self._parameters.initial_pose_mode
        self._estimator.start(InitialPose(Estimate(pose, spread), 0, mode))

    def update(self, seconds: float, odometry: PoseLike | None, scan: Scan) -> Result:
        """Take in one scan, and return a `Result` for its moment. Call it for every scan, also while parked.

        seconds: the scan's time, on any clock. Only differences count, and the clock may jump either way.
        odometry: the pose (x, y, yaw) by the wheels at that time, in metres and radians and in any fixed frame. With
            None, the step comes from the scans alone. The two may alternate.
        scan: a `Scan`, which may be empty.

        A search of the map runs inside this call, which then takes longer.
        """
        cure = "the scan's time in seconds, not in milliseconds or nanoseconds"
        stamp = round(checks.number("seconds", seconds, cure, -_MAX_SECONDS, _MAX_SECONDS) * 1e9)
        cure = "its pose as three finite numbers, x, y and yaw, or None if there is none"
        wheels = None if odometry is None else checks.pose("odometry", odometry, cure)
        wheels = None if self._parameters.odom_source == "laser" else wheels
        fingerprint = fingerprint_of(scan := checked_scan(scan))
        scan = with_laser_parameters(scan, self._parameters)

        interval, self._stamp, estimator = (stamp - self._stamp) / 1e9, stamp, self._estimator
        self._clock.advance(interval)
        if wheels is not None:
            self._headings.add(float(wheels[2]), interval)
        if not len(scan.points):
            self._report(EMPTY_SCAN)
        estimator.begin(self._grid, estimator.dead_reckoning if wheels is None else wheels, lambda stamp: None)
        estimator.observe(stamp, wheels, self._laser, scan, self._source(scan), fingerprint=fingerprint)
        result = estimator.result(stamp)
        pose, covariance = (None if array is None else array.copy() for array in (result.pose, result.covariance))
        return Result(pose, covariance, result.state.value, float(result.fit), float(result.confidence))

    def _source(self, scan: Scan) -> object:
        """Tell one laser from another by its position. One that moves on the robot must not count as ever more."""
        if len(self._laser_origins) < _MAX_LASERS:
            self._laser_origins.add(scan.origin)
        return scan.origin if scan.origin in self._laser_origins else None

    def relocalize(self) -> None:
        """Search the whole map at the next `update`, and move to the best place."""
        self._estimator.relocalize()

    def cloud(self) -> tuple[Array, Array]:
        """Return copies of the particles' (n, 3) poses and n weights. There are none until there is a pose."""
        poses, weights = self._estimator.cloud()
        return poses.copy(), weights.copy()


def _read(keywords: dict[str, Any]) -> Parameters:
    refuse_unknown("Localizer", keywords, [*SPECS, "initial_pose", "use_sim_time"])
    plain = {name: _plain(value) for name, value in keywords.items()}
    if "initial_pose" in plain:
        cure = "three finite numbers: x, y and yaw"
        if (pose := checks.floats("initial_pose", plain["initial_pose"], cure)).shape not in ((3,), (4,)):
            raise checks.refusal("initial_pose", pose, cure)
    parameters, notes = read_settings(plain)
    for name, cure in _NODE_ONLY.items():
        if getattr(parameters, name):
            raise LocalizerError(f"parameter {name} serves only the node and replay; {cure}")
    for note in notes:
        unit_checks.LOG.warning("%s.", note)
    return parameters


def _plain(value: Any) -> Any:
    """Return numpy's values as those of a parameter file."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _log(finding: Finding) -> None:
    level = {"info": logging.INFO, "warning": logging.WARNING}.get(finding.level, logging.ERROR)
    unit_checks.LOG.log(level, finding.message)
