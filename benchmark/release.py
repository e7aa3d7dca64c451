"""This tree beside a released revision: starts, the live node and a replay. Each row is a median, and their ratio.

`poses` is no timing: it fails if any output of the two differs.

To add a row, write a function that takes a `Tree` and returns its figures by name, and list it in MEASURES.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import rclpy

from benchmark import poses, rough
from benchmark.node_rig import TRACKING, laps, play, private_network, running
from benchmark.process import replay_arguments, time_command
from benchmark.runs import load
from mcl_localizer.files.maps import encode_map

ROOT = Path(__file__).parents[1]
RELEASE = "324f102"
DRIVE_SECONDS = 20
_AS_INSTALLED = {"PYTHONDONTWRITEBYTECODE": ""}  # An installed package has its bytecode.


class Tree:
    """One version's source, with a kernel cache of its own."""

    def __init__(self, source: Path, scratch: Path) -> None:
        self.source, self.scratch = source, scratch
        scratch.mkdir()

    def command(self, cold: bool = False) -> tuple[tuple[str, ...], dict[str, str]]:
        """Return how to run it, whatever the current folder holds, and the environment to run it in."""
        cache = tempfile.mkdtemp(dir=self.scratch) if cold else self.scratch / "cache"
        code = f"import sys; sys.path[0] = {str(self.source)!r}; from mcl_localizer.cli.main import main; exit(main())"
        return (sys.executable, "-c", code), {"NUMBA_CACHE_DIR": str(cache), **_AS_INSTALLED}

    def replay(self, *more: object, cold: bool = False) -> tuple[float, float]:
        """Return the seconds and peak megabytes of a replay of intel_lab."""
        command, environment = self.command(cold)
        return time_command(*command, *replay_arguments("intel_lab", self.scratch), *more, **environment)

    @contextmanager
    def node(self, parameters: dict[str, object], cold: bool = False):
        """Start the node, and yield the Robot that talks to it."""
        command, environment = self.command(cold)
        with running({**TRACKING, **parameters}, command=(*command, "node"), environment=environment) as robot:
            yield robot


def first_replay(tree: Tree) -> dict[str, float]:
    return {"first replay of 30 s, empty cache (s)": tree.replay("--end", 30, cold=True)[0]}


def first_node(tree: Tree) -> dict[str, float]:
    started = time.monotonic()
    with tree.node({}, cold=True) as robot:
        robot.change("configure", "activate")
        return {"node to active, empty cache (s)": time.monotonic() - started}


def restart(tree: Tree) -> dict[str, float]:
    rows = []
    for _ in range(5):
        started = time.monotonic()
        with tree.node({}) as robot:
            robot.state()
            answered = time.monotonic()
            robot.change("configure", "activate")
            rows.append((answered - started, time.monotonic() - started))
    return dict(
        zip(
            ("node to get_state, full cache (s)", "node to active, full cache (s)"),
            np.median(rows, axis=0),
            strict=True,
        )
    )


def driving(tree: Tree) -> dict[str, float]:
    with tree.node({}) as robot:
        robot.change("configure", "activate")
        played = play(robot, laps(DRIVE_SECONDS), DRIVE_SECONDS)
        if len(played.latencies) < 0.95 * played.scans:
            sys.exit(f"{tree.source} answered {len(played.latencies)} of {played.scans} scans.")
        megabytes = psutil.Process(robot.localizer.process.pid).memory_info().rss / 2**20
    return {"node's memory (MB)": megabytes, "node's CPU while driving (%)": 100 * played.cpu}


def replay(tree: Tree) -> dict[str, float]:
    return dict(zip(("replay of intel_lab (s)", "replay's peak memory (MB)"), tree.replay(), strict=True))


def old_map(tree: Tree) -> dict[str, float]:
    """A map that is out of date must not keep a core searching."""
    path = tree.scratch / "refurnished.yaml"
    if not path.exists():
        grid = rough.refurnished(load("intel_lab"), np.random.default_rng(0)).grid
        for file, content in zip((path, path.with_suffix(".png")), encode_map(grid, "refurnished.png"), strict=True):
            file.write_bytes(content)
    return {"replay on a refurnished map / the true one": tree.replay("--map", path)[0] / tree.replay()[0]}


MEASURES = {measure.__name__: measure for measure in (first_replay, first_node, restart, driving, replay, old_map)}


def unpack(revision: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "-C", ROOT, "archive", revision], stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"git cannot give revision {revision}. This needs a full clone.")
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def print_ratios(trees: list[Tree], measures: list[str], revision: str, rounds: int) -> None:
    manager = rclpy.create_node("manager")  # Keeps this process on the network, as Nav2's is at a respawn.
    for tree in trees:  # Fills its cache, and has Python compile its modules.
        with tree.node({}) as robot:
            robot.change("configure")
        tree.replay("--end", 30)
    print(f"  {f'On {len(os.sched_getaffinity(0))} cores':44}{revision:>10}{'now':>10}{'ratio':>8}")
    for measure in measures:
        figures = defaultdict(list)
        for tree in trees * rounds:  # In turns, since a machine's speed wanders.
            for row, value in MEASURES[measure](tree).items():
                figures[row].append(value)
        for row, values in figures.items():
            old, new = np.median(values[0::2]), np.median(values[1::2])
            print(f"  {row:44}{old:10.2f}{new:10.2f}{new / old:8.2f}", flush=True)
    manager.destroy_node()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE, help=f"(default: {RELEASE})")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=[*MEASURES, "poses"], default=list(MEASURES))
    arguments = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as name:
        released = unpack(arguments.revision, Path(name, "source"))
        same = "poses" not in arguments.only or poses.compare(released, ROOT, Path(name))
        if measures := [measure for measure in arguments.only if measure != "poses"]:
            trees = [Tree(source, Path(name, str(number))) for number, source in enumerate((released, ROOT))]
            with private_network():
                print_ratios(trees, measures, arguments.revision, arguments.rounds)
    if not same:
        sys.exit(1)


if __name__ == "__main__":
    main()
