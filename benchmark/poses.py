"""Replays short seeded drives through two source trees, and compares every output bit for bit.

A change that is meant to keep the behaviour must show no difference. Run it as
`python -m benchmark.release REVISION --only poses`.
"""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmark.fleet.buildings import bending, map_of
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.files.maps import encode_map, load_map
from mcl_localizer.offline.bags.records import Record
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.ceiling import mosaic
from mcl_localizer.offline.demo.run import find_map
from mcl_localizer.offline.simulator import (
    CeilingSensor,
    Detector,
    Drive,
    Lamps,
    Laser,
    Route,
    SonarRing,
    World,
    box,
    messages,
    office,
)
from mcl_localizer.offline.simulator.odometry import Drift, OdometryError

_COLUMNS = {"pose": slice(0, 3), "covariance": slice(3, 12), "state": 12, "fit": 13, "confidence": 14}
# The output files round their numbers, so the results are taken where the pipeline returns them.
_RECORDER = """
import json, sys
import numpy as np
sys.path[0] = sys.argv[1]
from mcl_localizer.cli.main import main
from mcl_localizer.pipeline.pipeline import Pipeline

def recording(method):
    def record(*arguments):
        results = method(*arguments)
        for each in results:
            estimate = [np.nan] * 12 if each.pose is None else [*each.pose, *each.covariance.ravel()]
            state = ["unlocalized", "ambiguous", "tracking", "lost"].index(each.state.value)
            rows.append([*estimate, state, each.fit, each.confidence])
        return results
    return record

Pipeline.process, Pipeline.flush = recording(Pipeline.process), recording(Pipeline.flush)
for name, words in json.loads(sys.argv[2]).items():
    rows = []
    if main(words):
        sys.exit(f"The replay of {name} was refused.")
    np.save(f"{sys.argv[3]}/{name}.npy", np.array(rows))
"""


class Case(NamedTuple):
    name: str
    records: Iterable[Record]
    grid: Grid | None
    start: np.ndarray | None  # None for a global start.
    settings: tuple[str, ...] = ()


def _with_steps(first: float, last: float, forward: float | None) -> OdometryError:
    """Return wheels that report `forward` metres a second between two times or, with None, unsigned speed."""

    def odometry(wheels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        poses = Drift()(wheels, rng)
        steps, seconds = np.diff(poses, axis=0), np.arange(len(poses) - 1) / Drive.odometry_rate
        during = (first <= seconds) & (seconds < last)
        steps[during, 0] = np.abs(steps[during, 0]) if forward is None else forward / Drive.odometry_rate
        return np.vstack([poses[0], poses[0] + np.cumsum(steps, axis=0)])

    return odometry


def _office_cases(folder: Path) -> Iterator[Case]:
    grid, world = load_map(find_map()), office.world()

    def case(name: str, route: Route, *settings: str, cold: bool = False, grid: Grid | None = grid, **drive) -> Case:
        return Case(name, Drive(world, route, **drive).records(), grid, None if cold else route.start, settings)

    def loop() -> Route:
        return Route(office.START).park(1).visit(office.SOUTH_LOOP[:2]).park(2)

    def kidnapping() -> Route:
        return Route((4.0, 2.2, 0.0)).move(5, forward=0.7).carry((4.0, 11.5, 0.0)).move(8, forward=0.7)

    straight = Route((1.5, 2.2, 0.0)).move(4, forward=0.5).park(3).move(6, forward=0.5).move(3, forward=-0.4).park(1)
    rear = Laser((-0.2, 0, 0.3, 0, 0, np.pi), 180, 3.0, 15.0, frame="rear", topic="/scan")
    stale = grid.cells.copy()
    stale[20:150, 120:260] = np.roll(stale[20:150, 120:260], (9, 14), (0, 1))
    yield case("cold_start", loop(), cold=True)
    yield case("kidnapping", kidnapping())
    yield case("no_recovery", kidnapping(), "recovery_enabled:=false")
    yield case("pushed", straight, odometry_error=_with_steps(7, 11, 0.0))
    yield case("wheelspin", straight, odometry_error=_with_steps(4, 7, 0.4))
    yield case("unsigned_wheels", straight, odometry_error=_with_steps(0, 99, None))
    yield case("stale_map", loop(), grid=Grid(stale, grid.resolution, grid.origin))
    yield case("depth_camera", loop(), cold=True, sensors=[Laser(field_of_view=1.3, beams=200, range_max=5.0)])
    yield case("two_lasers", loop(), sensors=[Laser(beams=180, field_of_view=3.0), rear])
    yield case("no_wheels", loop(), "odom_source:=laser")
    yield case("grid_filter", kidnapping(), "filter_type:=grid", cold=True)

    clicked = Drive(world, loop())
    click = messages.initial_pose(clicked.stamp(6), clicked.truth([clicked.stamp(6)])[0] + (0.6, -0.4, 0.5))
    gap = range(clicked.stamp(12), clicked.stamp(15))
    kept = [record for record in clicked.records() if record.topic != "/scan" or record.time not in gap]
    yield Case("click_and_gap", sorted([*kept, click], key=lambda record: record.time), grid, clicked.route.start)

    few = "spread_particles:=30000"
    ring, tags, lamps = SonarRing(), office.landmarks(), Lamps(world)
    entries = [{"id": name, "x": x, "y": y} for name, (x, y) in zip(tags.ids, tags.places.tolist(), strict=True)]
    (folder / "tags.yaml").write_text(json.dumps({"landmarks": entries}))
    description, image = mosaic.encode(lamps.draw(), "ceiling.png")
    (folder / "ceiling.yaml").write_text(description)
    (folder / "ceiling.png").write_bytes(image)
    listed = f"landmarks_file:={folder / 'tags.yaml'}"
    yield case("sonar", kidnapping(), few, f"sonar_topics:={list(ring.topics)}", sensors=[ring])
    yield case("landmarks", kidnapping(), few, listed, cold=True, grid=None, sensors=[Detector(tags)])
    yield case("laser_and_tags", kidnapping(), listed, sensors=[Laser(), Detector(tags)])
    yield case(
        "ceiling", loop(), few, f"ceiling_file:={folder / 'ceiling.yaml'}", grid=None, sensors=[CeilingSensor(lamps)]
    )


def _corridor_end() -> Case:
    outline = box(0, 0, 24, 2.2)
    route = Route((2.0, 1.1, 0.0)).move(10, forward=1.0).park(2).move(10, forward=1.0)
    drive = Drive(World(outline), route, [Laser(range_max=4.0)], Drift(0.04))
    return Case(
        "corridor_end", drive.records(), map_of(outline, [], bending(0, 1, np.random.default_rng(0))), route.start
    )


def write_cases(folder: Path) -> dict[str, list[str]]:
    """Write each drive as a bag with its map. Return the command line that replays each."""
    folder.mkdir()
    commands = {}
    for name, records, grid, start, settings in (*_office_cases(folder), _corridor_end()):
        words = ["replay", str(write_bag(folder / name, records)), "--seed", "1"]
        if grid is not None:
            for suffix, content in zip(("yaml", "png"), encode_map(grid, f"{name}_map.png"), strict=True):
                (folder / f"{name}_map.{suffix}").write_bytes(content)
            words += ["--map", str(folder / f"{name}_map.yaml")]
        if start is not None:
            words += ["--initial-pose", *map(str, start)]
        commands[name] = words + [word for setting in settings for word in ("-p", setting)]
    return commands


def differences(old: np.ndarray, new: np.ndarray) -> str:
    """Say which outputs differ in any bit, and from which result on. Return "" if none does."""
    if old.shape != new.shape:
        return f"{len(old)} results became {len(new)}"
    unequal = old.view(np.uint64) != new.view(np.uint64)
    names = [name for name, columns in _COLUMNS.items() if unequal[:, columns].any()]
    return f"{', '.join(names)} from result {unequal.any(axis=1).argmax()}" if names else ""


def compare(old: Path, new: Path, scratch: Path) -> bool:
    """Print a row for each drive. Say whether the two source trees gave the same in all."""
    commands, outputs = write_cases(scratch / "drives"), [scratch / "old_poses", scratch / "new_poses"]
    replays = []
    for source, output in zip((old, new), outputs, strict=True):
        output.mkdir()
        with (output / "log").open("w") as log:
            words = [sys.executable, "-c", _RECORDER, source, json.dumps(commands), output]
            replays.append(subprocess.Popen(words, stdout=log, stderr=log))
    for code, output in zip([replay.wait() for replay in replays], outputs, strict=True):
        if code:
            sys.exit((output / "log").read_text()[-3000:])
    changed = 0
    for name in commands:
        before, after = (np.load(output / f"{name}.npy") for output in outputs)
        changed += bool(difference := differences(before, after))
        print(f"  {name:20}{len(after):6} results: {difference or 'identical'}")
    print(f"  {changed} of {len(commands)} drives differ.")
    return not changed
