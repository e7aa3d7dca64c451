"""The grid filter on the long real drives, always from a global start: accuracy, recovery, time and memory."""

from __future__ import annotations

import argparse
import subprocess
import sys
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmark import accuracy
from benchmark.runs import Run, folder, load
from mcl_localizer.compiling.warmup import warm_up
from mcl_localizer.core.base.state import State
from mcl_localizer.core.filters.markov.filter import GridFilter
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.bags.records import Record
from mcl_localizer.offline.replay.trajectory import Errors
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.estimation import models

_GRID_PARAMETERS = Parameters(filter_type="grid")


class _GridFilterRun(Run):
    def replay(
        self, records: Iterable[Record], start: Array | None, **settings: Any
    ) -> tuple[list[Result], list[Finding]]:
        return super().replay(records, start, filter_type="grid", **settings)


def _errors(run: Run, poses: Array) -> Errors:
    """Compare the poses at the run's reference scans with the reference."""
    metres, radians = se2.separation(poses, run.reference[run.reference_scans()])
    return Errors(run.reference_scans(), np.nan_to_num(metres, nan=np.inf), np.degrees(radians))


def _unrefined(run: Run, results: list[Result]) -> Array:
    """Return the filter's own estimate at each reference scan, from raw odometry and with no refinement."""
    belief = GridFilter(_GRID_PARAMETERS)
    motion = models.motion_model(_GRID_PARAMETERS)
    sensor = models.laser_model(run.grid, _GRID_PARAMETERS)
    poses, last, pose = np.empty((len(results), 3)), run.odometry[0], None
    for number, (result, odometry) in enumerate(zip(results, run.odometry, strict=True)):
        step = se2.between(last, odometry)
        due = (
            np.hypot(step[0], step[1]) >= _GRID_PARAMETERS.update_min_d or abs(step[2]) >= _GRID_PARAMETERS.update_min_a
        )
        if result.observation is not None and (pose is None or due):
            if pose is None:
                belief.spread(run.grid)
            pose, last = belief.update(motion, step, sensor, result.observation).pose, odometry
        poses[number] = np.nan if pose is None else se2.compose(pose, se2.between(last, odometry))
    return poses[run.reference_scans()]


def whole_drive(run: Run, seed: int) -> str:
    results, findings = run.replay(run.records(np.arange(len(run.scans))), None, random_seed=seed)
    at_reference = [results[scan_index] for scan_index in run.reference_scans()]
    errors = _errors(run, np.array([(np.nan,) * 3 if result.pose is None else result.pose for result in at_reference]))
    return (
        f"{errors}, tracking for {np.mean([result.state is State.TRACKING for result in at_reference]):.1%}, "
        f"{sum(finding.code == 'jump' for finding in findings)} jumps; "
        f"the cells alone: {_errors(run, _unrefined(run, results))}"
    )


def cost(run: Run, seed: int) -> str:
    """Time the replay command in a process of its own, with the kernels already compiled."""
    warm_up(_GRID_PARAMETERS)
    path = folder(run.name)
    command = ["replay", str(path / "bag"), "--map", str(path / "map.yaml"), "-p", "filter_type:=grid"]
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-c", _PEAK_MEMORY_SCRIPT, *command],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as child:
        output = child.communicate()[0]
    seconds = time.perf_counter() - started
    if child.returncode:
        sys.exit(f"mcl_localizer {' '.join(command)} failed; run it to see why.")
    recorded = (stamp_of(run.scans[-1]) - stamp_of(run.scans[0])) / 1e9
    results = run.replay(run.records(np.arange(len(run.scans))), None)[0]
    updates = [result.update_ms for result in results if result.update_ms is not None]
    return (
        f"{recorded / seconds:.0f} times real time, at most {int(output.split()[-2]) / 1024:.0f} MB; "
        f"an update takes a median of {np.median(updates):.1f} ms, and at worst {max(updates):.0f} ms"
    )


# The kernel's own count of a child's peak starts from its parent's, so the child reads its own.
_PEAK_MEMORY_SCRIPT = """
import atexit, runpy
atexit.register(lambda: print(*(line for line in open("/proc/self/status") if line.startswith("VmHWM"))))
runpy.run_module("mcl_localizer", run_name="__main__")
"""
TRIALS = {
    trial.__name__: trial for trial in (whole_drive, accuracy.cold_starts, accuracy.kidnappings, accuracy.crowd, cost)
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", default=["intel_lab"])
    parser.add_argument("--trials", nargs="+", default=list(TRIALS), choices=TRIALS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="these choose the places and the crowds")
    options = parser.parse_args(argv)
    for name in options.runs:
        for trial in options.trials:
            for seed in options.seeds:
                print(
                    f"{name}, {trial}, seed {seed}: {TRIALS[trial](_GridFilterRun(**vars(load(name))), seed)}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
