"""The node's memory over an hour's worth of messages, played as fast as it answers."""

import argparse
import time

import psutil

from benchmark.node_rig import TRACKING, Player, laps, print_table, private_network, running

PARTS = 6


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60.0)
    minutes = parser.parse_args(argv).minutes
    rows = {}
    with private_network(), running(TRACKING) as robot:
        robot.listen("tf")
        robot.change("configure", "activate")
        player, process = Player(robot, laps(minutes * 60 + 10)), psutil.Process(robot.localizer.process.pid)
        player.start()
        for part in range(1, PARTS + 1):
            started = time.monotonic()
            tracks = player.tracks(player.play(round(minutes * 600 / PARTS))[-10:])
            rows[f"after {minutes * part / PARTS:g} min"] = (
                f"{process.memory_info().rss / 2**20:.1f} MB, {process.num_threads()} threads, "
                f"{'tracking' if tracks else 'NOT tracking'}; played in {time.monotonic() - started:.0f} s"
            )
            robot.heard.clear()
            robot.corrections.clear()
    print_table(__doc__, rows)


if __name__ == "__main__":
    main()
