"""The flight recorder, as the node uses it."""

from __future__ import annotations

import contextlib
import struct
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import cdr
from mcl_localizer.messages.conversions import frame_name
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.recording import channels, encoding, folder
from mcl_localizer.recording.buffer import Buffer, entry
from mcl_localizer.recording.channels import Channel
from mcl_localizer.recording.manifest import Event
from mcl_localizer.recording.saver import Saver
from mcl_localizer.recording.snapshot import Outcome, Snapshot
from mcl_localizer.recording.triggers import REQUEST, Trigger, Triggers

BUFFER_BYTES = 8 * 10**6  # Chosen: twice what 30 s of a 10 Hz laser, 50 Hz odometry and its TF take.
_CLOUD_BUFFER_BYTES = 64 * 10**6  # Chosen: for clouds or images. It is 16 s of a 16-beam lidar.
_AFTERMATH_SHARE = 0.5  # Chosen: what follows a trigger may take this share of the buffer's size, on top of it.
AFTERMATH_S = 5.0  # Chosen: kept after the last trigger, enough for a recovery.
_MAX_AFTERMATH_S = 20.0  # Chosen: after the first trigger, however many follow.
_MAX_CLOCK_JITTER_NS = 10**9  # Chosen: a clock that goes back further was reset.
_MAX_STATIC_FRAMES = 1000  # Chosen: bounds memory if frame names keep changing.
_MAX_QUEUED_FINDINGS = 100  # Chosen: between two ticks.
_OUTCOME_BYTES = 300  # Measured: the memory of an `Outcome`.
_NO_MASK = Grid(np.zeros((1, 1)), 1.0)  # Recorded when a mask is removed.


@dataclass
class _Incident:
    """A snapshot that still grows, or waits for its turn. Times are monotonic seconds."""

    snapshot: Snapshot
    path: Path
    began_at: float
    ends_at: float
    spare_bytes: float
    is_requested: bool = False
    is_complete: bool = False


class Recorder:
    """Call it from one thread at a time, except `note_finding`. Only `close` ever waits for the disk.

    `now` is the node's time in nanoseconds. The aftermath and the rate limit run on `monotonic`, which no simulation
    can pause. `report` is called from the writing thread.
    """

    def __init__(
        self, parameters: Parameters, namespace: str, report: Report, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._namespace = namespace
        self._monotonic = monotonic
        self._buffer = Buffer()
        self._triggers = Triggers()
        self._saver = Saver(report)
        self._incident: _Incident | None = None
        self._findings: deque[Finding] = deque(maxlen=_MAX_QUEUED_FINDINGS)
        self._static_links: dict[str, Any] = {}  # By child frame.
        self._grids: dict[Channel, Grid] = {}
        self._feature_maps = FeatureMaps()
        self._now = 0
        self._stamp_offset_ns = 0  # The last result's stamp, less the node's time then.
        self.set_parameters(parameters)

    def set_parameters(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._buffer.max_nanoseconds = round(parameters.recording_seconds * 1e9)
        self._buffer.max_bytes = (
            _CLOUD_BUFFER_BYTES if parameters.cloud_topic or parameters.ceiling_file else BUFFER_BYTES
        )
        if not parameters.recording_seconds:
            self._buffer.max_bytes = 0  # Latched messages still hold, in case it is turned on again.
            self._buffer.clear()
            self._incident = None

    def set_feature_maps(self, feature_maps: FeatureMaps) -> None:
        self._feature_maps = feature_maps

    def set_map(self, grid: Grid | None, now: int, mask: Grid | None = None) -> None:
        """Note the newest map and its mask. They are not copied, and giving the same ones again costs nothing."""
        if mask is None and channels.MASK in self._grids:
            mask = _NO_MASK
        for channel, new in ((channels.MAP, grid), (channels.MASK, mask)):
            if new is not None and new is not (old := self._grids.get(channel)):
                self._grids[channel] = new
                self._keep(channel, new, 0 if old is None else old.cells.size, now)  # Only the recorder holds the old.

    def add(self, channel: Channel, data: bytes, now: int) -> None:
        """Keep a serialized message. The map goes to `set_map`."""
        if channel == channels.STATIC_TF:
            self._add_static(data, now)
        elif self._buffer.max_bytes:
            self._keep(channel, data, len(data), now)

    def note_result(self, result: Result, now: int) -> None:
        self._stamp_offset_ns = result.stamp - now
        if self._buffer.max_bytes:
            pose = tuple(result.pose.tolist()) if result.publishable and result.pose is not None else None
            self._keep(channels.FIT, Outcome(result.stamp, pose, result.fit, result.confidence), _OUTCOME_BYTES, now)
        if result.state is not self._triggers.state:
            self._keep(channels.STATE, encoding.string(result.state.value), 0, now)
            self._note_event("state", result.state.value, now)
        self._trigger(self._triggers.note_result(result, now), now)

    def note_lock(self, locked: bool, now: int, cause: str = "") -> None:
        """Note the lock as it is published. Giving the same value again costs nothing."""
        if locked != self._triggers.locked:
            self._keep(channels.LOCK, encoding.boolean(locked), 0, now)
            self._note_event("lock", (f"engaged: {cause}" if cause else "engaged") if locked else "released", now)
            self._trigger(self._triggers.note_lock(locked, now), now)

    def note_finding(self, finding: Finding) -> None:
        """Note a finding, from any thread. It is dated at the next `tick`."""
        self._findings.append(finding)

    def request(self, now: int) -> Path:
        """Save a recording, whatever the rate limit. Return the path that it will have once its aftermath is over."""
        if not self._parameters.recording_seconds:
            raise LocalizerError("the recorder is off. Set recording_seconds above 0.")
        self.tick(now)
        if self._incident is not None and self._incident.is_complete and not self._save(ignore_rate=True):
            raise LocalizerError("an earlier recording is still being written. Try again, or check the disk.")
        self._trigger(REQUEST, now)
        assert self._incident is not None
        self._incident.is_requested = True
        return self._incident.path

    def tick(self, now: int) -> None:
        """Start to write what is due. Call it several times a second, also while no message comes."""
        while self._findings:
            finding = self._findings.popleft()
            if (trigger := self._triggers.note_finding(finding)) is None:
                self._note_event(finding.level, finding.message, now)
            self._trigger(trigger, now)
        if (incident := self._incident) is not None:
            incident.is_complete |= self._monotonic() >= incident.ends_at
            if incident.is_complete:
                self._save(ignore_rate=incident.is_requested)

    def close(self, timeout_seconds: float = 1.0) -> None:
        """Save an unsaved incident as far as it goes, and wait at most this long for the disk."""
        deadline = time.monotonic() + timeout_seconds
        self.tick(self._now)
        self._saver.wait(timeout_seconds)
        self._save(ignore_rate=True)
        self._saver.wait(deadline - time.monotonic())

    def _save(self, ignore_rate: bool) -> bool:
        """Hand the incident to the writing thread if it may go now, and say whether it did."""
        seconds = self._monotonic()
        if self._incident is None or self._saver.is_busy or not (ignore_rate or self._saver.has_paused(seconds)):
            return False
        incident, self._incident = self._incident, None
        self._saver.start(incident.snapshot, incident.path, seconds)
        return True

    def _keep(self, channel: Channel, payload: object, size: int, now: int) -> None:
        incident = self._incident
        if now < self._now - _MAX_CLOCK_JITTER_NS:  # A file's time must not go back.
            self._buffer.clear()
            self._now = 0
            if incident is not None:
                incident.is_complete = True
        self._now = max(self._now, now)
        new = entry(self._now, channel, payload, size)
        self._buffer.add(new)
        if incident is not None and not incident.is_complete:
            incident.snapshot.entries.append(new)
            incident.spare_bytes -= new.size
            incident.is_complete = incident.spare_bytes <= 0

    def _add_static(self, data: bytes, now: int) -> None:
        """Keep all static transforms as one message, since a player latches only the last."""
        links: list[Any] = []
        with contextlib.suppress(struct.error):
            links = cdr.transforms(data).transforms if cdr.is_readable(data) else []
        known, changed = self._static_links, False
        for link in links:
            old = known.get(child := frame_name(link.child_frame_id))
            if old is not None or len(known) < _MAX_STATIC_FRAMES:
                changed |= old is None or (old.header.frame_id, old.transform) != (link.header.frame_id, link.transform)
                known[child] = link
        if changed:
            merged = encoding.transforms(known.values())
            self._keep(channels.STATIC_TF, merged, len(merged), now)

    def _note_event(self, kind: str, text: str, now: int) -> None:
        self._keep(channels.EVENTS, Event(now + self._stamp_offset_ns, kind, text), len(text), now)

    def _trigger(self, trigger: Trigger | None, now: int) -> None:
        """Begin an incident, or prolong the present one. While a complete one waits, the trigger is only noted."""
        if trigger is None or not self._parameters.recording_seconds:
            return
        self._note_event("trigger", f"{trigger.reason}: {trigger.text}", now)
        seconds, buffer = self._monotonic(), self._buffer
        if self._incident is None:
            snapshot = Snapshot(self._parameters, self._feature_maps, [*buffer.at_start.values()], [*buffer.entries])
            path = folder.new_path(self._parameters.recording_folder, self._namespace, trigger.reason)
            self._incident = _Incident(snapshot, path, seconds, seconds, _AFTERMATH_SHARE * buffer.max_bytes)
        self._incident.ends_at = min(seconds + AFTERMATH_S, self._incident.began_at + _MAX_AFTERMATH_S)
