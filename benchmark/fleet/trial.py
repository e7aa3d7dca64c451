"""Replays one drive, and scores it beside a plain particle filter."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmark.fleet.drives import draw
from mcl_localizer.core.base.settings import FilterSettings, LaserSettings
from mcl_localizer.core.filters.particle import ParticleFilter
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.field import LikelihoodField
from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.offline.replay.trajectory import LOST_DISTANCE
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.base.results import Result

CONFIDENCE_BANDS = 0.0, 0.3, 0.6, 0.85, 0.99, 1.0
_START_ERROR = 0.08, 0.08, 0.04
# Gentle weights, in which a miss costs a factor of three.
_PLAIN_LASER = LaserSettings(sigma_hit=0.15, z_hit=0.1, z_rand=1.0, independent_beams=6.0)
_PLAIN_MOTION = MatrixMotion([0.005, 0, 0.0005, 0.0005, 0.005, 0.0005, 0.004, 0.004, 0.008])


class Score(NamedTuple):
    """Shares are of the scans. Misled is tracking while off, and a leap adds over 1 m of error at once."""

    description: str
    median: float
    off: float
    tracking: float
    misled: float
    leaps: int
    found: bool
    plain_median: float
    plain_off: float
    fault: str
    hours: float
    needless_halts: int  # Times that the state left `tracking` while the pose was right.
    calibration: Array  # Rows of poses and of right ones, with a column for each band of confidence.

    def is_harmful(self, cold: bool = False) -> bool:
        return self.misled > 0.01 or (self.leaps > 0 and not cold and self.fault != "a wrong start")

    def is_weak(self, cold: bool = False) -> bool:
        return not self.found if cold or self.fault == "a wrong start" else self.off > 0.02 or self.tracking < 0.9

    def __str__(self) -> str:
        return (
            f"{self.description}: median {self.median:.3f} m, off {self.off:.1%} (plain {self.plain_off:.1%}), "
            f"tracking {self.tracking:.1%}, misled {self.misled:.1%}, leaps {self.leaps}"
        )


def score(seed: int, cold: bool = False, **settings: Any) -> Score:
    """The plain filter is always given the true start."""
    case = draw(seed)
    error = np.random.default_rng(seed).normal(0, _START_ERROR)
    start, given = case.truth([case.drive.start_stamp, case.drive.stamp(case.start_seconds)]) + error
    replay = Replay(read_settings({"random_seed": seed, **settings})[0], case.grid, None if cold else given)
    results = [
        event for event in replay.run(case.records()) if isinstance(event, Result) and event.odometry is not None
    ]
    truth = case.truth([result.stamp for result in results])
    poses = np.array([(math.inf, 0, 0) if result.pose is None else result.pose for result in results])
    errors, plain = (
        se2.separation(path, truth)[0] for path in (poses, np.array(list(_plain(case.grid, start, results))))
    )
    off, tracking = errors > LOST_DISTANCE, np.array([result.state == "tracking" for result in results])
    leaps = int((np.diff(errors[np.isfinite(errors)]) > 1).sum())
    shares = off.mean(), tracking.mean(), (off & tracking).mean()
    floor = np.median(plain), (plain > LOST_DISTANCE).mean()
    halts = int((tracking[:-1] & ~tracking[1:] & ~off[1:]).sum())
    confidence = np.array([result.confidence for result in results])
    calibration = np.array([np.histogram(each, CONFIDENCE_BANDS)[0] for each in (confidence, confidence[~off])])
    honesty = case.fault or "no fault", case.drive.route.duration / 3600, halts, calibration
    return Score(case.description, np.median(errors), *shares, leaps, tracking[-1] and not off[-1], *floor, *honesty)


def _plain(grid: Grid, start: Array, results: list[Result]) -> Iterator[Array]:
    """Yield the poses of a textbook filter that the wheels drive, on the same scans and odometry."""
    belief = ParticleFilter(np.random.default_rng(0), FilterSettings(min_particles=800, max_particles=800))
    belief.start([gaussian.Estimate(start, np.diag(np.square(_START_ERROR)))])
    laser, pose, updated_at = LikelihoodField(grid, _PLAIN_LASER), start, results[0].odometry
    for result in results:
        step = se2.between(updated_at, result.odometry)
        if gaussian.step_size(step) > 0.2 and result.observation is not None:
            pose, updated_at = belief.update(_PLAIN_MOTION, step, laser, result.observation).pose, result.odometry
            step = np.zeros(3)
        yield se2.compose(pose, step)
