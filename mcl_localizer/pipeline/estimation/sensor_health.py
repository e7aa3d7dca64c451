"""A health record for each sensor, and the messages that must not reach the filter."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.pipeline.estimation.input_health import FRESH_NS, InputHealth, is_on_time
from mcl_localizer.pipeline.estimation.range_noise import RangeNoise
from mcl_localizer.pipeline.tf.pending import PendingObservation

REPETITION = "repetition"
STRAY_STAMP = "a stray stamp"
FROZEN = "frozen ranges"
NO_SCAN = "no scan odometry"
_LANDMARK_MODELS = ("tags", "reflectors", "null")  # They share a record, since any of them may see nothing for long.
_LANDMARKS = "", "landmarks"
_MAX_LAG_NS = 10 * 10**9  # Chosen: stamps that go back further than this are of a clock that was reset.
_MAX_SENSORS = 100  # Chosen: bounds memory and the diagnostics if frame names keep changing.
_FORGET_NS = 10 * 10**9  # Chosen: of silence, from a sensor that has never given evidence, such as a stray frame.


@dataclass
class _Sensor:
    health: InputHealth
    is_laser: bool
    last_message: Any = None  # The last that was let through.
    last_stamp: int | None = None  # Likewise.
    noise: RangeNoise = field(default_factory=RangeNoise)


class Sensors:
    def __init__(self) -> None:
        self._sensors: dict[tuple[str, str], _Sensor] = {}  # By topic and frame.

    def __iter__(self) -> Iterator[InputHealth]:
        return (sensor.health for sensor in self._sensors.values())

    @property
    def lasers(self) -> list[InputHealth]:
        return [sensor.health for sensor in self._sensors.values() if sensor.is_laser]

    @property
    def topics(self) -> set[str]:
        return {topic for topic, _ in self._sensors}

    def health(self, pending: PendingObservation) -> InputHealth:
        """Return the record of the sensor that sent a message."""
        return self._sensor(pending).health

    def may_see_nothing(self, pending: PendingObservation) -> bool:
        """Say whether an empty observation counts. With only landmarks, the state limits the way between sightings."""
        return pending.adapter.empty_is_evidence or list(self._sensors) == [_LANDMARKS]

    def screen(self, pending: PendingObservation, clock_runs: bool, has_wheels: bool) -> str:
        """Return why a message that has just come must not reach the filter, if there is a reason."""
        sensor = self._sensor(pending)
        if sensor.last_message is not None and _is_repeat(pending.message, sensor.last_message):
            return REPETITION
        if sensor.is_laser and self._is_stray(pending, sensor, clock_runs):
            return STRAY_STAMP
        if (not has_wheels or len(self.lasers) > 1) and hasattr(pending.message, "ranges"):
            changes = (it.noise.changed_at for it in self._sensors.values())
            any_changed_at = max((stamp for stamp in changes if is_on_time(stamp, pending.stamp)), default=0)
            if sensor.noise.is_frozen(pending.message.ranges, pending.stamp, any_changed_at):
                return FROZEN
        if not (sensor.is_laser or has_wheels or self._has_scan_near(pending.stamp)):
            return NO_SCAN
        sensor.last_message, sensor.last_stamp = pending.message, pending.stamp
        return ""

    def is_ahead_of_scans(self, pending: PendingObservation) -> bool:
        """Say whether the lasers send, but far behind this message, which would take the filter to and fro in time."""
        heard = [laser.heard for laser in self.lasers if laser.heard and is_on_time(laser.heard[1], pending.arrival)]
        return bool(heard) and all(pending.stamp - stamp > FRESH_NS for stamp, _ in heard)

    def allow_repeat(self, pending: PendingObservation) -> None:
        """Note that a message was of no use yet, so that it may be sent again."""
        if (sensor := self._sensor(pending)).last_message is pending.message:
            sensor.last_message = None

    def keep_only(self, topics: Collection[str]) -> None:
        """Forget the sensors on all other topics."""
        self._sensors = {key: it for key, it in self._sensors.items() if key[0] in topics or key == _LANDMARKS}

    def reset_time(self) -> None:
        """Follow a clock that jumped back: the stamps so far neither count, nor make later ones out of order."""
        for sensor in self._sensors.values():
            sensor.health.revoke()
            sensor.last_stamp = None

    def forget_strays(self, now: int) -> None:
        for key, sensor in list(self._sensors.items()):
            if sensor.health.stamp is None and sensor.health.heard and abs(now - sensor.health.heard[1]) > _FORGET_NS:
                del self._sensors[key]

    def _is_stray(self, pending: PendingObservation, sender: _Sensor, clock_runs: bool) -> bool:
        """Say whether a stamp is far from the clock, and out of order. Otherwise the clock may be the wrong one."""
        stamp, arrival = pending.stamp, pending.arrival
        if arrival and is_on_time(stamp, arrival):
            return False
        lasers = [sensor for sensor in self._sensors.values() if sensor.is_laser]
        # Times that the filter has reached. Evidence that is later than the last message predates a reset of the clock.
        passed = [it.health.stamp for it in lasers if it.health.stamp and it.health.stamp <= (it.last_stamp or 0)]
        passed += [laser.last_stamp - FRESH_NS for laser in lasers if laser is not sender and laser.last_stamp]
        if any(0 <= other - stamp < _MAX_LAG_NS for other in passed):
            return True
        healthy = [laser for laser in self.lasers if arrival and clock_runs and laser.is_well(arrival)]
        return bool(healthy) and not any(is_on_time(stamp, health.stamp or 0) for health in healthy)

    def _has_scan_near(self, stamp: int) -> bool:
        stamps = (sensor.last_stamp for sensor in self._sensors.values() if sensor.is_laser)
        return any(other is not None and is_on_time(stamp, other) for other in stamps)

    def _sensor(self, pending: PendingObservation) -> _Sensor:
        adapter = pending.adapter
        topic, frame = key = _LANDMARKS if adapter.model in _LANDMARK_MODELS else pending.source
        if (sensor := self._sensors.get(key)) is None:
            if len(self._sensors) >= _MAX_SENSORS:
                del self._sensors[min(self._sensors, key=lambda other: self._sensors[other].health.stamp or 0)]
            name = f"{topic} (frame {frame!r})"
            health = InputHealth(name, f"a {adapter.noun} on {name}") if topic else InputHealth(frame, "a landmark")
            sensor = self._sensors[key] = _Sensor(health, adapter.model == "laser")
        return sensor


def _is_repeat(message: Any, last: Any) -> bool:
    """A stamp alone does not tell: some drivers round theirs, or leave it at 0."""
    if (stamp := stamp_of(message)) != stamp_of(last) or not stamp or type(message) is not type(last):
        return False
    for name in ("ranges", "data"):
        if hasattr(message, name) and hasattr(last, name):
            return np.asarray(getattr(message, name)).tobytes() == np.asarray(getattr(last, name)).tobytes()
    return bool(message == last)
