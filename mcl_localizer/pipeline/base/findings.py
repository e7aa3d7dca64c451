"""Findings, passed on without flooding the log."""

from __future__ import annotations

from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.parameters import SPECS, Parameters

__all__ = [
    "BEYOND_TUNING",
    "BLIND",
    "EMPTY_SCAN",
    "EVENTS",
    "LASER_BLIND",
    "LONGEST_INTERVAL",
    "MISPLACED",
    "Finding",
    "Report",
    "Throttle",
    "suited",
]

# Each of these is a separate event. Any other code stands for a condition, which may last.
EVENTS = frozenset({"jump", "lost", "found", "initial_pose", "map", "unknown_tag"})
# With any of these, the path on the map is not the robot's.
MISPLACED = frozenset({"mount_wrong", "map_mirrored", "odometry_mirrored", "map_fits_nowhere"})
LONGEST_INTERVAL = 10.0  # Seconds between observations. After a longer one, it is the clock that has jumped.
EMPTY_SCAN = Finding("empty_scan", "A scan has no valid range. Check the laser, and laser_max_range.")
BLIND = "the laser sees nothing, where the map has walls in range"
LASER_BLIND = Finding("laser_blind", f"The pose cannot be checked: {BLIND}. Check whether it is dead or covered.")
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 600.0
_NOISE_PARAMETERS = ("alpha_matrix", "alpha1", "alpha2", "alpha3", "alpha4", "alpha5")
BEYOND_TUNING = Finding(
    "odometry_noise",
    "At times the odometry erred by more than the given noise values allow, and the scans made up for it. If those "
    "values were fitted to this robot, the cause is no noise: look for slipping wheels or uneven stamps.",
)


def suited(finding: Finding, parameters: Parameters) -> Finding:
    """Return a finding whose cure is not calibrate, if the parameters may be its output."""
    if finding.code != "odometry_noise":
        return finding
    tuned = any(getattr(parameters, name) != SPECS[name].default for name in _NOISE_PARAMETERS)
    return BEYOND_TUNING if tuned else finding


class Throttle:
    """Repeats a condition at ever longer intervals of `clock`, which counts the seconds of the drive."""

    def __init__(self, report: Report) -> None:
        self.clock = 0.0
        self._report = report
        self._last: dict[str, tuple[float, float]] = {}

    def advance(self, interval: float) -> None:
        """Take the seconds from one observation's stamp to the next. A clock that jumps, either way, adds none."""
        if 0 < interval < LONGEST_INTERVAL:
            self.clock += interval

    def __call__(self, finding: Finding) -> None:
        if finding.code not in EVENTS:
            said, pause = self._last.get(finding.code, (self.clock, 0.0))
            if self.clock - said < pause:
                return
            self._last[finding.code] = self.clock, min(max(2 * pause, _FIRST_PAUSE), _LONGEST_PAUSE)
        self._report(finding)
