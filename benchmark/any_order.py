"""Random sequences of maps, poses, outages, clock jumps and parameter changes. Prints the shortest that fails."""

import argparse
import sys
import time
from pathlib import Path

from hypothesis import HealthCheck, seed, settings
from hypothesis.stateful import run_state_machine_as_test

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

from support.any_order import AnyOrder

BATCH_SIZE = 500  # Chosen: Hypothesis slows down as it remembers more sequences.


def main(argv=None, machine=AnyOrder):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=10_000)
    parser.add_argument("--steps", type=int, default=12, help="the most events in one")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    quiet = settings(deadline=None, database=None, suppress_health_check=list(HealthCheck))
    started = time.process_time()
    for done in range(0, arguments.sequences, BATCH_SIZE):
        count = min(BATCH_SIZE, arguments.sequences - done)
        batch = settings(quiet, max_examples=count, stateful_step_count=arguments.steps)
        run_state_machine_as_test(seed(f"{arguments.seed} {done}")(lambda: machine()), settings=batch)
        print(f"  {done + count} sequences passed, in {time.process_time() - started:.0f} s of CPU", flush=True)


if __name__ == "__main__":
    main()
