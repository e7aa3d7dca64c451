"""The one definition of "safe to drive", from a health record for each input.

The lock, the diagnostics, the log and `check` all read these records. Times are nanoseconds on the clock that
`advance` is given, so that pausing a simulation is no fault.
"""

from __future__ import annotations

import math

from mcl_localizer.core.base.state import State
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.odometry.step import ZERO_STEP
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.estimation.input_health import FRESH_NS, ClockHealth, InputHealth, InputStatus, is_on_time
from mcl_localizer.pipeline.estimation.input_health import FRESH_SECONDS as FRESH_SECONDS
from mcl_localizer.pipeline.estimation.maps import MapKeeper
from mcl_localizer.pipeline.estimation.sensor_health import Sensors
from mcl_localizer.pipeline.estimation.tf_reader import TfReader
from mcl_localizer.pipeline.tf.frames import Frames
from mcl_localizer.pipeline.tf.pending import PendingObservation

CORRECTION = "map to odom"
_MAX_TF_ERROR_SHARE = 0.8  # Chosen: of tracking_tolerance. The rest is left for the estimate's own error.
_MAX_TF_ERROR_RAD = 0.35  # Chosen: above the odometry's error in a second of fast turning.
NO_ODOMETRY = "odometry, which has stopped or is late. Check its publisher"


class Safety:
    """The robot may drive while it is `tracking`, one sensor and every other input is well, and TF has its pose."""

    def __init__(self, maps: MapKeeper, frames: Frames) -> None:
        self.sensors = Sensors()
        self._maps = maps
        self._frames = frames
        self._clock = ClockHealth()
        self._correction = InputHealth(CORRECTION, "a usable observation, to give map to odom")
        self._reader = TfReader()
        self._tracking = False
        self._error_bound_m: float | None = None  # As in `Result`.
        self._tf = InputHealth("", "")
        self.forget_odometry()

    def forget_odometry(self) -> None:
        """Start anew, with other frames or another source."""
        parameters = self._frames.parameters
        link = f"{parameters.odom_frame_id} -> {parameters.base_frame_id}"
        self._odometry = InputHealth("odometry", "odometry")
        # Nav2 needs the link that it has had on /tf, whichever source the filter takes, unless the node now sends it.
        if (subject := f"odometry on /tf ({link})") != self._tf.subject or not self._has_wheels:
            self._tf = InputHealth("odometry on /tf", subject)
        self._polled: dict[str, int] = {}  # By source of odometry: the stamp that had come last.

    def restart(self) -> None:
        """Ask for a new observation."""
        self._correction.revoke()

    def reset_time(self) -> None:
        """Follow a clock that jumped back, at which tf2 forgets too."""
        self._reader = TfReader()
        self.sensors.reset_time()
        for record in (self._correction, self._odometry, self._tf):
            record.revoke()

    def advance(self, now: int) -> None:
        """Take the time, and the odometry that has come since the last call."""
        if self._clock.advance(now):
            self.sensors.forget_strays(now)
            self._reader.forget_before(now - FRESH_NS)
        else:
            self._clock.note_odometry(self._frames.newest_odometry())
        wanted = self._frames.parameters.odom_source
        for source in () if wanted == "laser" else ("tf", "topic"):
            stamp = self._frames.received_stamp(source)
            if stamp is not None and stamp != self._polled.get(source):
                self._polled[source] = stamp
                self._clock.note_stamp(source, stamp)
                if source == "tf" and stamp != self._tf.stamp:
                    self._tf.note(stamp, now)
                if wanted in ("auto", source) and stamp != self._odometry.stamp:
                    self._odometry.note(stamp, now)

    def fresh_odometry_stamp(self) -> int:
        """Return the newest wheel odometry's stamp, or 0 if that is not on time by a clock that runs."""
        stamp, now = self._frames.newest_odometry_stamp(), self._clock.now
        return stamp if stamp and now and (is_on_time(stamp, now) or self._clock.has_stalled) else 0

    def screen(self, pending: PendingObservation) -> str:
        """Take a sensor's message as it comes. Return why it must not reach the filter, if there is a reason."""
        self._clock.note_stamp(self.sensors.health(pending).name, pending.stamp)
        return self.sensors.screen(pending, not self._clock.has_stalled, self._has_wheels)

    def note_observation(self, pending: PendingObservation, fault: str) -> None:
        """Take a sensor's message after its use. `fault` is what it lacked, if it could not check the pose."""
        self.sensors.health(pending).note(pending.stamp, _arrival(pending), fault)

    def note_result(self, pending: PendingObservation, result: Result, is_evidence: bool) -> None:
        self._tracking, self._error_bound_m = result.state is State.TRACKING, result.error_bound_m
        if self._clock.now is None or not result.publishable or result.pose is None or result.odometry is None:
            return
        if result.odom_to_base is None:
            if is_on_time(result.stamp, _arrival(pending)):
                self._correction.note(result.stamp, self._clock.now, NO_ODOMETRY)
                self._correction.revoke()
            return
        if is_evidence:
            self._correction.note(result.stamp, _arrival(pending))
        is_other_than_tf = self._frames.source == "topic" and self._tf.heard is not None
        on_tf = self._frames.odometry(result.stamp, "tf") if is_other_than_tf else None
        self._reader.add(
            result.stamp + round(self._frames.parameters.transform_tolerance * 1e9),
            gaussian.compose(result.pose, gaussian.between(result.odometry, ZERO_STEP.move)),
            result.pose,
            result.odometry if on_tf is None else on_tf,
        )

    def is_safe(self, now: int) -> bool:
        """Say whether the state is `tracking` with no `obstacle`. It builds no text, since it is polled often."""
        sufficient = self.sensors if self._has_wheels else self.sensors.lasers
        return (
            self._tracking
            and not (self._clock.status(now).awaited or self._maps.awaited)
            and all(record.is_well(now) for record in (*self._odometry_records, self._correction))
            and any(sensor.is_well(now) for sensor in sufficient)
            and self._tf_error(now) is None
        )

    def statuses(self, now: int) -> list[InputStatus]:
        """Return the status of every input, and last that of the output."""
        return [*self._essentials(now), *(sensor.status(now) for sensor in self.sensors), self._output(now)]

    def obstacle(self, now: int) -> InputStatus | None:
        """Return what most directly keeps the robot from driving, whatever the state."""
        clock, grid, *odometry = self._essentials(now)
        sufficient = self.sensors if self._has_wheels else self.sensors.lasers  # Only scans can stand in for wheels.
        sensors = [sensor.status(now) for sensor in sufficient] or [InputStatus("sensor", self.first_observation)]
        if not all(sensor.awaited for sensor in sensors):  # One is enough.
            sensors = []
        # What has failed comes before what has yet to begin: a sensor's record says best why it cannot.
        inputs = sorted([*(it for it in odometry if it.age_s is not None), *sensors], key=lambda it: it.age_s is None)
        return next((it for it in (clock, grid, *inputs, *odometry, self._output(now)) if it.awaited), None)

    @property
    def awaited_accuracy(self) -> str:
        """What is awaited while only `tracking_tolerance` keeps the state from `tracking`."""
        if self._error_bound_m is None:
            return ""
        limit = f"an error within tracking_tolerance ({self._frames.parameters.tracking_tolerance:g} m)"
        cure = "Move the robot to where more is in view, or raise that parameter"
        return f"{limit}, since the pose may be off by {self._error_bound_m:.2f} m. {cure}"

    @property
    def first_observation(self) -> str:
        """What is awaited while no sensor has been heard."""
        return "a scan" if set(self._maps.models) <= {"laser", "null"} else "an observation"

    @property
    def _has_wheels(self) -> bool:
        return self._frames.parameters.odom_source != "laser"

    @property
    def _odometry_records(self) -> list[InputHealth]:
        """A robot may have no wheels, or its odometry on the topic alone."""
        return [self._odometry] * self._has_wheels + [self._tf] * (self._tf.heard is not None)

    def _essentials(self, now: int) -> list[InputStatus]:
        odometry = (record.status(now) for record in self._odometry_records)
        return [self._clock.status(now), InputStatus("map", self._maps.awaited), *odometry]

    def _tf_error(self, now: int) -> tuple[float, float] | None:
        """Return the metres and radians between the pose in TF and the estimate, if that is too much."""
        # A look-up of the latest pose is made at the stamp of the newest odometry.
        metres, radians = self._reader.error(min(now, self._tf.stamp or now))
        if metres <= _MAX_TF_ERROR_SHARE * self._frames.parameters.tracking_tolerance and radians <= _MAX_TF_ERROR_RAD:
            return None
        return metres, radians

    def _output(self, now: int) -> InputStatus:
        status = self._correction.status(now)
        if status.awaited or (error := self._tf_error(now)) is None:
            return status
        offset = f"{error[0]:.1f} m and {math.degrees(error[1]):.0f}°"
        cause = "map to odom is dated ahead by transform_tolerance. If this lasts, check the odometry on /tf"
        return status._replace(awaited=f"the pose in TF, which is {offset} from the estimate: {cause}")


def _arrival(pending: PendingObservation) -> int:
    return pending.arrival or pending.since or pending.stamp
