"""The whole step, from a reading to a pose and a state."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from mcl_localizer.core.base import events
from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.base.state import State
from mcl_localizer.core.filters.base import Belief
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.dead_reckoning import DeadReckoning
from mcl_localizer.core.odometry.wheels import WheelOdometry
from mcl_localizer.core.posterior.keyframes import Keyframe, KeyframeSelector
from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.posterior.reinitializer import GlobalReinitializer
from mcl_localizer.core.posterior.search_scheduler import SearchScheduler
from mcl_localizer.core.posterior.state_machine import Phase, StateMachine
from mcl_localizer.core.sensors.reading import SAME_PLACE, Motion, Reading
from mcl_localizer.core.tracking.filter_scheduler import FilterScheduler
from mcl_localizer.core.tracking.tracker import Tracker

# How far off a given pose and a click may be beyond their own covariance.
_GIVEN, _CLICKED = gaussian.isotropic(0.12, 0.08), gaussian.isotropic(0.5, 0.8)


class Localizer:
    """It hands values from each part to the next. Without `search`, even a laser waits for the filter to gather."""

    def __init__(
        self,
        belief: Belief,
        motion: MotionModel,
        rng: np.random.Generator,
        report: Report,
        executor: Executor | None = None,
        search: bool = True,
    ) -> None:
        self._report, self._may_search = report, search
        self._wheels = WheelOdometry(motion, report)
        self._odometry, self._filter = DeadReckoning(self._wheels, report), FilterScheduler(belief)
        self._tracker = Tracker(self._filter)
        self._views, self._hypotheses, self._decision = KeyframeSelector(), PlacePosterior(), StateMachine(report)
        self._search, self._spreading = SearchScheduler(rng, executor), GlobalReinitializer(rng if search else None)

    def update(self, reading: Reading) -> bool:
        """Take in an observation and the step to it. Say whether that updated the filter or moved it."""
        tracker, hypotheses, decision = self._tracker, self._hypotheses, self._decision

        # Find the step twice: by the wheels, and by matching the scan to the recent ones.
        motion = self._odometry.step(reading, tracker.trusts_scans, tracker.overruled)
        if decision.phase is Phase.IDLE:
            return False
        searching = self._may_search and motion.watched
        if not searching:
            self._spread_if_due(reading)

        # The wheels move the filter, and the scans move a second track. Where the two part, the map decides.
        filtered = self._filter.update(reading, motion, None if decision.tracking else tracker.estimate)
        rival = tracker.update(reading, motion, filtered)

        # Weigh the pose against other places by what is new in view. Add any that the filter or a search has found.
        if (view := self._views.take(reading, motion)) is not None:
            hypotheses.weigh(view, tracker.estimate, tracker.predicted)
        self._find_rivals(reading, motion, rival, searching)

        # Move the pose if another place is beyond doubt, and say how sure it is.
        if (leader := decision.next_leader(hypotheses.verdict, hypotheses.complete, tracker.estimate)) is not None:
            self._move_to(leader, reading, motion)
        if (estimate := tracker.published) is not None:
            decision.judge(
                hypotheses.verdict, estimate, tracker.doubt, tracker.fit, hypotheses.complete, self.searching
            )

        self._wheels.learn(reading, motion.wheels, estimate if decision.tracking and tracker.agreed else None)
        if view is not None and searching:
            self._show(view)
        return filtered is not None or leader is not None

    def _spread_if_due(self, reading: Reading) -> None:
        hypotheses, decision = self._hypotheses, self._decision
        if (area := self._spreading.due(reading, hypotheses, decision.may_move)) is not None:
            pose = self._tracker.estimate if decision.in_use else None
            self._filter.spread(area, self._spreading.likely(reading, pose, hypotheses.verdict.confidence))
            hypotheses.note_search()

    def _find_rivals(self, reading: Reading, motion: Motion, rival: Estimate | None, searching: bool) -> None:
        hypotheses, tracker, exploring = self._hypotheses, self._tracker, self._filter.exploring
        gathered = not exploring or (rival is not None and rival.is_compact())
        if rival is not None and gathered and not (exploring and searching):
            hypotheses.propose(rival, reading, motion.end, tracker.estimate, refined=searching)
        elif rival is not None and not searching and not self._decision.in_use:
            tracker.guess(rival)  # It is still one place of many.
            hypotheses.stand_in(rival, motion.end)
        if searching:
            self._search.update(reading, motion.end, hypotheses, self._decision.need(hypotheses.verdict))
        elif gathered:  # It has ruled out every other place.
            hypotheses.note_complete()

    def _move_to(self, leader: int, reading: Reading, motion: Motion) -> None:
        tracker = self._tracker
        old, old_fit = tracker.estimate, tracker.fit
        self._hypotheses.follow(motion.end, old)
        self._follow(new := self._hypotheses.promote(leader))
        tracker.look(reading, motion)
        if self._decision.in_use and old is not None and gaussian.pose_distance(old.pose, new.pose) > SAME_PLACE:
            self._report(events.jump(old.pose, new.pose, f"the fit there is {tracker.fit:.2f} against {old_fit:.2f}"))

    def _follow(self, place: Estimate) -> None:
        self._filter.gather([place])
        self._tracker.start(place)

    def _show(self, view: Keyframe) -> None:
        """Let the particles show every place that is still in the race, and say where the map is of no use."""
        if not self._decision.in_use and len(self._hypotheses.places) > 1:
            self._filter.gather(self._hypotheses.estimates())
        elif self._filter.exploring and self._tracker.estimate is not None:
            self._filter.gather([self._tracker.estimate])
        if self._decision.tracking and self._hypotheses.map_is_stale(view):
            where = events.place(self._hypotheses.places.poses[0])
            message = f"The map looks out of date near {where}. Tracking goes on from the robot's own motion."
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
        """Whether the whole map is being searched, or is about to be."""
        return self._hypotheses.awaits_search or self._search.running

    def estimate(self) -> Estimate | None:
        """Return the best guess, with a covariance that takes in every doubt."""
        if (estimate := self._tracker.published) is None or self._decision.tracking:
            return estimate
        spread = self._tracker.spread() + self._hypotheses.spread(self._decision.in_use)
        return estimate._replace(covariance=estimate.covariance + spread)

    def configure(
        self, motion: MotionModel, recover: bool = True, match_scans: bool = True, learn: bool = True
    ) -> None:
        """Without `recover`, a pose that is wrong is only reported. Without `match_scans`, there is one track."""
        self._wheels.configure(motion, learn)
        self._tracker.match_scans, self._decision.recover = match_scans, recover

    def look_again(self) -> None:
        """Count whatever is new in the next observation as evidence, however little it is."""
        self._views.take_next()

    def reset(self) -> None:
        """Forget what was learnt about the robot. Each new pose, map and clock does that."""
        self._wheels.reset()
        self._tracker.reset()

    def set_map(self, grid: Grid) -> None:
        """Keep the pose, but doubt it as if it had just been given."""
        self._hypotheses.set_area(grid.free_area)
        self._spreading.area = grid
        if self._decision.phase is Phase.BELIEVED:
            self._restart(self._tracker.estimate, _GIVEN, search=False)
        elif self._decision.phase is not Phase.IDLE:
            self._restart(self._tracker.estimate, None, search=True)

    def start_at(self, estimate: Estimate) -> None:
        """Trust a pose, unless another place is beyond doubt."""
        self._follow(estimate._replace(covariance=estimate.covariance + _GIVEN))
        self._decision.restart(Phase.BELIEVED)
        self._restart(estimate, _GIVEN, search=False)

    def start_near(self, click: Estimate) -> None:
        """Look near a pose at every heading, and go elsewhere only if that is clearly better."""
        self._follow(click)
        self._decision.restart(Phase.ASKED)
        self._restart(click, _CLICKED, search=True)

    def start_anywhere(self) -> None:
        """Search the whole map. Any pose that there is stands in until then."""
        self._decision.restart(Phase.ASKED if self._decision.in_use else Phase.GUESSING)
        self._restart(self._tracker.estimate, None, search=True)

    def _restart(self, pose: Estimate | None, spread: Array | None, search: bool) -> None:
        self._hypotheses.start(self.odometry, pose, spread, search)
        for part in (self._views, self._search, self._spreading, self):
            part.reset()
