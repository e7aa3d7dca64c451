"""Findings, passed on without flooding the log."""

from __future__ import annotations

from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.parameters import SPECS, Parameters
from mcl_localizer.pipeline.base.clock import DriveClock

__all__ = [
    "BEYOND_TUNING",
    "BLIND",
    "EMPTY_SCAN",
    "EVENTS",
    "LASER_BLIND",
    "LASER_FROZEN",
    "Finding",
    "Report",
    "Throttle",
    "suited",
]

# Each of these is a separate event. Any other code stands for a condition, which may last.
EVENTS = frozenset({"jump", "lost", "found", "initial_pose", "map", "mask", "unknown_tag"})
EMPTY_SCAN = Finding("empty_scan", "A scan has no valid range. Check the laser, and laser_max_range.")
BLIND = "the laser sees nothing, where the map has walls in range"
LASER_BLIND = Finding("laser_blind", f"The pose cannot be checked: {BLIND}. Check whether it is dead or covered.")
LASER_FROZEN = Finding(
    "laser_frozen",
    "The laser repeats one scan under new stamps, while the wheels move. The pose goes on by odometry. Restart the "
    "laser's driver.",
)
_FIRST_PAUSE_S = 5.0  # Before a condition is reported again. Chosen.
_LONGEST_PAUSE_S = 600.0  # Chosen.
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
    """Passes on each event, and repeats a condition at ever longer intervals. Advice suits `parameters`."""

    def __init__(self, report: Report, clock: DriveClock, parameters: Parameters | None = None) -> None:
        self.parameters = parameters
        self._report = report
        self._clock = clock
        self._last: dict[str, tuple[float, float]] = {}  # By code: when it was reported, and the pause after that.

    def __call__(self, finding: Finding) -> None:
        if finding.code not in EVENTS:
            now = self._clock.seconds
            reported_at, pause = self._last.get(finding.code, (now, 0.0))
            if now - reported_at < pause:
                return
            self._last[finding.code] = now, min(max(2 * pause, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
        self._report(finding if self.parameters is None else suited(finding, self.parameters))
