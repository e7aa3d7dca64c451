"""The entries around one incident, and how they become a file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.messages import cdr
from mcl_localizer.parameters import SPECS, Parameters
from mcl_localizer.pipeline.adapters.tags import MAX_OBSERVATION_GAP_NS
from mcl_localizer.recording import channels, encoding, mcap
from mcl_localizer.recording.buffer import Entry
from mcl_localizer.recording.manifest import LIBRARY, Event, Manifest, write_manifest

# Chosen: the start pose is of an observation this long after the first entry, so that the odometry before it is there.
_LEAD_NS = 2 * 10**8
_MAX_ODOMETRY_LEAD_NS = MAX_OBSERVATION_GAP_NS - 10**7  # By its stamps. Derived: it makes no null observation.


class Outcome(NamedTuple):
    """What is kept of a result."""

    stamp: int
    pose: tuple[float, ...] | None  # None while the node publishes none.
    fit: float
    confidence: float


@dataclass
class Snapshot:
    """It shares its payloads with the buffer. None of them is ever changed, so another thread may write it."""

    parameters: Parameters
    feature_maps: FeatureMaps
    at_start: list[Entry]
    entries: list[Entry]

    def max_file_bytes(self) -> int:
        """Return about the file's size. An entry takes more memory than disk, which covers indexes and definitions."""
        entries = self.at_start + self.entries
        size = sum(entry.payload.cells.size if isinstance(entry.payload, Grid) else entry.size for entry in entries)
        ceiling = self.feature_maps.ceiling
        return size + (0 if ceiling is None else ceiling.levels.nbytes)

    def write(self, file: IO[bytes]) -> None:
        start = self._start()
        writer = mcap.Writer(file, LIBRARY)
        write_manifest(writer, self._manifest(start))
        for entry in self._in_order(start):
            self._add(writer, entry)
        writer.finish()

    def _start(self) -> Entry | None:
        """Return the result that a replay starts from, or None if it must find the robot as the node did."""
        earliest = self.entries[0].time + _LEAD_NS
        results = (entry for entry in self.entries if isinstance(entry.payload, Outcome) and entry.time >= earliest)
        first = next(results, None)
        return first if first is not None and first.payload.pose is not None else None

    def _manifest(self, start: Entry | None) -> Manifest:
        sensors: dict[str, list[str]] = {}
        for channel in sorted({entry.channel for entry in self.entries}):
            if channel.parameter:
                sensors.setdefault(channel.parameter, []).append(channel.topic)
        if any(entry.channel is channels.MASK for entry in self.at_start + self.entries):
            sensors["ignore_mask_topic"] = [channels.MASK.topic]
        return Manifest(
            {name: getattr(self.parameters, name.replace(".", "_")) for name in SPECS},
            sensors,
            None if start is None else start.payload.pose,
            [entry.payload for entry in self.entries if entry.channel is channels.EVENTS],
            self.feature_maps,
        )

    def _in_order(self, start: Entry | None) -> Iterator[Entry]:
        """Yield the latched entries, and then the rest, less the inputs that the start pose already accounts for."""
        yield from (entry._replace(time=self.entries[0].time) for entry in self.at_start)
        before_start = start is not None
        for entry in self.entries:
            before_start &= entry is not start
            if not (before_start and start and _predates(entry, start.payload.stamp)):
                yield entry

    def _add(self, writer: mcap.Writer, entry: Entry) -> None:
        time, channel, payload, _ = entry
        if isinstance(payload, Grid):
            writer.add(channel, time, *encoding.occupancy_grid(payload, self.parameters.global_frame_id))
        elif isinstance(payload, Outcome):
            writer.add(channels.FIT, time, encoding.float32(payload.fit))
            writer.add(channels.CONFIDENCE, time, encoding.float32(payload.confidence))
        elif isinstance(payload, Event):
            writer.add(channel, time, encoding.string(f"{payload.kind}: {payload.text}"))
        else:
            writer.add(channel, time, payload)


def _predates(entry: Entry, stamp: int) -> bool:
    """Say whether an entry is an initial pose, an observation from before `stamp`, or odometry from long before."""
    if entry.channel == channels.INITIAL_POSE:
        return True
    if entry.channel in (channels.TF, channels.ODOMETRY):  # With landmarks, that would move the start pose on.
        return 0 < cdr.stamp_of(entry.payload, entry.channel == channels.TF) < stamp - _MAX_ODOMETRY_LEAD_NS
    return bool(entry.channel.parameter) and cdr.stamp_of(entry.payload) < stamp
