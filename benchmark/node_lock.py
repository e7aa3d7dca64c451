"""Each fault of an input, on the wall clock: seconds until the lock and the diagnostics are right, and recover."""

import tempfile
from contextlib import ExitStack

from benchmark.node_rig import print_table, private_network, running
from support import ros_faults


def main():
    rows = {}
    with private_network(), ExitStack() as nodes:

        def start_node(parameters, **options):
            nodes.close()
            robot = nodes.enter_context(running(parameters, **options))
            robot.listen("tf", "localization_lock")
            return robot

        for wheels, cases in ros_faults.CASES.items():
            rig = ros_faults.start(start_node, wheels, simulated=False)
            for name, case in cases.items():
                if case.name != "clock":  # That one needs simulated time.
                    rows[name] = "{:.1f} s, and back after {:.1f} s".format(*ros_faults.try_case(rig, case))
        carry = ros_faults.try_a_carry(ros_faults.start(start_node, simulated=False))
        rows["the robot is carried"] = "{:.1f} s, and back after {:.1f} s with TF {:.2f} m off".format(*carry)
        with tempfile.TemporaryDirectory() as folder:
            seconds = ros_faults.try_a_full_log(start_node, folder, simulated=False)
        rows["the log is full, and the lasers stop"] = f"{seconds:.1f} s"
    print_table(__doc__, rows)


if __name__ == "__main__":
    main()
