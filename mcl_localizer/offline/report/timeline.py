"""What the report keeps of a replay. However long that is, it keeps no more than a fixed amount."""

from __future__ import annotations

import math
from bisect import bisect_left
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
_MAX_SAMPLES = 10_000  # Chosen: on reaching it, neighbouring samples are merged.
_MAX_FRAMES = 1400  # Chosen: on reaching it, every other frame is dropped.
_MAX_POINTS = 150  # Chosen: scan points in a frame.
_MAX_PARTICLES = 100  # Chosen: particles in a frame.


@dataclass
class Sample:
    """The first pose of consecutive results, and their worst figures, so that decimation hides no brief fault."""

    stamp: float  # Seconds, on the recording's clock.
    time: float  # Seconds into the run.
    pose: tuple[float, ...]
    state: int  # An index into STATES.
    fit: float
    spread: float  # The position's standard deviation, in metres.
    confidence: float
    number: int  # Of the result.
    error: float = math.nan  # Metres from the reference.

    def merge(self, other: Sample) -> Sample:
        self.state = max(self.state, other.state)
        self.fit = min(self.fit, other.fit)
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
        self._count = 0
        self._sample_stride = 1
        self._frame_stride = 1

    @property
    def wants_cloud(self) -> bool:
        return self._count % self._frame_stride == 0

    def add(self, result: Result, cloud: tuple[Array, Array] | None) -> None:
        """Take a result, with the cloud if `wants_cloud`."""
        self._elapsed.advance(result.stamp, may_be_stray=result.observation is None)
        self.states[result.state.value] += 1
        sample = _sample(self._count, self._elapsed.seconds, result)
        if cloud is not None:
            frame = Frame(Sample(**vars(sample)), result.particles, _points(result), _cloud(result.pose, *cloud))
            self.frames.append(frame)
        if self._count % self._sample_stride:
            self.samples[-1].merge(sample)
        else:
            self.samples.append(sample)
        self._count += 1
        if self._count == _MAX_FRAMES * self._frame_stride:
            self.frames = self.frames[::2]
            self._frame_stride = 2 * self._frame_stride
        if self._count == _MAX_SAMPLES * self._sample_stride:
            self.samples = [a.merge(b) for a, b in zip(self.samples[::2], self.samples[1::2], strict=True)]
            self._sample_stride *= 2

    def keep_frame(self, number: int, seconds: float, result: Result) -> None:
        """After the last result, restore the scan of an earlier one if its frame was dropped."""
        at = bisect_left(self.frames, number, key=lambda frame: frame.sample.number)
        if at == len(self.frames) or self.frames[at].sample.number != number:
            self.frames.insert(at, Frame(_sample(number, seconds, result), result.particles, _points(result), b""))

    def add_errors(self, comparison: Comparison) -> None:
        """Give each sample the worst error of its stretch, and each frame the error at its moment."""
        self.reference = comparison.reference
        errors = comparison.errors
        known = np.isfinite(errors.metres)
        stamps = errors.stamps[known] + MATCH_WINDOW
        metres = errors.metres[known]
        samples = sorted(self.samples, key=lambda sample: sample.stamp)
        worst = np.full(len(samples), np.nan)
        np.fmax.at(worst, (np.searchsorted([s.stamp for s in samples], stamps, side="right") - 1).clip(0), metres)
        for sample, error in zip(samples, worst.tolist(), strict=True):
            sample.error = error
        for sample, *_ in self.frames:
            if (at := stamps.searchsorted(sample.stamp)) < len(stamps) and stamps[at] < sample.stamp + 2 * MATCH_WINDOW:
                sample.error = float(metres[at])


def _sample(number: int, seconds: float, result: Result) -> Sample:
    pose = (math.nan,) * 3 if result.pose is None else tuple(result.pose.tolist())
    spread = math.nan if result.covariance is None else math.sqrt(result.covariance[0, 0] + result.covariance[1, 1])
    figures = STATES.index(result.state.value), result.fit, spread, result.confidence
    return Sample(result.stamp / 1e9, seconds, pose, *figures, number)


def _points(result: Result) -> bytes:
    points = getattr(result.observation, "points", None)  # Not every sensor sees points.
    if result.pose is None or not isinstance(points, np.ndarray) or points.ndim != 2 or points.shape[1] < 2:
        return b""
    count = min(_MAX_POINTS, len(points))
    return _packed(points[np.arange(count) * len(points) // max(count, 1), :2])


def systematic_sample(poses: Array, weights: Array, most: int) -> Array:
    """Draw at most `most` particles by systematic resampling, with a fixed offset in place of a random one."""
    count, total = min(most, len(poses)), np.cumsum(weights)
    return poses[np.minimum(total.searchsorted((np.arange(count) + 0.5) / count * total[-1]), len(poses) - 1)]


def _cloud(pose: Array | None, poses: Array, weights: Array) -> bytes:
    if pose is None or not len(poses):
        return b""
    return _packed(se2.between(pose, systematic_sample(poses, weights, _MAX_PARTICLES)))


def _packed(rows: Array) -> bytes:
    rows = np.rint(rows * 100)
    return rows[(np.abs(rows) < 2**15).all(axis=1)].astype("<i2").tobytes()
