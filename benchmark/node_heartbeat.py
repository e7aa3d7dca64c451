"""Heartbeats and get_state through a first compilation, a map of 12000 x 4000 cells and a search of it."""

import argparse
import tempfile
import time

import numpy as np
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState

from benchmark.node_rig import Player, office_map, print_table, private_network, running
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Drive, Route, office


def slowest_get_state(robot, done, meanwhile=lambda: None):
    """Poll get_state until `done`, and describe how long that took and the slowest answer."""
    started, slowest = time.monotonic(), 0.0
    while not done():
        meanwhile()
        asked = time.monotonic()
        robot.state()
        slowest = max(slowest, time.monotonic() - asked)
        robot.idle(0.1)
    return f"{time.monotonic() - started:.1f} s; slowest get_state {slowest * 1e3:.0f} ms"


def main(argv=None):
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    rows = {}
    with (
        private_network(),
        tempfile.TemporaryDirectory() as cache,
        running({}, environment={"NUMBA_CACHE_DIR": cache}) as robot,
    ):
        robot.listen("bond", "localization_state")
        robot.state()
        request = ChangeState.Request(transition=Transition(id=Transition.TRANSITION_CONFIGURE))
        configured = robot.client(ChangeState, f"{robot.name}/change_state").call_async(request)
        rows["compiling"] = slowest_get_state(robot, configured.done)
        robot.change("activate")
        activated = time.monotonic()
        robot.wait(lambda: robot.heard["bond"])
        rows["bond formed after"] = f"{(time.monotonic() - activated) * 1e3:.0f} ms"
        player = Player(robot, Drive(office.world(), Route(office.START).park(900)))
        robot.send("map", office_map(np.tile(office.cells(), (14, 30))[:4000]))
        rows["preparing and searching"] = slowest_get_state(
            robot, lambda: robot.last("localization_state") not in (None, "unlocalized"), player.step
        )
        robot.idle(0.5)
        # By the sender's steady clock, since this process stalls while it publishes the map.
        gaps = np.diff([stamp_of(status) for status in robot.heard["bond"]]) / 1e6
        rows["longest gap between heartbeats"] = f"{gaps.max():.0f} ms, in {len(gaps)} beats"
    print_table(__doc__, rows)


if __name__ == "__main__":
    main()
