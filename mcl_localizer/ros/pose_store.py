"""Where the filter starts: at a configured pose, or at the last one, kept across a cleanup or a restart."""

from __future__ import annotations

import math
import time
from functools import partial
from pathlib import Path

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.saved_pose import SavedPose, load_pose, pose_path, save_pose
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.pipeline import Pipeline, Result
from mcl_localizer.ros.log import Log
from mcl_localizer.ros.worker import Worker

_MIN_POSE_CHANGE = 0.01  # Chosen, over metres and radians: a parked robot must not wear out its flash memory.


class PoseStore:
    """Only poses from the `tracking` state are kept, since an uncertain pose is a worse start."""

    def __init__(self, namespace: str, log: Log) -> None:
        self._namespace, self._log = namespace, log
        self._last_tracked: SavedPose | None = None
        self._stamp = 0
        self._applied_initial_pose: tuple[float, float, float] | None = None
        self._written: tuple[Path, SavedPose] | None = None
        self._written_at = -math.inf
        self._writer = Worker("save_pose", capacity=1)

    def note(self, result: Result, parameters: Parameters) -> None:
        """Remember a result's pose."""
        if result.state == "tracking" and result.pose is not None:
            x, y, yaw = result.pose.tolist()
            self._last_tracked, self._stamp = SavedPose((x, y, yaw), parameters.global_frame_id), result.stamp

    def save(self, parameters: Parameters, now: bool = False) -> None:
        """Write the file in the background, if the pose has changed: at `save_pose_rate`, or else `now`."""
        if self._last_tracked is None or parameters.save_pose_rate <= 0.0:
            return
        if now or time.monotonic() - self._written_at >= 1.0 / parameters.save_pose_rate:
            self._written_at = time.monotonic()
            path = pose_path(parameters.saved_pose_filepath, self._namespace)
            self._writer.submit(partial(self._write, path, self._last_tracked, self._stamp))

    def flush(self) -> None:
        """Wait briefly for the file to be written."""
        if not self._writer.flush() and self._log.due("slow disk"):
            self._log.warning("The pose is not saved yet, since the disk does not answer. The node goes on without.")

    def _write(self, path: Path, saved: SavedPose, stamp: int) -> None:
        if self._written is not None:
            old_path, old = self._written
            if (old_path, old.frame) == (path, saved.frame) and math.dist(old.pose, saved.pose) < _MIN_POSE_CHANGE:
                return
        try:
            save_pose(path, saved, stamp)
            self._written = path, saved
        except LocalizerError as error:
            if self._log.due("save_pose"):
                self._log.warning(f"The pose is not saved: {error} (Set saved_pose_filepath, or save_pose_rate to 0.)")

    def resume(self, pipeline: Pipeline, parameters: Parameters) -> None:
        """Start a new pipeline from the last pose. The file's is only a hint: a robot may be moved while it is off."""
        saved = (
            self._last_tracked
            if self._last_tracked and self._last_tracked.frame == parameters.global_frame_id
            else None
        )
        if parameters.always_reset_initial_pose:
            saved = None
        if saved is None:
            self._applied_initial_pose = None
            if parameters.initialize_at_saved_pose and not parameters.set_initial_pose:
                saved = self._read(parameters)
        if saved is not None:
            try:
                pipeline.start_at(saved.pose, trusted=saved is self._last_tracked)
                self._log.info("Resuming from x {:.2f}, y {:.2f}, yaw {:.2f}.".format(*saved.pose))
            except LocalizerError as error:
                self._log.warning(f"Starting without the saved pose, which is damaged: {error}.")

    def apply_initial_pose(self, pipeline: Pipeline, parameters: Parameters) -> None:
        """Start from `initial_pose`, but only once: a robot that was paused has not gone back to where it began."""
        pose = (parameters.initial_pose_x, parameters.initial_pose_y, parameters.initial_pose_yaw)
        if parameters.set_initial_pose and (pose != self._applied_initial_pose or parameters.always_reset_initial_pose):
            self._applied_initial_pose = pose
            pipeline.start_at(pose)

    def _read(self, parameters: Parameters) -> SavedPose | None:
        """Return the pose in the file, if it can be used. The log says why not."""
        path = pose_path(parameters.saved_pose_filepath, self._namespace)
        try:
            saved = load_pose(path)
        except LocalizerError as error:
            self._log.warning(f"Starting without a saved pose: {error}")
            return None
        if saved is None:
            self._log.info(f"There is no saved pose in {path} yet.")
        elif saved.frame not in ("", parameters.global_frame_id):
            self._log.warning(f"Ignoring {path}: it is in frame {saved.frame}, not {parameters.global_frame_id}.")
        else:
            return saved
        return None
