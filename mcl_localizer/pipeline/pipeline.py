"""The one path from message to pose."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial
from operator import attrgetter
from typing import Any
from weakref import proxy

import numpy as np

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import MAX_COORDINATE, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import conversions
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.tags import Tags
from mcl_localizer.pipeline.base.clock import DriveClock
from mcl_localizer.pipeline.base.findings import Finding, Report, Throttle
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.diagnostics.examiner import Examiner
from mcl_localizer.pipeline.dispatcher import ObservationDispatcher
from mcl_localizer.pipeline.estimation.estimator import Estimator
from mcl_localizer.pipeline.estimation.initial_pose import InitialPose, is_far_off
from mcl_localizer.pipeline.estimation.maps import MapKeeper
from mcl_localizer.pipeline.estimation.safety import CORRECTION
from mcl_localizer.pipeline.tf.frames import Frames

__all__ = ["Pipeline", "Result"]

_HINT_COVARIANCE = isotropic(0.3, 0.2)  # Added to a pose that is not trusted, such as a saved one. Chosen.
_ODOMETRY_SETTINGS = attrgetter("odom_frame_id", "base_frame_id", "odom_source")


class Pipeline:
    """Call it from one thread. With an executor, maps are prepared and searched there, in the background."""

    def __init__(self, parameters: Parameters, report: Report, executor: Executor | None = None) -> None:
        self.parameters = parameters
        self.examiner = Examiner(parameters, report, executor)
        clock = DriveClock()
        # Weakly, since the examiner keeps scans, and through them the frames, which hold this.
        self._report = Throttle(partial(Examiner.report_unless_explained, proxy(self.examiner)), clock, parameters)
        self._estimator = Estimator(parameters, self._report, clock, executor)
        self.frames = Frames(parameters, self._report)
        self.maps = MapKeeper(self._report, executor, self._estimator.expect_area)
        self._dispatcher = ObservationDispatcher(
            self.frames, self.maps, self._estimator, self.examiner, self._report, clock
        )
        self.statistics, self.safety = self._dispatcher.statistics, self._dispatcher.safety
        self._tags: Tags | None = None

    def check_change(self, parameters: Parameters) -> None:
        """Raise if `set_parameters` would refuse these."""
        if parameters.filter_type != self.parameters.filter_type:
            raise LocalizerError("parameter filter_type cannot change while the filter runs; clean up the node first")

    def set_parameters(self, parameters: Parameters) -> None:
        """Change parameters, and keep the pose."""
        self.check_change(parameters)
        old, self.parameters = self.parameters, parameters
        self._report.parameters = parameters
        self.frames.set_parameters(parameters)
        self.examiner.set_parameters(parameters)
        self._estimator.set_parameters(parameters)
        if (old.odom_frame_id, old.base_frame_id) != (parameters.odom_frame_id, parameters.base_frame_id):
            self._estimator.forget_odometry()
        if _ODOMETRY_SETTINGS(old) != _ODOMETRY_SETTINGS(parameters):
            self.safety.forget_odometry()
        self.maps.set_parameters(old, parameters)

    def set_feature_maps(self, feature_maps: FeatureMaps) -> None:
        """Use these landmarks, this ceiling and this mask. With either of the first two, no map is needed."""
        self.maps.set_feature_maps(feature_maps, self.parameters)
        self._tags = None if feature_maps.landmarks is None else Tags(feature_maps.landmarks.ids, self._report)

    def set_map(self, grid: Grid) -> None:
        """Use a map. An unusable one raises, and the last good one stays."""
        self.maps.offer(grid, self.parameters)

    def add_map(self, message: Any) -> None:
        self.maps.read(message, self.parameters)

    def add_mask(self, message: Any) -> None:
        self.maps.read_mask(message, self.parameters)

    def add_transforms(self, message: Any, static: bool = False) -> None:
        """Take a TFMessage. Its sightings of tags are observations."""
        if self._tags is not None and not static:
            message, sightings = self._tags.split(message, self.parameters)
            for seen in sightings:
                self.add_observation("/tf", seen)
            self._add_null_observations(self._tags, message.transforms)
        self.frames.add_transforms(message, static)
        self.examiner.add_transforms(message, static)

    def add_odometry(self, message: Any) -> None:
        self.frames.add_odometry(message)
        if self._tags is not None:
            self._add_null_observations(self._tags, [message])

    def add_observation(self, topic: str, message: Any, arrival: int = 0) -> None:
        """Queue any sensor's message. `arrival` is the clock's time, by which its stamp is judged."""
        self._dispatcher.add(topic, message, arrival)
        if self._tags is not None:
            self._tags.note_observation()

    def _add_null_observations(self, tags: Tags, links: list[Any]) -> None:
        for null_observation in tags.null_observations(links, self.parameters):
            self._dispatcher.add("", null_observation)

    def add_initial_pose(self, message: Any) -> bool:
        """Take a PoseWithCovarianceStamped. Say whether it was accepted."""
        try:
            estimate = conversions.estimate_of(message, self.parameters.global_frame_id)
        except LocalizerError as error:
            self._report(Finding("initial_pose", f"Refused an initial pose: {error}."))
            return False
        stamp, mode = conversions.stamp_of(message), self.parameters.initial_pose_mode
        start = InitialPose(estimate, stamp, mode, received=self.safety.fresh_odometry_stamp())
        if self._estimator.offer_start(start):
            self._dispatcher.note_pose()
        self._note_pose_on_map(estimate.pose)
        return True

    def start_at(self, pose: PoseLike, covariance: Array | None = None, trusted: bool = True) -> None:
        """Start from a pose at the next observation. If not `trusted`, it is a hint, published once it fits."""
        pose = np.array(pose, dtype=float)
        if pose.shape != (3,) or not (np.abs(pose) < MAX_COORDINATE).all():
            raise LocalizerError(f"the initial pose is {pose.tolist()}; give three finite numbers: x, y and yaw")
        pose[2] = se2.wrap(pose[2])
        added = np.zeros((3, 3)) if trusted else _HINT_COVARIANCE
        spread = added if covariance is None else added + covariance
        self._estimator.start(InitialPose(Estimate(pose, spread), 0, "trust" if trusted else "search", trusted))
        self._dispatcher.note_pose()
        self._note_pose_on_map(pose)

    def _note_pose_on_map(self, pose: Array) -> None:
        """After a map was refused, a pose on the old one says that the robot is still there."""
        if self.maps.refusal and self.maps.newest is not None and not is_far_off(self.maps.newest, pose, 0.0):
            self.maps.refusal = ""
            self.safety.restart()

    def relocalize(self) -> None:
        self._report(Finding("initial_pose", "Searching the whole map, as asked.", "info"))
        self._estimator.relocalize()
        self._dispatcher.note_pose()

    def request_update(self) -> None:
        self._estimator.request_update()

    def reset_time(self) -> None:
        """Follow a clock that jumped back. Static transforms and the pose stay."""
        self._estimator.catch_up(self.frames.newest_odometry_stamp(), self.frames.odometry)
        self.frames.clear_dynamic()
        self._estimator.forget_odometry()
        self._dispatcher.queue.expire()
        self._dispatcher.reset()
        self.safety.reset_time()

    @property
    def pending(self) -> int:
        """The number of observations that have no result yet."""
        return len(self._dispatcher.queue)

    @property
    def reads_tags(self) -> bool:
        """Whether a TF message alone may lead to a result."""
        return self._tags is not None

    def cloud(self) -> tuple[Array, Array]:
        return self._estimator.cloud()

    def waiting_for(self, now: int | None = None) -> str | None:
        """Say what must come before there can be a pose or, given the time, before it is safe to drive on it."""
        self._dispatcher.collect_map()
        if now is not None:
            obstacle = self.safety.obstacle(now)
            if obstacle is not None and obstacle.name != CORRECTION:
                return obstacle.awaited
            return (
                self.safety.awaited_accuracy or self._estimator.waiting_for() or (obstacle and obstacle.awaited) or None
            )
        if not (self.maps.awaited or self.statistics.scans):
            return self.safety.first_observation
        return self.maps.awaited or self._dispatcher.obstacle or self._estimator.waiting_for()

    def process(self, now: int | None = None) -> list[Result]:
        """Return a result for each observation whose transforms have come, or whose wait has run out by `now`."""
        if now is not None:
            self.safety.advance(now)
        results = self._dispatcher.drain(now, flush=False) if self._dispatcher.queue else []
        self._estimator.follow_odometry(self.safety.fresh_odometry_stamp, self.frames.odometry)
        return results

    def flush(self) -> list[Result]:
        """Wait no longer: the recording has ended."""
        return self._dispatcher.drain(None, flush=True)
