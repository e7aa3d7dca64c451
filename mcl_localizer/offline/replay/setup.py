"""Everything that a replay is given, so that a recording can be replayed again with one thing changed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import PoseLike
from mcl_localizer.offline.bags.records import Record
from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.parameters import Parameters

# Opens one pass over the recording, given a label for its progress bar.
Reader = Callable[[str], AbstractContextManager[Iterable[Record]]]


@dataclass(frozen=True)
class Setup:
    parameters: Parameters
    grid: Grid | None  # None if the map is among the records, or there is none.
    start: PoseLike | None
    feature_maps: FeatureMaps
    edits: tuple[Callable[[Record], Record], ...] = ()  # Corrections of the messages. They change no original.
    ignored_types: tuple[str, ...] = ()  # Of messages that are left out.

    @property
    def has_start(self) -> bool:
        return self.start is not None or self.parameters.set_initial_pose

    def replay(self) -> Replay:
        return Replay(self.parameters, self.grid, self.start, self.feature_maps)

    def edited(self, records: Iterable[Record]) -> Iterable[Record]:
        records = (record for record in records if record.type not in self.ignored_types)
        for edit in self.edits:
            records = map(edit, records)
        return records
