"""Replay random drives. Print those that do harm or are weak, and the totals beside a plain filter's."""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import yaml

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
    _, medians, off, tracking, misled, _, _, plain_medians, plain_off = map(np.array, zip(*scores, strict=True))
    harmful = sum(each.is_harmful(cold) for each in scores)
    weak = sum(each.is_weak(cold) and not each.is_harmful(cold) for each in scores)
    print(f"{len(scores)} drives: {harmful} harmful, {weak} weak", end="; ")
    print(f"tracking {tracking.mean():.1%}, misled {misled.mean():.2%}")
    for name, errors, shares, others in (("ours", medians, off, plain_off), ("plain", plain_medians, plain_off, off)):
        failed, alone = (shares > 0.02).sum(), ((shares > 0.02) & (others <= 0.02)).sum()
        print(f"{name:5} median {100 * np.median(errors):.1f} cm, off {shares.mean():.2%}", end="; ")
        print(f"{failed} drives are off for over 2 %, {alone} of them where the other is not")


if __name__ == "__main__":
    main()
