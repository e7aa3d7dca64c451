"""The benchmark's runs, built from CARMEN logs."""

import bz2
import gzip
import math

import numpy as np

from benchmark import data
from mcl_localizer.cli.main import main
from mcl_localizer.core.numerics.se2 import compose
from mcl_localizer.offline.replay.trajectory import compare, read_tum
from mcl_localizer.offline.simulator import Drift, office
from support.trial import short_route

MOUNT = (-0.04, 0.0, 0.0)


def write_logs(folder):
    """A raw log with drifting odometry and a clock that steps back once, and a corrected one of every third scan."""
    route, world, times = short_route(), office.world(), np.arange(0, 10, 0.1)
    lasers = compose(route.poses(times), MOUNT)
    wheels = Drift(0.05)(route.wheel_poses(times), np.random.default_rng(0))
    ranges = [world.cast(pose[:2], pose[2] + np.radians(np.arange(-90, 90))).round(2) for pose in lasers]
    times[40] -= 0.3

    def lines(*columns):
        rows = (" ".join(map(str, np.hstack(row))) for row in zip(ranges, *columns, times, strict=True))
        return [f"FLASER 180 {row} host 0\nODOM 0 0 0 0 0 0 0 host 0\n" for row in rows]

    source = data.SOURCES["intel_lab"]
    (folder / source.raw).write_bytes(bz2.compress("".join(lines(compose(wheels, MOUNT), wheels)).encode()))
    (folder / source.corrected).write_bytes(gzip.compress("".join(lines(lasers, lasers)[::3]).encode()))
    return route


def test_a_built_run_replays_to_its_reference(tmp_path, capsys):
    route, run = write_logs(tmp_path), tmp_path / "runs" / "intel_lab"
    assert data.main([str(tmp_path), str(tmp_path)]) == 2 and "lacks fr079.clf.bz2" in capsys.readouterr().err
    reference = read_tum(run / "reference.tum")
    assert math.dist(reference[0, 1:], route.poses(np.array([0.3]))[0]) < 1e-3
    words = [
        run / "bag",
        "--map",
        run / "map.yaml",
        "--initial-pose",
        *reference[0, 1:],
        "--output",
        tmp_path / "p.tum",
    ]
    assert main(["replay", *map(str, words)]) == 0
    poses = read_tum(tmp_path / "p.tum")
    assert np.diff(poses[:, 0]).min() > 0.019 and compare(poses, reference).metres.max() < 0.06


def test_a_cut_off_download_is_named(tmp_path, capsys):
    write_logs(tmp_path)
    (raw := tmp_path / "intel.clf.bz2").write_bytes(raw.read_bytes()[:500])
    assert data.main([str(tmp_path), str(tmp_path), "--runs", "intel_lab"]) == 2
    assert "intel.clf.bz2 is no whole CARMEN log" in capsys.readouterr().err and not (tmp_path / "runs").exists()
