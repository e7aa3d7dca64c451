"""The configured node's work: one thread that takes the messages, runs the pipeline and publishes what comes out."""

from __future__ import annotations

import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rclpy.serialization import serialize_message

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.features import load_feature_maps
from mcl_localizer.files.maps import describe_map, usable_map
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.estimation.masks import check_mask
from mcl_localizer.pipeline.pipeline import Pipeline
from mcl_localizer.recording import channels
from mcl_localizer.recording.recorder import Recorder
from mcl_localizer.ros import odometry
from mcl_localizer.ros.backlog import Backlog
from mcl_localizer.ros.clock import NodeClock
from mcl_localizer.ros.clouds import type_name
from mcl_localizer.ros.decode import decode
from mcl_localizer.ros.inputs import Inputs, Role, Topic, topics_for
from mcl_localizer.ros.log import Log
from mcl_localizer.ros.monitor import Monitor
from mcl_localizer.ros.outputs import Outputs
from mcl_localizer.ros.pose_store import PoseStore

_IDLE_POLL_PERIOD_S = 0.2  # Chosen: between polls of TF and health updates while no scan arrives.
_MIN_TF_POLL_PERIOD_S = 0.002  # Chosen: limits polling of a busy /tf while a scan waits for its transform.
_FEATURE_FILES = attrgetter("landmarks_file", "ceiling_file", "ignore_mask_file")
_CHANNELS = {
    Role.STATIC_TF: channels.STATIC_TF,
    Role.TF: channels.TF,
    Role.ODOMETRY: channels.ODOMETRY,
    Role.INITIAL_POSE: channels.INITIAL_POSE,
}


class Localization:
    """Lives from configure to cleanup. Other threads reach the pipeline through `call`."""

    def __init__(self, node: Node, parameters: Parameters, clock: NodeClock, pose_store: PoseStore, log: Log) -> None:
        # Whatever can be refused comes before anything that would have to be undone.
        self._node = node
        self.parameters = parameters
        self._clock = clock
        self._pose_store = pose_store
        self._log = log
        topics, grid = topics_for(node, parameters), self._read_map(parameters)
        feature_maps = load_feature_maps(parameters, self._warn)
        check_mask(feature_maps.mask, grid, parameters)
        self._background = ThreadPoolExecutor(1, "search")
        self._recorder = Recorder(parameters, node.get_namespace(), log.report)
        self._recorder.set_feature_maps(feature_maps)
        self.pipeline = Pipeline(parameters, partial(_report, log, self._recorder), self._background)
        self.pipeline.set_feature_maps(feature_maps)
        if grid is not None:
            self.pipeline.set_map(grid)
        pose_store.resume(self.pipeline, parameters)
        self._inputs = Inputs(node)
        self._outputs = Outputs(node, log)
        self._backlog = Backlog()
        self._odometry = self._outputs.odometry
        self._odometry.set_parameters(parameters)
        self._monitor = Monitor(node, self.pipeline, self._inputs, self._backlog, log, self._recorder)
        self._inputs.subscribe(topics)
        self._lock = threading.Lock()
        self._active = self._running = False
        self._start()

    def activate(self) -> None:
        """Begin to use scans and to publish."""
        with self._lock:
            self._pose_store.apply_initial_pose(self.pipeline, self.parameters)
            self.pipeline.request_update()
            self._monitor.restart()
            self._odometry.restart()
            self._outputs.request_pose()
            self._active = True

    def deactivate(self) -> None:
        """Stop publishing, but keep the particles and go on taking maps, TF and initial poses."""
        with self._lock:
            if self._active:
                self._active = False
                self._monitor.publish_inactive()
                self._pose_store.save(self.parameters, now=True)
        self._pose_store.flush()

    def set_parameters(self, parameters: Parameters) -> None:
        """Apply a live change whole, or raise and change nothing."""
        topics = topics_for(self._node, parameters)
        grid = self._read_next_map(parameters) if parameters.map_file != self.parameters.map_file else None
        files = [_FEATURE_FILES(each) for each in (parameters, self.parameters)]
        feature_maps = load_feature_maps(parameters, self._warn) if files[0] != files[1] else None
        if feature_maps is not None and parameters.ignore_mask_file != self.parameters.ignore_mask_file:
            check_mask(feature_maps.mask, grid or self.pipeline.maps.newest, parameters)
        with self._lock:
            self.pipeline.set_parameters(parameters)
            self._recorder.set_parameters(parameters)
            if feature_maps is not None:
                self.pipeline.set_feature_maps(feature_maps)
                self._recorder.set_feature_maps(feature_maps)
            self.parameters = parameters
            self._odometry.set_parameters(parameters)
            if grid is not None:
                self.pipeline.set_map(grid)
        if topics != self._inputs.topics:
            self._stop()
            self._inputs.subscribe(topics)
            self.pipeline.safety.sensors.keep_only(self._inputs.names.values())
            self._start()

    def call(self, act: Callable[..., object], *arguments: Any) -> bool:
        """Use the pipeline from another thread. A refusal goes to the log."""
        with self._lock:
            return self._guarded(act, *arguments)

    def add_initial_pose(self, message: Any) -> None:
        """Take a pose from another thread, as if it had come on the topic."""
        topic = Topic(Role.INITIAL_POSE, type(message), "initialpose")
        self.call(self._deliver, topic, serialize_message(message))

    def save_recording(self) -> Path:
        """Have the flight recorder save, and return the path that the file will have."""
        with self._lock:
            return self._recorder.request(self._clock.now)

    def close(self) -> None:
        """Stop the thread, save what is recorded of an incident, and remove every topic."""
        self._stop()
        self.call(self._recorder.close)
        self._background.shutdown(wait=False, cancel_futures=True)
        for part in (self._inputs, self._outputs, self._monitor):
            part.close()

    def _read_map(self, parameters: Parameters) -> Grid | None:
        if not parameters.map_file:
            return None

        return usable_map(describe_map(parameters.map_file, self._warn), self._warn)

    def _warn(self, _code: str, message: str) -> None:
        self._log.warning(message)

    def _read_next_map(self, parameters: Parameters) -> Grid | None:
        try:
            return self._read_map(parameters)
        except LocalizerError as error:
            self.call(self.pipeline.maps.note_refusal, str(error), self.parameters)
            raise

    def _start(self) -> None:
        self._running = True
        self._thread = threading.Thread(target=self._work, name="localization", daemon=True)
        self._thread.start()

    def _stop(self) -> None:
        self._running = False
        self._inputs.interrupt()
        self._thread.join()

    def _work(self) -> None:
        while self._running:
            pending, reads_tags = self.pipeline.pending, self._active and self.pipeline.reads_tags
            tick = (
                odometry.PUBLISH_PERIOD_S
                if self._active and self._odometry.is_running(self._clock.now)
                else _IDLE_POLL_PERIOD_S
            )
            # This thread must outlive any error: without it the heartbeat would go on, and the lock stay open.
            waited = self._guarded(self._inputs.wait, tick, pending > 0 or reads_tags)
            if not (self.call(self._step) and waited):
                time.sleep(_IDLE_POLL_PERIOD_S)
            elif 0 < pending <= self.pipeline.pending or reads_tags:
                time.sleep(_MIN_TF_POLL_PERIOD_S)

    def _guarded(self, act: Callable[..., object], *arguments: Any) -> bool:
        """Say if it worked. The node outlives a bad message or a bug: if scans go unanswered, the lock engages."""
        try:
            act(*arguments)
            return True
        except LocalizerError as error:
            if self._log.due(str(error)):
                self._log.error(str(error))
        except Exception as error:
            if self._log.due(type(error).__name__):
                self._log.error(f"A bug in mcl_localizer; please report it:\n{traceback.format_exc()}")
        return False

    def _step(self) -> None:
        batches = self._inputs.take()
        if self._clock.advance():
            self.pipeline.reset_time()
            self._monitor.restart()
            self._odometry.restart()
        self._record_maps()  # They may have come from files.
        for topic, batch in batches:
            if topic.role is Role.OBSERVATION:
                batch = self._backlog.trim(batch) if self._active else []
            for data in batch:
                self._guarded(self._deliver, topic, data)
        self._guarded(self._process)
        if self._active:
            self._odometry.tick(self._clock.now)
            self._monitor.tick(self._clock.now)
            self._pose_store.save(self.parameters)
        self._recorder.tick(self._clock.now)

    def _record_maps(self) -> None:
        self._recorder.set_map(self.pipeline.maps.newest, self._clock.now, self.pipeline.maps.newest_mask)

    def _deliver(self, topic: Topic, data: bytes) -> None:
        message, role, now = decode(data, topic.kind), topic.role, self._clock.now
        if role in (Role.MAP, Role.MASK):
            (self.pipeline.add_map if role is Role.MAP else self.pipeline.add_mask)(message)
            self._record_maps()
            return
        stamps = map(stamp_of, getattr(message, "transforms", [message]))
        if role not in (Role.STATIC_TF, Role.INITIAL_POSE) and self._clock.is_stale(stamps):
            return
        channel = _CHANNELS.get(role) or channels.sensor(topic.name, type_name(topic.kind), topic.parameter)
        self._recorder.add(channel, data, now)
        if role is Role.STATIC_TF:
            self.pipeline.add_transforms(message, static=True)
        elif role is Role.INITIAL_POSE:
            self.pipeline.add_initial_pose(message)
        elif role is Role.TF:
            message.transforms = self._odometry.without_own_transforms(message.transforms)
            self.pipeline.add_transforms(message)
        elif role is Role.ODOMETRY:
            self.pipeline.add_odometry(message)
        else:
            self.pipeline.add_observation(topic.name, message, now)

    def _process(self) -> None:
        started = time.perf_counter()
        results = self.pipeline.process(self._clock.now)
        if not self._active or not results:
            return
        for result in results:
            pose = self._outputs.send_estimate(result, self.parameters)
            self._recorder.note_result(result, self._clock.now)
            if pose is not None:
                self._recorder.add(channels.POSE, pose, self._clock.now)
            self._monitor.note(result)
            self._pose_store.note(result, self.parameters)
        if any(result.update_ms is not None for result in results) and self._outputs.cloud_has_subscribers():
            self._outputs.send_cloud(self._clock.now, self.parameters.global_frame_id, *self.pipeline.cloud())
        self._backlog.note_cost((time.perf_counter() - started) / len(results))


def _report(log: Log, recorder: Recorder, finding: Finding) -> None:
    log.report(finding)
    recorder.note_finding(finding)
