"""What the pipeline gives back."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mcl_localizer.core.base.state import State
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages.rigid import Transform, correction


class Result(NamedTuple):
    """The outcome of one observation. One that could not be used has the last pose, and no `observation`."""

    stamp: int
    state: State
    fit: float
    confidence: float  # The probability that the pose is within tracking_tolerance of the truth.
    pose: Array | None
    covariance: Array | None
    particles: int
    update_ms: float | None  # None if there was no filter update.
    publishable: bool  # False until there was an initial pose or the state was tracking: Nav2 drives on any transform.
    odometry: Array | None
    observation: Any
    odom_to_base: Transform | None = None  # None if the odometry has stopped, and the scans stand in.
    odometry_only: bool = False  # No observation caused it: odometry carried the pose on while no landmark was in view.
    informative: bool = True  # False if the observation could not check the pose, as that of a dead laser.
    source: tuple[str, str] = ("", "")  # The topic and frame of its message.
    error_bound_m: float | None = None  # Two standard deviations, while only tracking_tolerance prevents `tracking`.

    @property
    def map_to_odom(self) -> Transform | None:
        return None if self.pose is None or self.odom_to_base is None else correction(self.pose, self.odom_to_base)


@dataclass
class Statistics:
    """Running figures. Rate, delay and time are recent averages."""

    scans: int = 0
    scan_rate: float = 0.0  # Hz, by the stamps.
    tf_delay: float = 0.0  # Seconds that a scan waited for its transforms.
    update_ms: float = 0.0
    dropped: Counter[str] = field(default_factory=Counter)  # By reason.
