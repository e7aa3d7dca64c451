"""What the report keeps of a replay. However long that is, it keeps no more than a fixed amount."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.bags.records import Elapsed
from mcl_localizer.offline.replay.trajectory import MATCH_WINDOW, Comparison

if TYPE_CHECKING:
    from mcl_localizer.pipeline.base.results import Result

STATES = ("tracking", "ambiguous", "unlocalized", "lost")  # From best to worst.
_SAMPLES, _FRAMES = 10_000, 1400
_POINTS, _PARTICLES = 150, 100


@dataclass
class Sample:
    """The first pose of a run of results, and the worst of their figures, so that no brief fault is thinned away."""

    stamp: float  # Seconds, on the recording's clock.
    time: float
    pose: tuple[float, ...]
    state: int
    fit: float
    spread: float
    confidence: float
    number: int  # Of the result.
    error: float = math.nan

    def absorb(self, other: Sample) -> Sample:
        self.state, self.fit = max(self.state, other.state), min(self.fit, other.fit)
        self.spread = float(np.fmax(self.spread, other.spread))
        self.confidence = min(self.confidence, other.confidence)
        return self


class Frame(NamedTuple):
    """One moment in full. Points and cloud are relative to the pose, in centimetres and hundredths of a radian."""

    sample: Sample
    particles: int
    points: bytes
    cloud: bytes


class Timeline:
    def __init__(self) -> None:
        self.reference = np.empty((0, 4))  # Rows of (seconds, x, y, yaw).
        self.samples: list[Sample] = []
        self.frames: list[Frame] = []
        self.states: Counter[str] = Counter()
        self._elapsed = Elapsed()
        self._count, self._sample_stride, self._frame_stride = 0, 1, 1

    @property
    def wants_cloud(self) -> bool:
        return self._count % self._frame_stride == 0

    def add(self, result: Result, cloud: tuple[Array, Array] | None) -> None:
        """Take a result, with the cloud if `wants_cloud`."""
        self._elapsed.advance(result.stamp)
        self.states[result.state.value] += 1
        sample = self._sample(result)
        if cloud is not None:
            frame = Frame(Sample(**vars(sample)), result.particles, _points(result), _cloud(result.pose, *cloud))
            self.frames.append(frame)
        if self._count % self._sample_stride:
            self.samples[-1].absorb(sample)
        else:
            self.samples.append(sample)
        self._count += 1
        if self._count == _FRAMES * self._frame_stride:
            self.frames, self._frame_stride = self.frames[::2], 2 * self._frame_stride
        if self._count == _SAMPLES * self._sample_stride:
            self.samples = [a.absorb(b) for a, b in zip(self.samples[::2], self.samples[1::2], strict=True)]
            self._sample_stride *= 2

    def add_errors(self, comparison: Comparison) -> None:
        """Give each sample the worst error of its stretch, and each frame the error at its moment."""
        self.reference, errors = comparison.reference, comparison.errors
        known = np.isfinite(errors.metres)
        stamps, metres = errors.stamps[known] + MATCH_WINDOW, errors.metres[known]
        samples = sorted(self.samples, key=lambda sample: sample.stamp)
        worst = np.full(len(samples), np.nan)
        np.fmax.at(worst, (np.searchsorted([s.stamp for s in samples], stamps, side="right") - 1).clip(0), metres)
        for sample, error in zip(samples, worst.tolist(), strict=True):
            sample.error = error
        for sample, *_ in self.frames:
            if (at := stamps.searchsorted(sample.stamp)) < len(stamps) and stamps[at] < sample.stamp + 2 * MATCH_WINDOW:
                sample.error = float(metres[at])

    def _sample(self, result: Result) -> Sample:
        pose = (math.nan,) * 3 if result.pose is None else tuple(result.pose.tolist())
        spread = math.nan if result.covariance is None else math.sqrt(result.covariance[0, 0] + result.covariance[1, 1])
        state = STATES.index(result.state.value)
        figures = state, result.fit, spread, result.confidence
        return Sample(result.stamp / 1e9, self._elapsed.seconds, pose, *figures, self._count)


def _points(result: Result) -> bytes:
    points = getattr(result.observation, "points", None)  # Not every sensor sees points.
    if result.pose is None or not isinstance(points, np.ndarray) or points.ndim != 2 or points.shape[1] < 2:
        return b""
    count = min(_POINTS, len(points))
    return _packed(points[np.arange(count) * len(points) // max(count, 1), :2])


def drawn_by_weight(poses: Array, weights: Array, most: int) -> Array:
    """Draw particles at even steps, so that no random number is needed."""
    count, total = min(most, len(poses)), np.cumsum(weights)
    return poses[np.minimum(total.searchsorted((np.arange(count) + 0.5) / count * total[-1]), len(poses) - 1)]


def _cloud(pose: Array | None, poses: Array, weights: Array) -> bytes:
    if pose is None or not len(poses):
        return b""
    return _packed(se2.between(pose, drawn_by_weight(poses, weights, _PARTICLES)))


def _packed(rows: Array) -> bytes:
    rows = np.rint(rows * 100)
    return rows[(np.abs(rows) < 2**15).all(axis=1)].astype("<i2").tobytes()
