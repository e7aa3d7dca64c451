"""Replay random drives. Print those that do harm or are weak, then the totals and the confidence's calibration."""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import yaml

from benchmark.fleet import report
from benchmark.fleet.trial import score


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmark.fleet", description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("last", type=int, nargs="?", help="the last; by default 99 more")
    parser.add_argument("--cold", action="store_true", help="give no start pose")
    parser.add_argument("-p", action="append", default=[], metavar="NAME:=VALUE", help="set a parameter")
    options = parser.parse_args(argv)
    settings = {name: yaml.safe_load(value) for name, _, value in (item.partition(":=") for item in options.p)}
    seeds, cold = range(options.first, 1 + (options.first + 99 if options.last is None else options.last)), options.cold
    scores = []
    with ProcessPoolExecutor() as pool:
        for seed, each in zip(seeds, pool.map(partial(score, cold=cold, **settings), seeds), strict=True):
            scores.append(each)
            label = "HARM" if each.is_harmful(cold) else "weak" if each.is_weak(cold) else ""
            if label or len(seeds) == 1:
                print(f"{seed:5} {label:4} {each}", flush=True)
    print(*report.lines(scores, cold), sep="\n")


if __name__ == "__main__":
    main()
