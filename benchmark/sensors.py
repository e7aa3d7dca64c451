"""Accuracy, time and memory without a laser: the demo over many seeds, real landmarks, and sonar cut from real scans.

  python -m benchmark.sensors [--trials demo landmarks sonar] [--sensors sonar ceiling] [--seeds 20] [--filter grid]

Peak memory is the process's so far, so run one trial and sensor at a time to compare it.
"""

from __future__ import annotations

import argparse
import math
import resource
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmark import runs
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import stamp_of, transform_of
from mcl_localizer.offline.bags.bag import Bag
from mcl_localizer.offline.bags.records import RANGE, SCAN, Record
from mcl_localizer.offline.demo.run import demo_drive, run_demo
from mcl_localizer.offline.plan.plan import Plan
from mcl_localizer.offline.replay.finding_log import FindingLog
from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.offline.simulator import Detector, Drive, messages, office
from mcl_localizer.offline.simulator.sonar import range_message
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.base.results import Result

MAX_ERROR_M = 0.5  # Chosen: a pose that is further from the reference counts as wrong.
SENSORS = ("laser", "sonar", "landmarks", "ceiling", "reflectors", "bearings")
_SONAR_COUNT = 8  # Chosen: sonar cones that are cut from each scan.


class _Recorded:
    """A drive whose messages are made beforehand, so that the simulator is not timed."""

    def __init__(self, drive: Drive) -> None:
        self._drive, self._records = drive, list(drive.records())

    def records(self) -> list[Record]:
        return self._records

    def __getattr__(self, name: str) -> Any:
        return getattr(self._drive, name)


def cost(seconds: float, observations: int) -> str:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{1e3 * seconds / observations:.2f} ms an observation, peak {peak:.0f} MB"


def demo(sensor: str, seeds: Sequence[int], settings: dict[str, Any]) -> str:
    """From a global start and through a kidnapping. `reflectors` and `bearings` vary the landmarks' demo."""
    medians, found, tracking, wrong, seconds, count = [], [], 0, 0, 0.0, 0
    for seed in seeds:
        drive = demo_drive(seed, "landmarks" if sensor in ("reflectors", "bearings") else sensor)
        if sensor == "reflectors":
            drive = replace(drive, sensors=[Detector(office.landmarks(tagged=False), field_of_view=math.tau)])
        parameters, _ = read_settings({**settings, "random_seed": seed, "landmark_bearing_only": sensor == "bearings"})
        recorded: Any = _Recorded(drive)
        started = time.process_time()
        run = run_demo(recorded, parameters, FindingLog())
        seconds, count = seconds + time.process_time() - started, count + len(run.poses)
        errors, is_tracking = se2.separation(run.poses, run.truth)[0], run.states == "tracking"
        medians.append(np.median(errors[run.seconds > 0.75 * drive.route.duration]))
        found.append(np.hypot(*np.diff(run.truth[: np.append(is_tracking, True).argmax() + 1, :2], axis=0).T).sum())
        tracking, wrong = tracking + is_tracking.sum(), wrong + (is_tracking & (errors > MAX_ERROR_M)).sum()
    return (
        f"demo, {sensor}: last quarter in 0.3 m for {np.count_nonzero(np.less(medians, 0.3))} of {len(seeds)} seeds "
        f"(median {np.median(medians):.3f} m, worst {max(medians):.3f}); tracking after {np.median(found):.1f} m; "
        f"tracking for {tracking / count:.1%}, and while wrong for {wrong / count:.1%}; {cost(seconds, count)}"
    )


def with_odometry_error(records: Iterable[Record], error_level: float, rng: np.random.Generator) -> Iterator[Record]:
    """Add to the odometry on /tf a scale error of `error_level`, a heading drift of as many rad/m, and slip."""
    last = pose = np.zeros(3)
    for record in records:
        link = record.message.transforms[0]
        if error_level and link.header.frame_id == "odom":
            now = rigid.flatten(transform_of(link.transform.translation, link.transform.rotation))
            (forward, left, turn), last = se2.between(last, now), now
            slip = error_level * math.sqrt(abs(forward) + abs(turn)) * rng.normal(size=2)
            step = (
                forward * (1 + error_level) + slip[0] / 2,
                left,
                turn * (1 - error_level) + error_level * forward + slip[1],
            )
            x, y, yaw = pose = se2.compose(pose, step)
            moved = messages.transform(stamp_of(link), "odom", link.child_frame_id, (x, y, 0, 0, 0, yaw))
            record = messages.tf(record.time, [moved, *record.message.transforms[1:]])
        yield record


def _results(replay: Replay, records: Sequence[Record]) -> tuple[list[Result], str]:
    started = time.process_time()
    results = [event for event in replay.run(records) if isinstance(event, Result) and event.pose is not None]
    return results, cost(time.process_time() - started, len(results))


def landmarks(seed: int, settings: dict[str, Any], error_level: float = 0.0) -> tuple[Array, Array, str]:
    """Return how far each withheld sighting lands from its post, whether the state was tracking, and the cost."""
    folder = runs.folder("intel_lab").parents[1] / "landmarks"
    with Bag(folder / "bag") as bag:
        given = {**settings, "random_seed": seed, "landmarks_file": str(folder / "landmarks.yaml")}
        plan = Plan(bag, given, needs_map=True)
        records = list(with_odometry_error(plan.records(), error_level, np.random.default_rng(seed)))
    results, cost_text = _results(Replay(plan.parameters), records)
    withheld = np.loadtxt(folder / "withheld.csv", delimiter=",", skiprows=1)
    at = [results[i] for i in np.searchsorted([result.stamp / 1e9 for result in results], withheld[:, 0] - 0.002)]
    seen = se2.compose(np.array([result.pose for result in at]), withheld[:, [1, 2, 2]])
    return np.hypot(*(seen[:, :2] - withheld[:, 3:]).T), np.array([r.state == "tracking" for r in at]), cost_text


def cones(records: Iterable[Record], rng: np.random.Generator, max_range: float = 5.0) -> Iterator[Record]:
    """Replace each scan by eight ranges: the nearest return in each eighth of it, with noise, misses and crosstalk."""
    mounted = False
    for record in records:
        if record.type != SCAN:
            yield record
            continue
        scan, stamp = record.message, stamp_of(record.message)
        width = scan.angle_increment * len(scan.ranges) / _SONAR_COUNT
        if not mounted:
            first, mounted = scan.angle_min + (width - scan.angle_increment) / 2, True
            mounts = [(f"sonar_{n}", (0, 0, 0, 0, 0, first + n * width)) for n in range(_SONAR_COUNT)]
            yield messages.tf(
                stamp, [messages.transform(stamp, scan.header.frame_id, *m) for m in mounts], "/tf_static"
            )
        for n, part in enumerate(np.array_split(scan.ranges, _SONAR_COUNT)):
            reading, draw = part.min() + rng.normal(0, 0.05), rng.random()
            reading = (
                rng.uniform(0.1, max_range) if draw < 0.03 else max_range if draw < 0.08 else min(reading, max_range)
            )
            yield Record(stamp, f"/sonar_{n}", RANGE, range_message(stamp, f"sonar_{n}", width, reading, max_range))


def sonar(
    name: str, seed: int, settings: dict[str, Any], metres: float = math.inf, cold: bool = False
) -> tuple[Array, Array, str]:
    """Return the error at each reference pose, whether the state was tracking, and the cost."""
    run = runs.load(name)
    stretch = run.stretch(run.reference_scans()[0], metres)
    topics = [f"/sonar_{n}" for n in range(_SONAR_COUNT)]
    parameters, _ = read_settings({**settings, "random_seed": seed, "sonar_topics": topics})
    replay = Replay(parameters, run.grid, None if cold else run.reference[stretch[0]])
    results, cost_text = _results(replay, list(cones(run.records(stretch), np.random.default_rng(seed))))
    by_stamp = {result.stamp: result for result in results}
    reference_scans = np.intersect1d(run.reference_scans(), stretch)
    at = [by_stamp[stamp_of(run.scans[scan_index])] for scan_index in reference_scans]
    errors = se2.separation(np.array([result.pose for result in at]), run.reference[reference_scans])[0]
    return errors, np.array([result.state == "tracking" for result in at]), cost_text


def describe(errors: Array, tracking: Array, cost_text: str) -> str:
    return (
        f"median {np.median(errors):.3f} m, 90th percentile {np.percentile(errors, 90):.3f} m, "
        f"over {MAX_ERROR_M} m for {np.mean(errors > MAX_ERROR_M):.1%}; "
        f"tracking for {tracking.mean():.1%}, and while over for "
        f"{np.mean(tracking & (errors > MAX_ERROR_M)):.1%}; {cost_text}"
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    trials = ("demo", "landmarks", "sonar")
    parser.add_argument("--trials", nargs="+", choices=trials, default=trials)
    parser.add_argument("--sensors", nargs="+", choices=SENSORS, default=SENSORS, help="of the demo")
    parser.add_argument("--seeds", type=int, default=20, help="of the demo")
    parser.add_argument("--filter", choices=("particle", "grid"), default="particle")
    parser.add_argument("--runs", nargs="+", choices=runs.NAMES, default=["intel_lab"], help="to cut sonar from")
    arguments = parser.parse_args(argv)
    settings = {"filter_type": arguments.filter}
    for sensor in arguments.sensors if "demo" in arguments.trials else ():
        print(demo(sensor, range(arguments.seeds), settings), flush=True)
    for error_level in (0.0, 0.15, 0.3) if "landmarks" in arguments.trials else ():
        print(
            f"real landmarks, odometry spoilt by {error_level}: {describe(*landmarks(0, settings, error_level))}",
            flush=True,
        )
    for name in arguments.runs if "sonar" in arguments.trials else ():
        print(f"{name}, sonar, known start: {describe(*sonar(name, 0, settings))}", flush=True)
        print(f"{name}, sonar, global start: {describe(*sonar(name, 0, settings, cold=True))}", flush=True)


if __name__ == "__main__":
    main()
