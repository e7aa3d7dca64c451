"""Build the benchmark's three runs from public CARMEN logs, which you download into one folder first.

Each run needs two files. The raw log gives scans and odometry, and the SLAM-corrected one the map and the reference.

  raw:        https://github.com/MOLAorg/mola_test_datasets, in datasets/radish
  corrected:  https://github.com/acschaefer/ple, in data/carmen

  intel_lab     intel.clf.bz2        intel-corrected.log.gz
  freiburg_079  fr079.clf.bz2        freiburg-079-corrected.log.gz
  mit_killian   mit-killian.clf.bz2  infinite-corridor-corrected.log.gz

example:
  python -m benchmark.data ~/Downloads ~/mcl_data
  MCL_DATA=~/mcl_data python -m benchmark.accuracy
"""

from __future__ import annotations

import argparse
import bz2
import gzip
import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import FREE, OCCUPIED, UNKNOWN, Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import write_atomically
from mcl_localizer.files.maps import encode_map
from mcl_localizer.offline.bags.records import SCAN, Record
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.trajectory import tum_line
from mcl_localizer.offline.simulator import messages


class Source(NamedTuple):
    raw: str
    corrected: str
    range_max: float  # The laser writes a little more than this for no echo.


SOURCES = {
    "intel_lab": Source("intel.clf.bz2", "intel-corrected.log.gz", 81.0),
    "freiburg_079": Source("fr079.clf.bz2", "freiburg-079-corrected.log.gz", 81.0),
    "mit_killian": Source("mit-killian.clf.bz2", "infinite-corridor-corrected.log.gz", 50.0),
}
_START_NS = 1_700_000_000 * 10**9  # Chosen: the stamp of the first scan.
_MIN_SCAN_INTERVAL_NS = 20_000_000  # Chosen: keeps stamps distinct where a log's times repeat or step back.
_RESOLUTION_M = 0.05  # Chosen: the usual resolution of ROS maps.
_MAX_TRACED_RANGE_M = 20.0  # Chosen: longer beams are left out of the map.
_MIN_HIT_SHARE = 0.2  # Chosen: a cell is occupied if this share of the beams that reach it end in it.
_MIN_SCAN_SEPARATION = 0.05  # Chosen, in metres or radians: between the corrected scans that are used.


class Log(NamedTuple):
    """A row for each scan."""

    ranges: Array
    laser: Array  # The laser's pose (x, y, yaw).
    odometry: Array
    seconds: Array

    @property
    def angles(self) -> Array:
        count = self.ranges.shape[1]
        return -math.pi / 2 + np.arange(count) * math.pi / (count - count % 2)


def read_log(path: Path) -> Log:
    """Read the FLASER lines: a count, the ranges, the laser's pose, the robot's, a time, a host and another time."""
    opener = {".bz2": bz2.open, ".gz": gzip.open}.get(path.suffix, open)
    try:
        with opener(path, "rt") as file:
            rows = [line.split() for line in file if line.startswith("FLASER")]
        table = np.array([row[2:-2] + row[-1:] for row in rows], dtype=float)
        ranges, (laser, odometry, clocks) = table[:, :-8], np.hsplit(table[:, -8:], (3, 6))
    except (OSError, EOFError, ValueError, IndexError) as error:
        raise LocalizerError(
            f"{path} is no whole CARMEN log with FLASER lines ({error}). Download it again."
        ) from error
    seconds = max(clocks.T, key=lambda clock: np.median(np.diff(clock)) > 0)  # Not every log fills in both.
    return Log(ranges.astype(np.float32), laser, odometry, seconds)


def corrected_scans(raw: Log, corrected: Log) -> tuple[Array, Array]:
    """Return the numbers of the raw scans that were corrected, and their lasers' poses. Ranges tell which they are."""
    numbers = defaultdict(list)
    for number, ranges in enumerate(raw.ranges):
        numbers[ranges.tobytes()].append(number)
    found, poses = [-1], []
    for ranges, pose in zip(corrected.ranges, corrected.laser, strict=True):
        number = next((number for number in numbers[ranges.tobytes()] if number > found[-1]), None)
        if number is not None and (not poses or max(se2.separation(poses[-1], pose)) > _MIN_SCAN_SEPARATION):
            found.append(number)
            poses.append(pose)
    if len(poses) < 4:
        raise LocalizerError("the raw and the corrected log are not of the same drive. Download them again.")
    return np.array(found[1:]), np.array(poses)


def traced_map(poses: Array, ranges: Array, angles: Array) -> Grid:
    """Count the beams that end in each cell, and those that pass through it."""
    beams = []
    for pose, row in zip(poses, ranges, strict=True):
        bearings = pose[2] + angles[row < _MAX_TRACED_RANGE_M]
        beams.append(
            (
                pose[:2],
                row[row < _MAX_TRACED_RANGE_M, np.newaxis] * np.column_stack([np.cos(bearings), np.sin(bearings)]),
            )
        )
    ends = np.concatenate([start + beam_vectors for start, beam_vectors in beams])
    corner = np.floor(ends.min(axis=0)) - 1
    width, height = np.ceil((ends.max(axis=0) + 1 - corner) / _RESOLUTION_M).astype(int)

    def cells_at(points: Array) -> Array:
        return ((points - corner) / _RESOLUTION_M).astype(int) @ (1, width)

    hits, visits = np.bincount(cells_at(ends), minlength=width * height), np.zeros(width * height, int)
    for start, beam_vectors in beams:
        shares = np.linspace(0, 1, 2 + int(2 * np.abs(beam_vectors).max(initial=0) / _RESOLUTION_M))
        crossed = cells_at(start + beam_vectors[:, np.newaxis] * shares[:, np.newaxis])
        np.add.at(visits, crossed[np.diff(crossed, prepend=-1) != 0], 1)
    cells = np.select([visits == 0, hits >= _MIN_HIT_SHARE * visits], [UNKNOWN, OCCUPIED], FREE)
    return Grid(cells.reshape(height, width), _RESOLUTION_M, (*corner, 0.0))


def records(log: Log, stamps: list[int], mount: Array, range_max: float) -> Iterator[Record]:
    def link(stamp: int, parent: str, child: str, pose: Array) -> list[SimpleNamespace]:
        return [messages.transform(stamp, parent, child, (pose[0], pose[1], 0, 0, 0, pose[2]))]

    first, second, *_, last = log.angles.tolist()
    layout = {"angle_min": first, "angle_max": last, "angle_increment": second - first, "time_increment": 0.0}
    layout |= {"scan_time": 0.0, "range_min": 0.05, "range_max": range_max, "intensities": np.empty(0, np.float32)}
    yield messages.tf(stamps[0], link(stamps[0], "base_footprint", "laser", mount), "/tf_static")
    for stamp, pose, ranges in zip(stamps, log.odometry, log.ranges, strict=True):
        yield messages.tf(stamp, link(stamp, "odom", "base_footprint", pose))
        yield messages.odometry(stamp, "odom", "base_footprint", pose)
        scan = SimpleNamespace(header=messages.header(stamp, "laser"), ranges=ranges, **layout)
        yield Record(stamp + 10**6, "/scan", SCAN, scan)


def build(raw: Log, corrected: Log, range_max: float, folder: Path) -> str:
    """Write one run, and describe it. Corrected scans go to the map and to the reference in turn."""
    numbers, lasers = corrected_scans(raw, corrected)
    mount = np.median(se2.between(raw.odometry, raw.laser), axis=0).round(3)
    grid = traced_map(lasers[::2], raw.ranges[numbers[::2]], raw.angles)
    numbers, reference = numbers[1::2], se2.compose(lasers[1::2], se2.invert(mount))
    log = Log(*(column[numbers[0] : numbers[-1] + 1] for column in raw))
    stamps: list[int] = []
    for seconds in (log.seconds - log.seconds[0]).tolist():  # Times repeat and step back, yet each must name one scan.
        stamp = _START_NS + round(seconds * 1e4) * 10**5
        stamps.append(max(stamp, stamps[-1] + _MIN_SCAN_INTERVAL_NS) if stamps else stamp)
    text, image = encode_map(grid, "map.png")
    lines = "".join(map(tum_line, [stamps[number - numbers[0]] for number in numbers], reference))
    folder.mkdir(parents=True, exist_ok=True)
    write_bag(folder / "bag", records(log, stamps, mount, range_max), compressed=True)
    for name, content in (("map.yaml", text), ("map.png", image), ("reference.tum", lines.encode())):
        with write_atomically(folder / name, binary=True) as file:
            file.write(content)
    return f"{len(stamps)} scans over {(stamps[-1] - _START_NS) / 1e9:.0f} s, {len(numbers)} reference poses"


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("logs", type=Path, metavar="LOGS", help="the folder of downloaded logs")
    parser.add_argument("data", type=Path, metavar="DATA", help="the folder for MCL_DATA; runs/ is made in it")
    parser.add_argument("--runs", nargs="+", default=list(SOURCES), choices=SOURCES)
    arguments, failed = parser.parse_args(argv), False
    for name in arguments.runs:
        source, folder = SOURCES[name], arguments.data / "runs" / name
        try:
            if (folder / "reference.tum").exists():
                print(f"{name}: kept as it is. Remove {folder} to build it again.")
                continue
            if missing := [file for file in source[:2] if not (arguments.logs / file).is_file()]:
                raise LocalizerError(f"{arguments.logs} lacks {' and '.join(missing)}. --help says where to get them.")
            raw, corrected = (read_log(arguments.logs / file) for file in source[:2])
            print(f"{name}: {build(raw, corrected, source.range_max, folder)}", flush=True)
        except (LocalizerError, OSError) as error:
            failed = True
            print(f"{name}: {error}", file=sys.stderr)
    return 2 * failed


if __name__ == "__main__":
    sys.exit(main())
