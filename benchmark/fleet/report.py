"""The totals of many drives: by kind of drive, by stated confidence, and beside a plain filter's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from benchmark.fleet.trial import CONFIDENCE_BANDS, Score


def lines(scores: Sequence[Score], cold: bool) -> Iterator[str]:
    yield f"\n{'Kind of drive':24} drives harmful   off tracking misled  off at ≥ 0.99  needless halts an hour"
    for fault in sorted({score.fault for score in scores}):
        yield _kind(fault, [score for score in scores if score.fault == fault], cold)
    yield _kind("all", scores, cold)
    yield "\nStated confidence    poses  right"
    counts = sum(score.calibration for score in scores)
    for (low, high), poses, right in zip(pairwise(CONFIDENCE_BANDS), *counts, strict=True):
        yield f"{low:.2f} to {high:.2f}     {poses:9} {right / max(poses, 1):6.1%}"
    yield ""
    yield from _totals(scores, cold)


def _kind(name: str, scores: Sequence[Score], cold: bool) -> str:
    off, tracking, misled = np.mean([(score.off, score.tracking, score.misled) for score in scores], axis=0)
    sure, right = sum(score.calibration[:, -1] for score in scores)
    halts = sum(score.needless_halts for score in scores) / sum(score.hours for score in scores)
    harmful = sum(score.is_harmful(cold) for score in scores)
    shares = f"{off:5.1%} {tracking:8.1%} {misled:6.2%} {(sure - right) / max(sure, 1):14.2%}"
    return f"{name:24} {len(scores):6} {harmful:7} {shares} {halts:23.1f}"


def _totals(scores: Sequence[Score], cold: bool) -> Iterator[str]:
    harmful = sum(score.is_harmful(cold) for score in scores)
    weak = sum(score.is_weak(cold) and not score.is_harmful(cold) for score in scores)
    tracking, misled = np.mean([(score.tracking, score.misled) for score in scores], axis=0)
    yield f"{len(scores)} drives: {harmful} harmful, {weak} weak; tracking {tracking:.1%}, misled {misled:.2%}"
    # The plain filter knows the true start, so a wrong one would be no comparison.
    compared = [score for score in scores if score.fault != "a wrong start"] or scores
    ours = np.array([(score.median, score.off) for score in compared]).T
    plain = np.array([(score.plain_median, score.plain_off) for score in compared]).T
    for name, (errors, shares), (_, others) in (("ours", ours, plain), ("plain", plain, ours)):
        failed, alone = (shares > 0.02).sum(), ((shares > 0.02) & (others <= 0.02)).sum()
        yield (
            f"{name:5} median {100 * np.median(errors):.1f} cm, off {shares.mean():.2%}; "
            f"{failed} drives are off for over 2 %, {alone} of them where the other is not"
        )
