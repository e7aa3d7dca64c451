"""Time of the filter update, map preparation and search, in ms and in yardsticks (multiples of a fixed workload)."""

from __future__ import annotations

import argparse
import time
from functools import partial

import numpy as np
from rosbags.typesys import Stores, get_typestore

from benchmark.runs import Run, load
from benchmark.yardstick import in_yardsticks, median_ms, yardstick_ms
from mcl_localizer.compiling.warmup import EVERY_MODEL, warm_up
from mcl_localizer.core.posterior.hypotheses import PoseHypotheses
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.messages import cdr, rigid
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.bags.records import CLOUD, SCAN, TRANSFORMS, is_static
from mcl_localizer.offline.simulator import Drive, Lidar, Route, office
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.base import MessageContext
from mcl_localizer.pipeline.adapters.cloud import CloudAdapter
from mcl_localizer.pipeline.estimation import models
from mcl_localizer.pipeline.tf.frames import Frames

_DRIVE_DISTANCE_M = 40  # Chosen: the part of the run that is timed.


def update_ms(run: Run, particles: int, beams: int = 60, **settings: object) -> float:
    """Return the median `update_ms` of a replay with a fixed number of particles."""
    records = list(run.records(run.stretch(0, _DRIVE_DISTANCE_M if particles * beams < 2e6 else _DRIVE_DISTANCE_M / 4)))
    for record in records:
        if record.type == SCAN and beams > (count := len(record.message.ranges)):  # Repeat readings, to have enough.
            record.message.ranges = np.repeat(record.message.ranges, beams // count + 2)
            record.message.angle_increment /= beams // count + 2
    sizes = {"min_particles": particles, "max_particles": particles, "max_beams": beams}
    results, _ = run.replay(records, run.reference[0], random_seed=0, **sizes, **settings)
    return float(np.median([result.update_ms for result in results if result.update_ms is not None]))


def _show(label: str, measure: partial[float], particles: int = 0) -> float:
    milliseconds, ratio = in_yardsticks(measure)
    each = f"{1e6 * milliseconds / particles:7.0f} ns a particle" if particles else ""
    print(f"  {label:48}{milliseconds:9.3f} ms {ratio:8.2f} yardsticks {each}", flush=True)
    return ratio


def updates() -> None:
    run = load("intel_lab")
    for particles in (500, 2000, 20_000, 200_000):
        _show(f"update, {particles} x 60", partial(update_ms, run, particles), particles)
    for beams in (180, 1000):
        _show(f"update, 2000 x {beams}", partial(update_ms, run, 2000, beams))
    _show("update, 2000 x 60, classic", partial(update_ms, run, 2000, laser_model_type="classic"))
    _show("update, 2000 x 60, differential", partial(update_ms, run, 2000, robot_model_type="differential"))
    _show("update, 2000 x 60, resampling every time", partial(update_ms, run, 2000, resample_threshold=1))
    _show("update, 200000 x 60, two threads", partial(update_ms, run, 200_000, threads=2), 200_000)


def beam_model() -> None:
    run = load("intel_lab")
    ours = _show("update, 2000 x 60, beam", partial(update_ms, run, 2000, laser_model_type="beam"))
    try:
        from benchmark.peer import peer_update_ms
    except ImportError:
        print("  To compare with Nav2's beam model, `pip install amcl`. It is GPL, and serves nothing else here.")
        return
    theirs = _show("update, 2000 x 60, beam, PyPI's amcl", partial(peer_update_ms, run, _DRIVE_DISTANCE_M))
    print(f"  beam model: {theirs / ours:.1f} times the speed of PyPI's amcl")


def maps() -> None:
    for name in ("intel_lab", "mit_killian"):
        run = load(name)
        prepare = partial(models.laser_model, run.grid, Parameters())
        _show(f"preparing the map, {name}", partial(median_ms, prepare, 1))
        _show(f"search from one scan, {name}", partial(_search_ms, run, prepare()))


def _search_ms(run: Run, laser: models.LaserModel) -> float:
    times = []
    for message in run.scans[:: len(run.scans) // 7]:
        scan = Scan.from_ranges(message.ranges, message.angle_min, message.angle_increment, 0, message.range_max)
        started = time.perf_counter()
        found = PoseHypotheses.of(np.zeros(3), laser.search(scan, np.random.default_rng(0))).merged()
        laser.agreement(found.poses, found.covariances, scan)
        times.append(time.perf_counter() - started)
    return 1e3 * float(np.median(times))


def clouds() -> None:
    """From a cloud's bytes to a de-skewed scan."""
    store, parameters = get_typestore(Stores.ROS2_HUMBLE), Parameters()
    for driver, rings in (("velodyne", 16), ("ouster", 16), ("livox", 16), ("ouster", 128)):
        lidar = Lidar(rings=rings, driver=driver)
        drive, frames = (
            Drive(office.world(), Route(office.START).move(0.2, 0.5, turn=0.5), [lidar]),
            Frames(parameters, print),
        )
        for record in drive.records():
            if record.type == TRANSFORMS:
                frames.add_transforms(record.message, is_static(record.topic))
            elif record.type == CLOUD:
                data, stamp = bytes(store.serialize_cdr(record.message, CLOUD)), stamp_of(record.message)
        odometry = rigid.flatten(frames.choose_odometry(stamp, True))
        moment = MessageContext(stamp, odometry, frames.mount(lidar.frame, stamp), frames, parameters)
        read = partial(_read_cloud, CloudAdapter(), data, moment)
        _show(f"slicing {rings * lidar.columns:,} points, {driver}", partial(median_ms, read, 100))


def _read_cloud(adapter: CloudAdapter, data: bytes, moment: MessageContext) -> None:
    adapter.read(cdr.cloud(data), moment)


PARTS = {part.__name__: part for part in (updates, beam_model, maps, clouds)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parts = parser.parse_args(argv).parts
    warm_up(*EVERY_MODEL)
    print(f"One yardstick is {yardstick_ms():.3f} ms.")
    for part in parts:
        PARTS[part]()


if __name__ == "__main__":
    main()
