"""Trajectories as TUM files, and their errors against a reference."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcl_localizer.core.numerics.se2 import Array, PoseLike, wrap
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.text import read_text
from mcl_localizer.messages.rotations import yaw_of

LOST_DISTANCE = 0.5  # Chosen: metres of position error beyond which a pose counts as lost.
MATCH_WINDOW = 0.005  # Chosen: seconds within which two stamps count as the same.
_MAX_BYTES = 256 << 20  # Chosen: bounds memory.
_GAP_LIMITS_S = (0.1, 2.0)  # Chosen: a gap is three times the median interval, clipped to these.
# Chosen: a step is a jump if it exceeds by this what the steps before and after would explain.
_JUMP_M_RAD = np.array([0.15, 0.3])


def seconds(stamp: int) -> str:
    """Return a stamp in nanoseconds as exact decimal seconds, which a float cannot hold."""
    whole, part = divmod(abs(stamp), 10**9)
    return f"{'-' if stamp < 0 else ''}{whole}.{part:09d}"


def tum_line(stamp: int, pose: PoseLike) -> str:
    """Return `stamp x y z qx qy qz qw` for a planar pose, with its line end."""
    x, y, yaw = pose.tolist() if isinstance(pose, np.ndarray) else pose
    return f"{seconds(stamp)} {x:.6f} {y:.6f} 0 0 0 {math.sin(yaw / 2):.9f} {math.cos(yaw / 2):.9f}\n"


def read_tum(path: str | Path) -> Array:
    """Return rows of (seconds, x, y, yaw)."""
    rows = []
    for number, line in enumerate(read_text(path, _MAX_BYTES).split("\n"), 1):
        if words := line.partition("#")[0].replace(",", " ").split():
            try:
                stamp, x, y, _, *rotation = values = [float(word) for word in words]
            except ValueError:
                values = []
            if len(values) != 8 or not all(map(math.isfinite, values)) or not 0.9 < math.hypot(*rotation) < 1.1:
                raise LocalizerError(
                    f"{path}, line {number}: expected `stamp x y z qx qy qz qw`, with decimal points and a unit "
                    f"quaternion, not {line[:100]!r}."
                )
            rows.append((stamp, x, y, yaw_of(rotation)))
    if not rows:
        raise LocalizerError(f"{path} holds no poses. Each line should be `stamp x y z qx qy qz qw`.")
    return np.array(rows)


@dataclass(frozen=True)
class Errors:
    """The error at each reference pose, with no alignment. It is infinite where no estimate is within 5 ms."""

    stamps: Array
    metres: Array
    degrees: Array

    @property
    def median_metres(self) -> float:
        return float(np.median(self.metres))

    @property
    def median_degrees(self) -> float:
        return float(np.median(self.degrees))

    @property
    def p95_metres(self) -> float:
        """The 95th percentile, rounded down to a sample, since infinities cannot be interpolated."""
        return float(np.sort(self.metres)[int(0.95 * (len(self.metres) - 1))])

    @property
    def rms_metres(self) -> float:
        """Of the poses that have an estimate, as is `largest_metres`."""
        return float(np.sqrt(np.mean(self._matched**2)))

    @property
    def largest_metres(self) -> float:
        return float(self._matched.max())

    @property
    def _matched(self) -> Array:
        return self.metres if self.unmatched == len(self.metres) else self.metres[np.isfinite(self.metres)]

    @property
    def lost_share(self) -> float:
        return float(np.mean(self.metres > LOST_DISTANCE))

    @property
    def unmatched(self) -> int:
        return int(np.isinf(self.metres).sum())

    def __str__(self) -> str:
        return (
            f"median {self.median_metres:.3f} m and {self.median_degrees:.2f} deg, "
            f"RMSE {self.rms_metres:.3f} m, 95th percentile {self.p95_metres:.3f} m, "
            f"largest {self.largest_metres:.3f} m, over {LOST_DISTANCE:g} m off {self.lost_share:.1%}"
        )


def compare(estimate: Array, reference: Array) -> Errors:
    """Return the errors of one trajectory against another. Both are rows of (seconds, x, y, yaw), in any order."""
    estimate = np.asarray(estimate, dtype=np.float64).reshape(-1, 4)
    stamps = reference[:, 0]
    padding = [np.inf, 0.0, 0.0, 0.0]  # Gives every reference pose a candidate.
    ordered = np.vstack([estimate[estimate[:, 0].argsort(kind="stable")], padding])
    gap, dx, dy, turn = (ordered[ordered[:, 0].searchsorted(stamps - MATCH_WINDOW)] - reference).T
    missing = ~((np.abs(gap) <= MATCH_WINDOW) & np.isfinite(dx + dy + turn))
    metres, degrees = np.hypot(dx, dy), np.degrees(np.abs(wrap(turn)))
    metres[missing] = degrees[missing] = np.inf
    return Errors(stamps, metres, degrees)


@dataclass(frozen=True)
class Comparison:
    """Two trajectories that need not share their sample times."""

    reference: Array  # The part of it that the estimate covers.
    errors: Errors
    left_out: int  # Poses that fell in a gap or a jump of the other trajectory.
    spans: tuple[float, ...]  # The reference's first and last time, and the estimate's.

    @property
    def problem(self) -> str:
        """Why no error could be measured, if none could."""
        if len(self.errors.metres):
            return ""
        return (
            "The reference runs from {:.1f} to {:.1f} s and the observations from {:.1f} to {:.1f} s, and they have no "
            "moment in common, so no error was measured. Give it the same clock, and its poses in seconds."
        ).format(*self.spans)

    def __str__(self) -> str:
        count = len(self.errors.metres)
        missing = f"; {self.errors.unmatched} have no estimate and count as off" * bool(self.errors.unmatched)
        left_out = f"; {self.left_out} more fall in a gap or a jump" * bool(self.left_out)
        return f"{self.errors} ({count} poses{missing}{left_out})"


@np.errstate(invalid="ignore")
def compare_over_time(estimate: Array, reference: Array) -> Comparison:
    """Compare at the times of the sparser trajectory, where both have poses. The estimate is NaN while it has none."""
    estimate, reference = (rows[rows[:, 0].argsort(kind="stable")] for rows in (estimate, reference))
    spans = *reference[[0, -1], 0].tolist(), *estimate[[0, -1], 0].tolist()
    at_estimates = _median_interval(reference) < 0.9 * _median_interval(estimate) and len(reference) > 1
    sparse, dense = (estimate, reference) if at_estimates else (reference, estimate)
    sparse = _during(sparse, dense)
    poses, known = _poses_at(dense, sparse[:, 0])
    dx, dy, turn = (poses - sparse[:, 1:])[known].T
    metres, degrees = (np.nan_to_num(e, nan=np.inf) for e in (np.hypot(dx, dy), np.degrees(np.abs(wrap(turn)))))
    return Comparison(_during(reference, estimate), Errors(sparse[known, 0], metres, degrees), int(sum(~known)), spans)


def _during(rows: Array, other: Array) -> Array:
    return rows[(rows[:, 0] >= other[0, 0] - MATCH_WINDOW) & (rows[:, 0] <= other[-1, 0] + MATCH_WINDOW)]


def _median_interval(rows: Array) -> float:
    intervals = np.diff(rows[:, 0])
    return float(np.median(intervals[intervals > 0])) if intervals.any() else 0.0


def _poses_at(rows: Array, times: Array) -> tuple[Array, Array]:
    """Return interpolated poses, and which are known. Beside a gap or a jump, only a sample within 5 ms will do."""
    steps = np.diff(rows, axis=0, append=rows[-1:])
    steps[:, 3] = wrap(steps[:, 3])
    seconds = np.maximum(steps[:, :1], 1e-9)
    sizes = np.nan_to_num(np.column_stack([np.hypot(steps[:, 1], steps[:, 2]), np.abs(steps[:, 3])]))
    rates = np.pad((sizes / seconds)[: max(len(rows) - 1, 1)], ((1, 2), (0, 0)), mode="reflect")
    smooth = (sizes <= _JUMP_M_RAD + 3 * seconds * np.minimum(rates[: len(rows)], rates[2 : len(rows) + 2])).all(axis=1)
    smooth &= (steps[:, 0] > 0) & (steps[:, 0] <= np.clip(3 * _median_interval(rows), *_GAP_LIMITS_S))

    before = (rows[:, 0].searchsorted(times, side="right") - 1).clip(0)
    share = (times - rows[before, 0]) / seconds[before, 0]
    poses = rows[before, 1:] + share[:, np.newaxis] * steps[before, 1:]
    between = smooth[before] & (share >= 0)
    nearest = np.minimum(before + (share > 0.5), len(rows) - 1)
    matched = (np.abs(rows[nearest, 0] - times) <= MATCH_WINDOW) & ~(between & np.isfinite(poses[:, 0]))
    poses[matched] = rows[nearest[matched], 1:]
    return poses, between | matched
