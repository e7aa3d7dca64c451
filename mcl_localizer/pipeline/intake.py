"""Any sensor's messages: queued until they can be placed, read by their adapter, and passed to the follower."""

from __future__ import annotations

from typing import Any

from mcl_localizer.core.sensors.silence import Silence
from mcl_localizer.errors import LocalizerError
from mcl_localizer.pipeline import messages, rigid
from mcl_localizer.pipeline.adapters.base import Adapter, Moment, OdometryAdapter, adapter_for
from mcl_localizer.pipeline.examiner.examiner import Examiner
from mcl_localizer.pipeline.findings import Finding, Throttle
from mcl_localizer.pipeline.follower import Follower
from mcl_localizer.pipeline.frames import Frames
from mcl_localizer.pipeline.maps import MapKeeper
from mcl_localizer.pipeline.results import Result, Statistics
from mcl_localizer.pipeline.rigid import Transform
from mcl_localizer.pipeline.waiting import Queue, Waiting

_SHORTEST_WAIT = 0.2
_MOST_SOURCES = 1000
_SILENCE = Silence()


class Intake:
    def __init__(
        self, frames: Frames, maps: MapKeeper, follower: Follower, examiner: Examiner, report: Throttle
    ) -> None:
        self.queue, self.statistics = Queue(), Statistics()
        self.obstacle: str | None = None  # What kept the last observation from being used.
        self._frames, self._maps, self._follower, self._examiner = frames, maps, follower, examiner
        self._report = report
        self._adapters: dict[tuple[tuple[str, str], type], Adapter] = {}
        self._newest_stamp = 0

    def add(self, topic: str, message: Any) -> None:
        stamp, statistics = messages.stamp_of(message), self.statistics
        source = topic, messages.frame_name(message.header.frame_id)
        if (adapter := self._adapters.get((source, type(message)))) is None:
            if len(self._adapters) > _MOST_SOURCES:
                self._adapters.clear()
            adapter = self._adapters[source, type(message)] = adapter_for(message)
        self.queue.add(Waiting(source, stamp, message, adapter))
        interval, self._newest_stamp = (stamp - self._newest_stamp) / 1e9, stamp
        statistics.scans += not isinstance(adapter, OdometryAdapter)
        if abs(interval) < 10:
            self._report.clock += max(interval, 0.0)
            period = _average(1 / statistics.scan_rate if statistics.scan_rate else 0.0, interval)
            statistics.scan_rate = 1 / period if period > 0 else 0.0

    def drain(self, now: int | None, flush: bool) -> list[Result]:
        self.collect_map()
        patience = max(self._frames.parameters.transform_tolerance, _SHORTEST_WAIT) * 1e9
        results = []
        for waiting, found in self.queue.drain(self._locate, now, patience, flush):
            if isinstance(waiting.adapter, OdometryAdapter):
                if found is not None:
                    results.append(result := self._use(waiting, *found)._replace(unprompted=True))
                    self._examiner.add(waiting, found, result, None)
                continue
            results.append(self._drop(waiting, flush) if found is None else self._use(waiting, *found))
            self._examiner.add(waiting, found, results[-1], self._maps.laser)
            self.statistics.tf_delay += 0.1 * (min(waiting.waited, patience) / 1e9 - self.statistics.tf_delay)
        return results

    def collect_map(self) -> None:
        if (area := self._maps.collect()) is not None:
            self._follower.set_area(area)

    def _locate(self, waiting: Waiting, last_chance: bool) -> tuple[Transform, Transform]:
        """Return the odometry and the sensor's mount at the observation's stamp."""
        frames, follower, source = self._frames, self._follower, self._frames.source
        odometry = frames.choose_odometry(waiting.stamp, last_chance)
        if frames.source != source:
            origin = "TF" if frames.source == "tf" else "its topic"
            self._report(Finding("odometry_source", f"Taking odometry from {origin}.", "info"))
            before = follower.last and frames.odometry(follower.last[0])  # The two need not share an origin.
            follower.last = None if follower.last is None or before is None else (follower.last[0], before)
        return odometry, waiting.adapter.mount(frames.parameters) or frames.mount(waiting.source[1], waiting.stamp)

    def _drop(self, waiting: Waiting, at_end: bool) -> Result:
        assert waiting.error is not None
        self.statistics.dropped["no transform"] += 1
        gap, noun = waiting.error.gap, waiting.adapter.noun
        cure = "that the clocks agree, and use_sim_time"
        cure = cure if gap else f"odom_frame_id and base_frame_id{waiting.adapter.mount_cure}"
        self.obstacle = f"a transform for the {noun}: {waiting.error}. Check {cure}"
        # The streams of a healthy robot begin and end a little apart.
        beginning = self._follower.last is None and self.statistics.scans < 100
        if not (at_end and 0 < gap < 2e9 or beginning and -2e9 < gap < 0):
            self._report(Finding("no_transform", f"Dropped a {noun}: {waiting.error}. Check {cure}."))
        return self._follower.result(waiting.stamp)

    def _use(self, waiting: Waiting, odometry_3d: Transform, mount: Transform) -> Result:
        self.obstacle = None
        adapter, follower, area = waiting.adapter, self._follower, self._maps.area
        if area is None or (sensor := self._maps.models.get(adapter.model)) is None:
            self.statistics.dropped["no map"] += 1
            return follower.result(waiting.stamp)
        moment = Moment(waiting.stamp, rigid.flatten(odometry_3d), mount, self._frames, self._frames.parameters)
        observation, sound = self._read(waiting, moment)
        follower.begin(area, moment)
        if observation is None:
            update_ms = follower.observe(moment, _SILENCE, None, waiting.source, adapter.pace)
        else:
            source = waiting.source, adapter.subject(observation)
            update_ms = follower.observe(moment, sensor, observation, source, adapter.pace)
        if update_ms is not None:
            self.statistics.update_ms = _average(self.statistics.update_ms, update_ms)
        used = (_SILENCE if observation is None else observation) if sound else None
        return follower.result(waiting.stamp, update_ms, odometry_3d, moment.odometry, used)

    def _read(self, waiting: Waiting, moment: Moment) -> tuple[Any, bool]:
        """Return the observation, and whether the message was well formed."""
        adapter = waiting.adapter
        try:
            observation = adapter.read(waiting.message, moment)
        except LocalizerError as error:
            self.statistics.dropped["malformed"] += 1
            code = f"bad_{adapter.noun.partition(' ')[0]}"
            self._report(Finding(code, f"Skipped a {adapter.noun}: {error}. {adapter.cure}."))
            self.obstacle = f"a usable {adapter.noun}: {error}"
            return adapter.nothing, False
        if adapter.is_empty(observation):
            self.statistics.dropped["no valid range"] += 1
            self._report(Finding("empty_scan", "A scan has no valid range. Check the laser, and laser_max_range."))
            self.obstacle = "a scan with a valid range"
        return observation, True


def _average(average: float, value: float) -> float:
    return average + 0.1 * (value - average) if average else value
