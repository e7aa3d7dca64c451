"""The long real drives in MCL_DATA, held in memory so that stretches of them can be cut, joined and degraded."""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.files.maps import load_map
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import stamp_of, transform_of
from mcl_localizer.offline.bags.bag import Bag
from mcl_localizer.offline.bags.records import SCAN, Record
from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.offline.replay.trajectory import MATCH_WINDOW, read_tum
from mcl_localizer.offline.simulator import messages
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

NAMES = ("intel_lab", "freiburg_079", "mit_killian")


def folder(name: str) -> Path:
    path = Path(os.environ.get("MCL_DATA", ""), "runs", name)
    if not path.is_dir():
        sys.exit(
            f"{path} is missing. Set MCL_DATA to the folder that holds runs/; see python -m benchmark.data --help."
        )
    return path


@dataclass(frozen=True)
class Run:
    """Arrays have a row for each scan. `reference` is NaN at scans that have none."""

    name: str
    grid: Grid
    static: Record
    scans: list[Any]
    odometry: Array
    driven: Array  # Cumulative odometry distance, in metres.
    reference: Array

    def reference_scans(self) -> Array:
        """Return the numbers of the scans that have a reference pose."""
        return np.flatnonzero(np.isfinite(self.reference[:, 0]))

    def stretch(self, first: int, metres: float) -> Array:
        """Return the numbers of the scans from `first` on, over this distance of driving."""
        return np.arange(first, np.searchsorted(self.driven, self.driven[first] + metres))

    def records(self, *stretches: Array) -> Iterator[Record]:
        """Play the stretches one after another, with time and odometry running on as if nothing had happened."""
        yield self.static
        stamp, pose = stamp_of(self.scans[stretches[0][0]]), self.odometry[stretches[0][0]]
        for stretch in stretches:
            shift = stamp - stamp_of(self.scans[stretch[0]])
            poses = se2.compose(pose, se2.between(self.odometry[stretch[0]], self.odometry[stretch]))
            for number, (x, y, yaw) in zip(stretch, poses.tolist(), strict=True):
                scan = copy.copy(self.scans[number])
                stamp = stamp_of(scan) + shift
                scan.header = messages.header(stamp, scan.header.frame_id)
                yield messages.tf(stamp, [messages.transform(stamp, "odom", "base_footprint", (x, y, 0, 0, 0, yaw))])
                yield Record(stamp, "/scan", SCAN, scan)
            stamp, pose = stamp + 200_000_000, poses[-1]

    def replay(
        self, records: Iterable[Record], start: Array | None, **settings: Any
    ) -> tuple[list[Result], list[Finding]]:
        events = list(Replay(read_settings(settings)[0], self.grid, start).run(records))
        return [e for e in events if isinstance(e, Result)], [e for e in events if isinstance(e, Finding)]


@cache
def load(name: str) -> Run:
    with Bag(folder(name) / "bag") as bag:
        records = list(bag.read([topic for topic in bag.topics if topic.name != "/odom"]))
    scans = [record.message for record in records if record.topic == "/scan"]
    links = [record.message.transforms[0].transform for record in records if record.topic == "/tf"]
    odometry = np.array([rigid.flatten(transform_of(link.translation, link.rotation)) for link in links])
    driven = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(odometry[:, :2], axis=0).T))])
    poses, reference = read_tum(folder(name) / "reference.tum"), np.full((len(scans), 3), np.nan)
    seconds = np.array([stamp_of(scan) / 1e9 for scan in scans])
    reference[np.searchsorted(seconds, poses[:, 0] - MATCH_WINDOW)] = poses[:, 1:]
    static = next(record for record in records if record.topic == "/tf_static")
    return Run(name, load_map(folder(name) / "map.yaml"), static, scans, odometry, driven, reference)
