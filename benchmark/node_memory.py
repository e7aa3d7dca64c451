"""The node's memory over an hour's worth of messages, played as fast as it answers."""

import argparse
import tempfile
import time

import psutil

from benchmark.node_rig import TRACKING, Player, laps, print_table, private_network, running

SAMPLE_COUNT = 6  # Chosen: memory readings during the run.


def after_compiling():
    """Start twice with one cache, which is empty the first time."""
    rows = {}
    with private_network(), tempfile.TemporaryDirectory() as cache:
        for name in ("empty cache", "full cache"):
            with running(TRACKING, environment={"NUMBA_CACHE_DIR": cache}) as robot:
                robot.listen("tf")
                robot.change("configure", "activate")
                player = Player(robot, laps(12))
                player.start()
                assert player.tracks(player.play(100)[-10:])
                megabytes = psutil.Process(robot.localizer.process.pid).memory_info().rss / 2**20
                rows[name] = f"{megabytes:.1f} MB, {'compiled' if 'Compiling' in robot.localizer.log else 'loaded'}"
    print_table("The node's memory after 100 scans.", rows)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60.0)
    parser.add_argument("--cold", action="store_true", help="instead, compare a start that compiles with the next")
    arguments = parser.parse_args(argv)
    if arguments.cold:
        after_compiling()
        return
    minutes, rows = arguments.minutes, {}
    with private_network(), running(TRACKING) as robot:
        robot.listen("tf")
        robot.change("configure", "activate")
        player, process = Player(robot, laps(minutes * 60 + 10)), psutil.Process(robot.localizer.process.pid)
        player.start()
        for part in range(1, SAMPLE_COUNT + 1):
            started = time.monotonic()
            tracks = player.tracks(player.play(round(minutes * 600 / SAMPLE_COUNT))[-10:])
            rows[f"after {minutes * part / SAMPLE_COUNT:g} min"] = (
                f"{process.memory_info().rss / 2**20:.1f} MB, {process.num_threads()} threads, "
                f"{'tracking' if tracks else 'NOT tracking'}; played in {time.monotonic() - started:.0f} s"
            )
            robot.heard.clear()
            robot.corrections.clear()
    print_table(__doc__, rows)


if __name__ == "__main__":
    main()
