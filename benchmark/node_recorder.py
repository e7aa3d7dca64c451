"""Two live nodes at once, on one 10 Hz drive: one without the recorder, and one that records and is asked to save."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from std_srvs.srv import Trigger

from benchmark.node_rig import TRACKING, laps, play, print_table, private_network, running
from mcl_localizer.messages.conversions import stamp_of

REQUEST_PERIOD_S = 35.0  # Chosen: by then, the buffer of 30 s is full.


def measure(robot, seconds):
    robot.listen("bond")
    client = robot.client(Trigger, "save_recording")
    robot.node.create_timer(REQUEST_PERIOD_S, lambda: client.call_async(Trigger.Request()))
    robot.heard["bond"].clear()
    run = play(robot, laps(seconds), seconds)
    run.megabytes = psutil.Process(robot.localizer.process.pid).memory_info().rss / 1e6
    run.heartbeat_gap_ms = np.diff([stamp_of(status) for status in robot.heard["bond"]]).max() / 1e6
    run.sizes = [f"{path.stat().st_size / 1e6:.1f} MB" for path in Path(robot.localizer.home).rglob("*.mcap")]
    return run


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=90.0)
    seconds = parser.parse_args(argv).seconds
    with private_network(), running({**TRACKING, "recording_seconds": 0.0}) as plain, running(TRACKING) as recording:
        for robot in (plain, recording):
            robot.change("configure", "activate")
        with ThreadPoolExecutor(2) as pool:
            off, on = pool.map(measure, (plain, recording), (seconds, seconds))
    print_table(
        __doc__,
        {
            "files written": ", ".join(on.sizes),
            "CPU": f"{off.cpu:.2%} and {on.cpu:.2%} of a core: {on.cpu / off.cpu - 1:+.1%}",
            "memory": f"{off.megabytes:.1f} and {on.megabytes:.1f} MB: {on.megabytes - off.megabytes:+.1f} MB",
            "scans answered": f"{len(off.latencies)} and {len(on.latencies)} of {on.scans}",
            "longest from scan to transform": f"{max(off.latencies) * 1e3:.0f} and {max(on.latencies) * 1e3:.0f} ms",
            "longest between heartbeats": f"{off.heartbeat_gap_ms:.0f} and {on.heartbeat_gap_ms:.0f} ms",
        },
    )


if __name__ == "__main__":
    main()
