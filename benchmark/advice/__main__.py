"""Check robots with one or two random faults, and the same robots without. Print what went wrong, and the totals."""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor

from benchmark.advice.faults import FAULTS
from benchmark.advice.trial import score


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmark.advice", description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("last", type=int, nargs="?", help="the last; by default 99 more")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    options = parser.parse_args(argv)
    seeds = range(options.first, 1 + (options.first + 99 if options.last is None else options.last))
    scores = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for seed, each in zip(seeds, pool.map(score, seeds), strict=True):
            scores.append(each)
            labels = ["missed"] * (not each.is_cause_first) + ["FALSE"] * bool(each.false_codes)
            labels += ["WORSE"] * each.is_worse + ["ALARM"] * bool(each.control_codes)
            if labels or len(seeds) == 1:
                print(f"{seed:5} {' '.join(labels):6} {each}", flush=True)
    for name in FAULTS:
        if having := [each for each in scores if name in each.faults]:
            print(f"{name:24} a true cause is first in {sum(each.is_cause_first for each in having)} of {len(having)}")
    cured = [each for each in scores if each.errors]
    print(f"{len(scores)} miswired drives: a true cause is first in {sum(each.is_cause_first for each in scores)}")
    print(f"A false cause is named in {sum(bool(each.false_codes) for each in scores)}")
    print(f"Nothing is found in {sum(not each.codes for each in scores)}")
    print(f"Following the cures makes the pose worse in {sum(each.is_worse for each in cured)} of {len(cured)}")
    print(f"{len(scores)} sound drives: {sum(bool(each.control_codes) for each in scores)} get a warning")


if __name__ == "__main__":
    main()
