"""Thresholds that several parts of the core share. A pose distance is in metres or radians, whichever is more."""

from __future__ import annotations

from mcl_localizer.core.numerics import gaussian

SAME_PLACE_DISTANCE = 0.5  # Pose distance within which two poses are one place. Chosen: the benchmarks' limit.
KEYFRAME_DISTANCE = 0.1  # Pose distance between the scans at which the pose is corrected and judged. Chosen.
KEY_SCAN_DISTANCE = 0.25  # Pose distance after which a scan's errors count as independent. Chosen: AMCL's update step.
INDEPENDENT_SCAN_M = 3.0  # Path after which a scan shows wholly new surface. Chosen.
MIN_GAP_S = 2.0  # Between two scans, in which the robot could change its velocity or be moved unseen. Chosen.
UNMODELLED_ERROR = gaussian.isotropic(0.05, 0.02)  # Covariance of a track's error beyond its own. Chosen.
DECISIVE_PROBABILITY = 0.99  # At which a hypothesis is accepted. Chosen.
DISCONTINUITY_PROBABILITY = 0.003  # Of a kidnapping, above which earlier observations are discarded. Chosen.
