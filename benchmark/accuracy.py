"""Tracking, cold starts, clicks, kidnappings, crowds and wrong maps on the long real drives."""

from __future__ import annotations

import argparse
import copy
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from benchmark.runs import NAMES, Run, load
from mcl_localizer.core.base.state import State
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.bags.records import SCAN, Record
from mcl_localizer.offline.replay.trajectory import LOST_DISTANCE, Errors
from mcl_localizer.offline.simulator import messages
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

_TRIALS = 20  # Chosen: starts or kidnappings for each run and seed.
_COLD_START_DISTANCE_M = 30.0  # Chosen: the distance driven after a cold start.


def _poses(results: list[Result]) -> Array:
    return np.array([(np.nan,) * 3 if result.pose is None else result.pose for result in results])


def _is_off(results: list[Result], truth: Array) -> Array:
    """Return where the pose is wrong or missing. Scans with no truth count as right."""
    return ~(se2.separation(_poses(results), truth)[0] <= LOST_DISTANCE) & np.isfinite(truth[:, 0])


def _describe(run: Run, results: list[Result], findings: list[Finding]) -> str:
    reference_scans = run.reference_scans()
    metres, radians = se2.separation(_poses(results)[reference_scans], run.reference[reference_scans])
    errors = Errors(reference_scans, np.nan_to_num(metres, nan=np.inf), np.degrees(radians))
    return (
        f"median {100 * errors.median_metres:.1f} cm and {errors.median_degrees:.2f} deg, "
        f"95th percentile {100 * errors.p95_metres:.1f} cm, off {errors.lost_share:.1%}, "
        f"{sum(finding.code == 'jump' for finding in findings)} jumps, "
        f"{_tracking_shares(_count_poses(results, run.reference))}"
    )


def _count_poses(results: list[Result], reference: Array) -> Counter[str]:
    tracking = np.array([result.state is State.TRACKING for result in results]) & np.isfinite(reference[:, 0])
    wrong = tracking & _is_off(results, reference)
    return Counter(poses=np.isfinite(reference[:, 0]).sum(), tracking=tracking.sum(), wrong=wrong.sum())


def _tracking_shares(tally: Counter[str]) -> str:
    tracking, wrong = tally["tracking"] / tally["poses"], tally["wrong"] / tally["poses"]
    return f"tracking for {tracking:.1%}, and while wrong for {wrong:.1%}"


@cache
def _replay_whole_drive(name: str, seed: int) -> tuple[list[Result], list[Finding]]:
    run = load(name)
    return run.replay(run.records(np.arange(len(run.scans))), run.reference[0], random_seed=seed)


def tracking(run: Run, seed: int) -> str:
    return _describe(run, *_replay_whole_drive(run.name, seed))


def crowd(run: Run, seed: int) -> str:
    """Cut 40 % of each scan's beams to between 0.5 and 1.5 m: at random for even seeds, in four blocks for odd ones."""
    rng = np.random.default_rng(seed)

    def occlude(records: Iterable[Record]) -> Iterator[Record]:
        for record in records:
            if record.type == SCAN:
                scan, count = copy.copy(record.message), len(record.message.ranges)
                cut, short = rng.random(count) < 0.4, rng.uniform(0.5, 1.5, count)
                if seed % 2:
                    place = 4 * (np.arange(count) / count + rng.random())
                    cut, short = place % 1 < 0.4, short[place.astype(int)]
                scan.ranges = np.where(cut, np.minimum(scan.ranges, short), scan.ranges)
                record = record._replace(message=scan)
            yield record

    records = occlude(run.records(np.arange(len(run.scans))))
    return _describe(run, *run.replay(records, run.reference[0], random_seed=seed))


def _start_scans(run: Run, rng: np.random.Generator) -> Array:
    """Return scans with a reference pose, evenly spaced along the drive."""
    reference_scans = run.reference_scans()
    metres = (np.arange(_TRIALS) + rng.random()) / _TRIALS * (run.driven[-1] - 2 * _COLD_START_DISTANCE_M)
    return reference_scans[np.searchsorted(run.driven[reference_scans], metres)]


def _metres_to_converge(run: Run, stretch: Array, off: Array) -> float:
    """Return how far the robot drove before the pose error stayed within the limit."""
    if not off.any():
        return 0.0
    last = np.flatnonzero(off)[-1]
    return float(run.driven[stretch[min(last + 1, len(stretch) - 1)]] - run.driven[stretch[0]]) or 1e-3


def cold_starts(run: Run, seed: int) -> str:
    distances, tally = [], Counter[str]()
    for first in _start_scans(run, np.random.default_rng(seed)):
        stretch = run.stretch(first, _COLD_START_DISTANCE_M)
        results, _ = run.replay(run.records(stretch), None, random_seed=seed)
        not_tracking = np.array([result.state is not State.TRACKING for result in results])
        off = _is_off(results, run.reference[stretch])
        distances.append([_metres_to_converge(run, stretch, wrong) for wrong in (off, off | not_tracking)])
        tally += _count_poses(results, run.reference[stretch])
    right, sure = np.array(distances).T
    return (
        f"of {_TRIALS}, {(right == 0).sum()} right from the first scan on, {(right <= 20).sum()} within 20 m, "
        f"{(sure <= 20).sum()} also tracking by then; {_tracking_shares(tally)}"
    )


def clicks(run: Run, seed: int) -> str:
    """Start from a click that is 1 m off and points anywhere, with RViz's covariance."""
    rng, distances, tally = np.random.default_rng(seed), [], Counter[str]()
    for first in _start_scans(run, rng):
        stretch, (bearing, yaw) = run.stretch(first, _COLD_START_DISTANCE_M / 3), rng.uniform(-np.pi, np.pi, 2)
        x, y = run.reference[first, :2] + (np.cos(bearing), np.sin(bearing))
        click = messages.initial_pose(0, (x, y, yaw))
        results, _ = run.replay([click, *run.records(stretch)], None, random_seed=seed)
        distances.append(_metres_to_converge(run, stretch, _is_off(results, run.reference[stretch])))
        tally += _count_poses(results, run.reference[stretch])
    return f"of {_TRIALS}, {distances.count(0)} right from the first scan on; {_tracking_shares(tally)}"


def kidnappings(run: Run, seed: int) -> str:
    """Track for 3 m, then go on from at least 5 m away.

    Reference poses are over a metre apart, so the moment of recovery is judged against the undisturbed replay.
    """
    rng, reference_scans = np.random.default_rng(seed), run.reference_scans()
    undisturbed = _poses(_replay_whole_drive(run.name, 0)[0])
    distances, tally = [], Counter[str]()
    for second in _start_scans(run, rng):
        away = se2.separation(run.reference[reference_scans], run.reference[second])[0] > 8
        before = run.stretch(rng.choice(reference_scans[:-5][away[:-5]]), 3)
        after = run.stretch(second, _COLD_START_DISTANCE_M / 2)
        results = run.replay(run.records(before, after), run.reference[before[0]], random_seed=seed)[0][len(before) :]
        distances.append(_metres_to_converge(run, after, _is_off(results, undisturbed[after])))
        tally += _count_poses(results, run.reference[after])
    within = [sum(distance <= limit for distance in distances) for limit in (1, 10)]
    return f"of {_TRIALS}, {within[0]} over within 1 m and {within[1]} within 10 m; {_tracking_shares(tally)}"


def wrong_map(run: Run, seed: int) -> str:
    """Start cold on another office building's map, with a 5 m laser, which makes places look more alike."""
    other = load("freiburg_079" if run.name == "intel_lab" else "intel_lab")
    shares = []
    for first in _start_scans(run, np.random.default_rng(seed))[::4]:
        records = run.records(run.stretch(first, _COLD_START_DISTANCE_M))
        results, _ = other.replay(records, None, random_seed=seed, laser_max_range=5.0)
        shares.append(np.mean([result.state is State.TRACKING for result in results]))
    return (
        f"of {len(shares)}, {np.count_nonzero(shares)} ever tracking; tracking for {np.mean(shares):.1%} of the scans"
    )


TRIALS = {trial.__name__: trial for trial in (tracking, cold_starts, clicks, kidnappings, crowd, wrong_map)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", default=NAMES)
    parser.add_argument("--trials", nargs="+", default=list(TRIALS), choices=TRIALS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args(argv)
    for name in options.runs:
        for trial in options.trials:
            for seed in options.seeds:
                print(f"{name}, {trial}, seed {seed}: {TRIALS[trial](load(name), seed)}", flush=True)


if __name__ == "__main__":
    main()
