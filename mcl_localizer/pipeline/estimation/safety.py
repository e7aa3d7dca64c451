"""The one definition of "safe to drive". The lock and the diagnostics' level follow from it."""

from __future__ import annotations

from mcl_localizer.core.base.state import State
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.estimation.maps import MapKeeper

FRESH_SECONDS = 1.5  # For which an informative observation keeps the pose valid. Chosen.
_LONG_AGO = -(2**63)


class Safety:
    """The robot may drive while it is `tracking` on the newest map, and a fresh observation gave map to odom.

    Times are on the clock that `Pipeline.process` is given, so that pausing a simulation is no fault.
    """

    def __init__(self, maps: MapKeeper) -> None:
        self._maps = maps
        self._tracking = False
        self._confirmed_at: int | None = None
        self._stamp: int | None = None
        self.tf_stamp: int | None = None  # That of the odometry last heard on /tf.

    def restart(self) -> None:
        """Discard the earlier observations."""
        self._confirmed_at = self._stamp = None

    def is_tf_frozen(self, stamp: int) -> bool:
        """The odometry's topic can carry the pose on, but not the robot in TF, where Nav2 looks for it."""
        return self.tf_stamp is not None and stamp - self.tf_stamp > FRESH_SECONDS * 1e9

    def note(self, result: Result, now: int, on_topic: bool) -> None:
        """`on_topic` says that the odometry came from its topic."""
        self._tracking = result.state is State.TRACKING
        if result.observation is None:
            return
        if result.odom_to_base is None or (on_topic and self.is_tf_frozen(result.stamp)):  # The odometry has stopped.
            self._confirmed_at = _LONG_AGO
        elif result.informative and result.publishable and result.stamp != self._stamp:  # A hung driver repeats itself.
            self._confirmed_at, self._stamp = now, result.stamp

    def is_fresh(self, now: int) -> bool:
        """Say whether an observation has lately given map to odom."""
        return self._confirmed_at is not None and abs(now - self._confirmed_at) <= FRESH_SECONDS * 1e9

    def has_lapsed(self, now: int) -> bool:
        """Say whether an input has failed, as opposed to having yet to begin."""
        return self._confirmed_at is not None and not self.is_fresh(now)

    def is_safe(self, now: int) -> bool:
        return self._tracking and self.is_fresh(now) and not self._maps.is_changing
