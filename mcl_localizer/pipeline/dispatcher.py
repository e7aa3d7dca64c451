"""Any sensor's messages: queued until their transforms come, read by their adapter, and passed to the estimator."""

from __future__ import annotations

from typing import Any

from mcl_localizer.core.sensors.null import NullSensorModel
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import conversions, rigid
from mcl_localizer.pipeline.adapters.base import Adapter, MessageContext, OdometryAdapter, adapter_for
from mcl_localizer.pipeline.base.clock import LONGEST_INTERVAL, DriveClock
from mcl_localizer.pipeline.base.findings import BLIND, EMPTY_SCAN, Finding, Report
from mcl_localizer.pipeline.base.results import Result, Statistics
from mcl_localizer.pipeline.diagnostics.examiner import Examiner
from mcl_localizer.pipeline.estimation.estimator import Estimator
from mcl_localizer.pipeline.estimation.input_health import FRESH_NS
from mcl_localizer.pipeline.estimation.maps import MapKeeper
from mcl_localizer.pipeline.estimation.safety import NO_ODOMETRY, Safety
from mcl_localizer.pipeline.estimation.sensor_health import FROZEN, NO_SCAN, REPETITION
from mcl_localizer.pipeline.tf import own_clock
from mcl_localizer.pipeline.tf.frames import Frames
from mcl_localizer.pipeline.tf.pending import ObservationTransforms, PendingObservation, Queue
from mcl_localizer.pipeline.tf.transforms import TransformUnavailable

_MAX_SOURCES = 1000  # Chosen: bounds memory if frame names keep changing.
_NULL_SENSOR = NullSensorModel()
_ODOMETRY_SOURCES = {"tf": "TF", "topic": "its topic", "laser": "the scans"}
_FROZEN = "frozen: it repeats its ranges under new stamps. Restart its driver"
_REFUSALS = {
    FROZEN: f"is {_FROZEN}",
    REPETITION: "repeats its last message. Restart its driver",
    NO_SCAN: "has no scan near its stamp to take the odometry from",
}
_Outcome = tuple[Result, str]  # The text is what was lacking, as in `InputStatus.awaited`.


class ObservationDispatcher:
    def __init__(
        self,
        frames: Frames,
        maps: MapKeeper,
        estimator: Estimator,
        examiner: Examiner,
        report: Report,
        clock: DriveClock,
    ) -> None:
        self.queue, self.statistics, self.safety = Queue(), Statistics(), Safety(maps, frames)
        self.obstacle = ""  # What kept the last observation from checking the pose.
        self._frames, self._maps, self._estimator, self._examiner = frames, maps, estimator, examiner
        self._report = report
        self._clock = clock
        self._adapters: dict[tuple[tuple[str, str], type], Adapter] = {}
        self._newest_stamp = self._used_stamp = self._unstamped = 0

    def add(self, topic: str, message: Any, arrival: int = 0) -> None:
        stamp, statistics = conversions.stamp_of(message) or self._latest_stamp(topic, arrival), self.statistics
        source = topic, conversions.frame_name(message.header.frame_id)
        if (adapter := self._adapters.get((source, type(message)))) is None:
            if len(self._adapters) > _MAX_SOURCES:
                self._adapters.clear()
            adapter = self._adapters[source, type(message)] = adapter_for(message)
        self.queue.add(pending := PendingObservation(source, stamp, message, adapter, arrival))
        statistics.scans += not isinstance(adapter, OdometryAdapter)
        pending.refusal = self.safety.screen(pending)
        if pending.refusal:
            return
        interval, self._newest_stamp = (stamp - self._newest_stamp) / 1e9, stamp
        self._clock.advance(interval)
        if abs(interval) < LONGEST_INTERVAL:
            period = _average(1 / statistics.scan_rate if statistics.scan_rate else 0.0, interval)
            statistics.scan_rate = 1 / period if period > 0 else 0.0

    def _latest_stamp(self, topic: str, arrival: int) -> int:
        self._unstamped += 1
        if self._unstamped == 2:  # A simulator's first message may truly be of time 0.
            taken = "its time of arrival" if self._frames.parameters.odom_source == "laser" else "the latest transform"
            message = f"Messages on {topic} are stamped 0, so each takes {taken}. That blurs every turn."
            self._report(Finding("stamp_zero", message + " Have the driver stamp them with the time of measuring."))
        return self._frames.latest_stamp(arrival)

    def drain(self, now: int | None, flush: bool) -> list[Result]:
        self.collect_map()
        patience, results = self._frames.patience, []
        for pending, placement in self.queue.drain(self._locate, now, patience, flush):
            odometry_only = isinstance(pending.adapter, OdometryAdapter)
            if placement is not None:
                result, fault = self._use(pending, placement)
            elif odometry_only:
                continue
            else:
                result, fault = self._skip(pending) if pending.refusal else self._drop(pending, flush)
            if odometry_only:
                result = result._replace(odometry_only=True)
            else:
                self.statistics.tf_delay += 0.1 * (min(pending.waited, patience) / 1e9 - self.statistics.tf_delay)
            has_lost_odometry = result.odometry is not None and result.odom_to_base is None
            self.obstacle = NO_ODOMETRY if has_lost_odometry else fault
            self.safety.note_observation(pending, fault)
            self.safety.note_result(pending, result, is_evidence=not (fault or pending.refusal))
            self._examiner.add(pending, placement, result, self._maps.laser)
            results.append(result._replace(source=pending.source))
        for pending in self.queue.overdue(FRESH_NS / 2):
            self.obstacle = self._awaited_transform(pending)
            self.safety.sensors.health(pending).note(pending.stamp, pending.arrival or now or 0, self.obstacle)
        return results

    def collect_map(self) -> None:
        if (area := self._maps.collect()) is not None:
            self._estimator.set_area(area)
            self.safety.restart()
            self.reset()
        if self._maps.trusted is not None:
            self._estimator.set_trusted_area(self._maps.trusted)

    def note_pose(self) -> None:
        """Note that a new initial pose has come, or a request for a search."""
        self.queue.note_pose()
        self.reset()

    def reset(self) -> None:
        """Have the adapters discard their estimates: there is a new pose, map or clock."""
        for adapter in self._adapters.values():
            adapter.reset()

    def _locate(self, pending: PendingObservation, last_chance: bool) -> ObservationTransforms:
        frames, source = self._frames, self._frames.source
        if source == "laser" != frames.parameters.odom_source and (gap := pending.stamp - self._used_stamp) < 0:
            # The scans have measured the way beyond this stamp. Wheel odometry that returns must not add it again.
            if pending.adapter.model != "laser":
                raise TransformUnavailable("the odometry had stopped at its stamp", gap)
            return ObservationTransforms(None, pending.adapter.place(frames, pending.source[1], pending.stamp))
        try:
            odometry = frames.choose_odometry(pending.stamp, last_chance)
        except TransformUnavailable as error:
            pause = pending.stamp - self._used_stamp
            if pending.adapter.model != "laser" or not frames.fall_back_on_scans(error, pause, last_chance):
                raise
            odometry = None
            if error.gap > frames.patience:
                message = f"The odometry has stopped: {error}. The pose goes on from the scans, but map to odom cannot."
                self._report(Finding("odometry_stopped", message + " Check its publisher."))
        if frames.source != source:
            if odometry is not None or frames.parameters.odom_source == "laser":
                self._report(
                    Finding("odometry_source", f"Taking odometry from {_ODOMETRY_SOURCES[frames.source]}.", "info")
                )
            self._estimator.change_odometry(None if "laser" in (source, frames.source) else frames.odometry)
        mount = pending.adapter.place(frames, pending.source[1], pending.stamp)
        return ObservationTransforms(odometry, mount)

    def _subject(self, pending: PendingObservation) -> str:
        return self.safety.sensors.health(pending).subject

    def _awaited_transform(self, pending: PendingObservation) -> str:
        return f"a transform for {self._subject(pending)}: {pending.error}. {self._transform_advice(pending)}"

    def _transform_advice(self, pending: PendingObservation) -> str:
        if pending.error is not None and pending.error.gap:
            return own_clock.advice(pending) or "Check that the clocks agree, and use_sim_time"
        advice = f"Check odom_frame_id and base_frame_id{pending.adapter.mount_advice}"
        if not self._frames.source and pending.adapter.model == "laser":
            advice += ". On a robot without wheel odometry, set odom_source to laser"
        return advice

    def _skip(self, pending: PendingObservation) -> _Outcome:
        self.statistics.dropped[pending.refusal] += 1
        fault = _REFUSALS.get(pending.refusal, "")  # The record itself explains a stray stamp.
        return self._estimator.result(pending.stamp), fault and f"{self._subject(pending)}, which {fault}"

    def _drop(self, pending: PendingObservation, at_end: bool) -> _Outcome:
        assert pending.error is not None
        self.statistics.dropped["no transform"] += 1
        self.safety.sensors.allow_repeat(pending)
        gap, noun, advice = pending.error.gap, pending.adapter.noun, self._transform_advice(pending)
        # The streams of a healthy robot begin and end a little apart.
        beginning = not self._estimator.has_observed and self.statistics.scans < 100
        if not (at_end and 0 < gap < 2e9 or beginning and -2e9 < gap < 0):
            self._report(Finding("no_transform", f"Dropped a {noun}: {pending.error}. {advice}."))
        return self._estimator.result(pending.stamp), self._awaited_transform(pending)

    def _use(self, pending: PendingObservation, placement: ObservationTransforms) -> _Outcome:
        odom_to_base, mount = placement
        adapter, estimator, frames, stamp = pending.adapter, self._estimator, self._frames, pending.stamp
        if self._maps.area is None or (sensor := self._maps.models.get(adapter.model)) is None:
            self._used_stamp = stamp
            self.statistics.dropped["no map"] += 1
            self.safety.sensors.allow_repeat(pending)
            if not pending.predates_pose:
                estimator.skip(stamp, frames.odometry)
            return estimator.result(stamp), f"a map for {self._subject(pending)}"
        wheels = None if odom_to_base is None else rigid.flatten(odom_to_base)
        odometry = estimator.dead_reckoning if wheels is None else wheels
        observation, error = self._read(pending, MessageContext(stamp, odometry, mount, frames, frames.parameters))
        if observation is None and self.safety.sensors.is_ahead_of_scans(pending):
            return estimator.result(stamp), f"{self._subject(pending)}, which is without a reading"
        self._used_stamp = stamp
        if not pending.predates_pose:
            estimator.begin(self._maps.area, odometry, frames.odometry, self._maps.is_changing)
        if observation is None:
            update_ms = estimator.observe(stamp, wheels, _NULL_SENSOR, None, pending.source, adapter.pace)
        else:
            source, fingerprint = (pending.source, adapter.subject(observation)), adapter.fingerprint(pending.message)
            update_ms = estimator.observe(stamp, wheels, sensor, observation, source, adapter.pace, fingerprint)
        if update_ms is not None:
            self.statistics.update_ms = _average(self.statistics.update_ms, update_ms)
        if wheels is None:
            odometry = estimator.dead_reckoning
            odom_to_base = frames.add_scan_odometry(stamp, odometry)
        elif estimator.wheels_are_coarse:
            frames.add_scan_odometry(stamp, estimator.dead_reckoning)
        frames.wheels_are_coarse = estimator.wheels_are_coarse
        used = None if error else _NULL_SENSOR if observation is None else observation
        result = estimator.result(stamp, update_ms, odometry, used, odom_to_base)
        lack = f"malformed: {error}" if error else self._lack(pending, observation, result)
        return result, lack and f"{self._subject(pending)}, which is {lack}"

    def _lack(self, pending: PendingObservation, observation: Any, result: Result) -> str:
        """Say why a well-formed message cannot check the pose, if that is so."""
        if observation is None:
            return "" if self.safety.sensors.may_see_nothing(pending) else "without a reading"
        if result.informative:
            return ""
        if self._estimator.laser_is_frozen:
            self.safety.sensors.health(pending).revoke()  # The repeats before this verdict were no evidence either.
            return _FROZEN
        if self._estimator.laser_is_blind:
            return f"without echoes: {BLIND}. Check whether it is dead or covered"
        return "without enough valid ranges"

    def _read(self, pending: PendingObservation, moment: MessageContext) -> tuple[Any, str]:
        """Return the observation, and what is wrong with a malformed message."""
        adapter = pending.adapter
        try:
            observation = adapter.read(pending.message, moment)
        except LocalizerError as error:
            self.statistics.dropped["malformed"] += 1
            code = f"bad_{adapter.noun.partition(' ')[0]}"
            self._report(Finding(code, f"Skipped a {adapter.noun}: {error}. {adapter.cure}."))
            return adapter.nothing, str(error)
        if adapter.is_empty(observation):
            self.statistics.dropped["no valid range"] += 1
            self._report(EMPTY_SCAN)
        return observation, ""


def _average(average: float, value: float) -> float:
    return average + 0.1 * (value - average) if average else value
