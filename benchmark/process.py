"""Whole processes: start-up, replay against merely reading the bag, and memory."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer

from benchmark.runs import folder
from mcl_localizer.offline.replay.trajectory import read_tum

COMMAND = (sys.executable, "-m", "mcl_localizer")
# A child's peak memory counts from its parent's, so a small process stands between.
_PEAK_MEMORY_SCRIPT = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""
_DECODE_SCRIPT = """
import pathlib, sys, time
from rosbags.highlevel import AnyReader
started = time.perf_counter()
with AnyReader([pathlib.Path(sys.argv[1])]) as reader:
    wanted = [connection for connection in reader.connections if connection.topic in ("/scan", "/odom")]
    for connection, _, data in reader.messages(wanted):
        reader.deserialize(data, connection.msgtype)
print(time.perf_counter() - started)
"""


def time_command(*command: object, **environment: str) -> tuple[float, float]:
    """Return seconds and peak megabytes."""
    started = time.perf_counter()
    measured = [sys.executable, "-S", "-c", _PEAK_MEMORY_SCRIPT, *map(str, command)]
    megabytes = subprocess.run(measured, env=os.environ | environment, check=True, capture_output=True).stdout
    return time.perf_counter() - started, float(megabytes)


def replay_arguments(name: str, scratch: Path, bag: Path | None = None) -> tuple[object, ...]:
    run = folder(name)
    start = read_tum(run / "reference.tum")[0, 1:]
    options = ("--map", run / "map.yaml", "--initial-pose", *start, "--output", scratch / "poses.tum")
    return "replay", bag or run / "bag", *options


def _replay(
    name: str, scratch: Path, *more: object, bag: Path | None = None, **environment: str
) -> tuple[float, float]:
    return time_command(*COMMAND, *replay_arguments(name, scratch, bag), *more, **environment)


def _decoding_seconds(bag: Path) -> tuple[float, float]:
    """Return the time of a process that only reads and decodes the bag: in all, and without starting and importing."""
    started = time.perf_counter()
    inside = subprocess.run([sys.executable, "-c", _DECODE_SCRIPT, bag], check=True, capture_output=True).stdout
    return time.perf_counter() - started, float(inside)


def _repeat(bag: Path, target: Path, times: int) -> None:
    """Write a bag that plays another again and again, with time running on."""
    with AnyReader([bag]) as reader, Writer(target, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        store = reader.typestore
        outputs = {c.id: writer.add_connection(c.topic, c.msgtype, typestore=store) for c in reader.connections}
        for lap in range(times):
            shift = lap * (reader.duration // 10**9 + 1)
            for connection, stamp, data in reader.messages():
                message = reader.deserialize(data, connection.msgtype)
                for stamped in getattr(message, "transforms", [message]):
                    stamped.header.stamp.sec += shift
                writer.write(
                    outputs[connection.id], stamp + shift * 10**9, store.serialize_cdr(message, connection.msgtype)
                )


def main(argv: list[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    bag = folder("intel_lab") / "bag"
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        print(f"  --help: {time_command(*COMMAND, '--help')[0]:.2f} s")
        cold, warm = (_replay("intel_lab", scratch, "--end", 1, NUMBA_CACHE_DIR=f"{name}/cache")[0] for _ in range(2))
        print(f"  replay of one second: {cold:.1f} s with a cold compile cache, {warm:.1f} s with a warm one")
        _replay("intel_lab", scratch, "--end", 60)
        rounds = np.array([(*_replay("intel_lab", scratch), *_decoding_seconds(bag)) for _ in range(5)])
        seconds, megabytes, whole, inside = np.median(rounds, axis=0)
        print(f"  intel_lab: {seconds:.1f} s and {megabytes:.0f} MB")
        print(f"    {seconds / whole:.1f} times a process that only decodes its scans and odometry ({whole:.2f} s)")
        print(f"    {seconds / inside:.1f} times that without its start and imports ({inside:.2f} s)")
        print("  mit_killian: {:.1f} s and {:.0f} MB".format(*_replay("mit_killian", scratch)), flush=True)
        _repeat(bag, scratch / "long", 10)
        longer, larger = _replay("intel_lab", scratch, bag=scratch / "long")
        growth = f"{longer / seconds:.1f} times the time, {larger / megabytes:.2f} times the memory"
        print(f"  intel_lab ten times over: {growth}")


if __name__ == "__main__":
    main()
