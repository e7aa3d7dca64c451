"""The whole step, from a reading to a pose and a state."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from mcl_localizer.core import events
from mcl_localizer.core.decision import Decision
from mcl_localizer.core.events import Finding, Report
from mcl_localizer.core.filters.base import Belief
from mcl_localizer.core.hypotheses import SAME_PLACE, Hypotheses
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.dead_reckoning import DeadReckoning
from mcl_localizer.core.reading import Motion, Reading
from mcl_localizer.core.relocalization import Relocalization
from mcl_localizer.core.state import State
from mcl_localizer.core.tracker import Tracker
from mcl_localizer.core.views import BREAK, View, Views

# How far off a given pose and a click may be beyond their own covariance.
_GIVEN, _CLICKED = gaussian.isotropic(0.12, 0.08), gaussian.isotropic(0.5, 0.8)


class Localizer:
    """Without `search`, even a laser waits for the filter to gather, as the other sensors do."""

    def __init__(
        self,
        belief: Belief,
        motion: MotionModel,
        rng: np.random.Generator,
        report: Report,
        executor: Executor | None = None,
        search: bool = True,
    ) -> None:
        self._report, self._search, self._started = report, search, False
        self._odometry, self._tracker, self._views = DeadReckoning(report), Tracker(belief), Views()
        self._hypotheses = Hypotheses()
        self._decision = Decision(self._hypotheses, report)
        self._relocalization = Relocalization(self._hypotheses, self._decision, self._tracker, rng, executor, search)
        self.configure(motion)

    def update(self, reading: Reading) -> bool:
        """Take in an observation and the step to it. Say whether that updated the filter or moved it."""
        tracker, relocalization, decision = self._tracker, self._relocalization, self._decision

        # Match the scan to the recent ones, for a better step than the wheels'.
        motion = self._odometry.step(reading, self._match_scans)
        before = tracker.estimate if decision.state is State.TRACKING and motion.carried < BREAK else None

        # Move and weigh the filter, and refine the pose against the map.
        relocalization.spread_if_due(reading, motion)
        rival = tracker.advance(reading, motion, self._motion)
        self._odometry.learn(reading, before, tracker.estimate, self._motion)
        if not self._started:
            return False

        # Weigh the hypotheses by what is new in view. Add any that the filter or a search has found.
        if (view := self._views.take(reading, motion)) is not None:
            self._hypotheses.weigh(view, tracker.estimate, tracker.predicted)
        relocalization.find_rivals(reading, motion, rival)

        # Move the pose if another place is beyond doubt, and say how sure it is.
        confirmed = relocalization.confirmed
        if (leader := decision.next_leader(confirmed, tracker.estimate is None)) is not None:
            self._move_to(leader, reading, motion)
        if (estimate := tracker.published()) is not None:
            decision.judge(estimate, tracker.fit, confirmed, relocalization.waiting)
        if view is not None and self._search and reading.is_scan:
            self._show(view)
        return tracker.updated or leader is not None

    def _move_to(self, leader: int, reading: Reading, motion: Motion) -> None:
        tracker = self._tracker
        old, old_fit = tracker.estimate, tracker.fit
        self._hypotheses.follow(motion.end, old)
        tracker.start(new := self._hypotheses.promote(leader))
        tracker.refine(reading, motion)
        if self._decision.in_use and old is not None and gaussian.gap(old.pose, new.pose) > SAME_PLACE:
            self._report(events.jump(old.pose, new.pose, f"the fit there is {tracker.fit:.2f} against {old_fit:.2f}"))

    def _show(self, view: View) -> None:
        """Let the particles show every place that is still in the race, and say where the map is of no use."""
        if not self._decision.in_use and len(self._hypotheses.places) > 1:
            self._tracker.gather(self._hypotheses.estimates())
        elif self._tracker.exploring and self._tracker.estimate is not None:
            self._tracker.gather([self._tracker.estimate])
        if self.state is State.TRACKING and self._hypotheses.map_is_stale(view):
            where = events.place(self._hypotheses.places.poses[0])
            message = f"The map looks out of date near {where}. Tracking goes on from the robot's own scans."
            self._report(Finding("map_stale", message, "info"))

    @property
    def state(self) -> State:
        return self._decision.state

    @property
    def confidence(self) -> float:
        return self._decision.confidence

    @property
    def fit(self) -> float:
        return self._tracker.fit

    @property
    def odometry(self) -> Array:
        """The pose by dead reckoning, which never jumps."""
        return self._odometry.pose

    @property
    def searching(self) -> bool:
        return self._relocalization.waiting

    def estimate(self) -> Estimate | None:
        """Return the best guess, with a covariance that takes in every doubt."""
        if (estimate := self._tracker.published()) is None or self.state is State.TRACKING:
            return estimate
        return estimate._replace(covariance=estimate.covariance + self._hypotheses.spread(self._decision.in_use))

    def configure(self, motion: MotionModel, recover: bool = True, match_scans: bool = True) -> None:
        """Without `recover`, a pose that is wrong is only reported."""
        self._motion, self._match_scans = motion, match_scans
        self._decision.allow_recovery(recover)

    def set_map(self, grid: Grid) -> None:
        """Keep the pose, but doubt it as if it had just been given."""
        self._hypotheses.set_area(grid.free_area)
        self._relocalization.set_area(grid)
        if self._decision.believed and self._tracker.estimate is not None:
            self._restart(self._tracker.estimate, _GIVEN, search=False)
        elif self._started:
            self._restart(self._tracker.estimate, None, search=True)

    def start_at(self, estimate: Estimate) -> None:
        """Trust a pose, unless another place is beyond doubt."""
        self._tracker.start(estimate)
        self._decision.restart(given=True, believed=True)
        self._restart(estimate, _GIVEN, search=False)

    def start_near(self, click: Estimate) -> None:
        """Look near a pose at every heading, and go elsewhere only if that is clearly better."""
        self._tracker.start(click)
        self._decision.restart(given=True, believed=False)
        self._restart(click, _CLICKED, search=True)

    def start_anywhere(self) -> None:
        """Search the whole map. Any pose that there is stands in until then."""
        self._decision.restart(given=False, believed=False)
        self._restart(self._tracker.estimate, None, search=True)

    def _restart(self, pose: Estimate | None, spread: Array | None, search: bool) -> None:
        self._hypotheses.start(self.odometry, pose, spread)
        self._views.forget()
        self._relocalization.restart(search)
        self._started = True
