"""The pose's age under a flood: TF and odom at 500 Hz, /clock at 1000 Hz, and 1081 beams at 40 Hz."""

import argparse

import numpy as np

from benchmark.node_rig import TRACKING, laps, play, print_table, private_network, running
from mcl_localizer.offline.simulator import Laser

# The second filter is too slow for the laser on purpose, so that scans have to be dropped.
FILTERS = {
    "defaults": {},
    "overloaded": {"min_particles": 200_000, "max_particles": 200_000, "max_beams": 200, "update_min_d": 0},
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15.0)
    seconds = parser.parse_args(argv).seconds
    drive, rows = laps(seconds, sensors=[Laser(beams=1081, rate=40.0)], odometry_rate=500.0), {}
    with private_network():
        for name, parameters in FILTERS.items():
            with running({**TRACKING, "use_sim_time": True, **parameters}) as robot:
                robot.change("configure", "activate")
                run = play(robot, drive, seconds, clock_rate=1000)
            median, worst = np.percentile(run.latencies, [50, 100]) * 1e3
            rows[name] = (
                f"{len(run.latencies)} of {run.scans} scans answered; pose age median {median:.0f} ms, "
                f"worst {worst:.0f} ms; {run.cpu:.0%} of a core; played at {run.pace:.2f} x real time"
            )
    print_table(__doc__, rows)


if __name__ == "__main__":
    main()
