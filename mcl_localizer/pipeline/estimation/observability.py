"""Whether the observations can check the pose at all. Those of a dead, covered or frozen laser cannot."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable

from mcl_localizer.core.localizer import Localizer
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.blocked import BlockedLaserDetector
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.pipeline.base.clock import DriveClock
from mcl_localizer.pipeline.estimation.initial_pose import is_far_off
from mcl_localizer.pipeline.estimation.repeats import RepeatDetector
from mcl_localizer.pipeline.estimation.safety import FRESH_SECONDS

_MAX_SOURCES = 1000  # Chosen: bounds memory if frame names keep changing.


class Observability:
    def __init__(self, clock: DriveClock) -> None:
        self.area: Grid | None = None
        self.laser_is_blind = False  # The last scan saw none of the walls that the map has in its range.
        self.laser_is_frozen = False  # It repeated the scan before, where the map says that the view has changed.
        self.is_informative = False  # The last observation could check the pose.
        self._clock = clock
        self._informed_at = -math.inf  # The clock when one last could.
        self._detectors: defaultdict[Hashable, BlockedLaserDetector] = defaultdict(BlockedLaserDetector)
        self._repeats: defaultdict[Hashable, RepeatDetector] = defaultdict(RepeatDetector)

    @property
    def is_recent(self) -> bool:
        """Whether an informative observation has come of late."""
        return self._clock.seconds - self._informed_at <= FRESH_SECONDS

    def update(self, reading: Reading, odometry: Array | None, fingerprint: Hashable, localizer: Localizer) -> bool:
        """Say whether the observation is a new measurement. Equal raw measurements have equal `fingerprint`s."""
        is_new, faulty = True, False
        if isinstance(reading.observation, Scan):
            self.laser_is_blind = self._misses_walls(reading, localizer)
            repeats = self._repeats[reading.source]
            distance = repeats.distance_if_repeat(fingerprint or hash(reading.observation.points.tobytes()), odometry)
            if distance is not None and reading.is_scan:
                is_new = repeats.is_usable(reading, distance, localizer.output())
            self.laser_is_frozen = repeats.is_frozen
            faulty = self.laser_is_blind or self.laser_is_frozen
        self.is_informative = (reading.is_scan or odometry is not None) and not faulty
        if self.is_informative:
            self._informed_at = self._clock.seconds
        return is_new

    def _misses_walls(self, reading: Reading, localizer: Localizer) -> bool:
        """In an open hall a healthy laser sees nothing either, and wheel odometry serves."""
        if len(self._detectors) > _MAX_SOURCES:
            self._detectors.clear()
            self._repeats.clear()
        scan, detector = reading.observation, self._detectors[reading.source]
        if reading.is_scan or detector.has_echoes(scan):
            detector.note(scan)
            return False
        if (estimate := localizer.output().estimate) is None or self.area is None:
            return False
        # Beyond its edge, the map cannot say that there is nothing to see.
        return is_far_off(self.area, estimate.pose, 0.0) or detector.expects_echoes(scan, self.area, estimate.pose)
