"""Follow one place: odometry predicts, the filter guides, and every observation refines."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcl_localizer.core import events, gaussian, se2
from mcl_localizer.core.belief import Belief
from mcl_localizer.core.events import Finding, Report
from mcl_localizer.core.gaussian import Estimate
from mcl_localizer.core.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.se2 import Array
from mcl_localizer.core.sensors.base import Alignment, Rating, SensorModel

CLEARLY_BETTER = 0.25  # The gain in fit that justifies a jump.
_BETTER = 0.12  # The gain that justifies a correction nearby.
_AGREEMENT = 14.0  # A squared Mahalanobis distance that three honest dimensions exceed once in 300.
_STILL = np.zeros(3)
_FAN = np.array(
    list(itertools.product((-0.5, -0.25, 0, 0.25, 0.5), (-0.5, -0.25, 0, 0.25, 0.5), (-0.3, -0.15, 0, 0.15, 0.3)))
)
_FAN_SPREAD = np.broadcast_to(gaussian.isotropic(0.12, 0.07), (len(_FAN), 3, 3))
_LEAST_SPREAD = gaussian.isotropic(0.02, 0.01)  # Or particles would be stacked on one pose until the robot moves.


class Tracker:
    """`estimate` is None until `start` or, after `spread`, the first update."""

    def __init__(self, belief: Belief, motion: MotionModel, report: Report) -> None:
        self.belief, self.motion = belief, motion
        self.estimate: Estimate | None = None
        self.anywhere = False  # The filter was spread, and has not settled on one place.
        self._report = report
        self._last_step = _STILL
        self._surprise = 0.0
        self._slack = np.zeros((3, 3))  # Noise on top of the model, while recent steps needed correcting.
        self._begin()

    def start(self, places: Sequence[Estimate], rough: bool) -> None:
        """Follow the first of the places, and put the filter on all of them. A `rough` one may be half a metre off."""
        self.belief.start([place._replace(covariance=place.covariance + _LEAST_SPREAD) for place in places])
        self.estimate = Estimate(places[0].pose, places[0].covariance + _LEAST_SPREAD)
        self.anywhere = False
        self._begin(rough)

    def spread(self, grid: Grid) -> None:
        self.belief.spread(grid)
        self.anywhere = True
        self._begin()

    def _begin(self, rough: bool = False) -> None:
        self._since_update = self._since_estimate = _STILL
        self._parked = -3 if rough else 0  # A rough pose may settle for a few observations before it is held.
        self._usual_fit = 1.0 if rough else 0.0
        self._unrefined = math.inf  # Metres driven since a sensor that refines was heard.

    def vet(self, step: Array, plausible: bool, sensor: SensorModel[Any], observation: Any) -> Array:
        """Return the step or, if the odometry has jumped, the one before it.

        Stamps jitter, so whether it is `plausible` counts only where the observation cannot decide.
        """
        metres, radians = se2.separation(step, self._last_step)
        if metres > 0.25 or radians > 0.4 or not plausible:
            gain = 0.0
            if self.estimate is not None and sensor.refines:
                poses = se2.compose(self.estimate.pose, np.array([step, self._last_step]))
                aligned = sensor.align(poses, _FAN_SPREAD[:2], observation)
                if aligned is not None and aligned.fit.max() > 0.4:
                    gain = aligned.fit[0] - aligned.fit[1]
            if gain < -_BETTER or (gain < _BETTER and not plausible):
                message = f"The odometry jumped {events.gap(_STILL, step)}, which was not taken as motion."
                self._report(Finding("odometry_jump", message + " Check whether its source restarted."))
                return self._last_step
        self._last_step = step if math.hypot(step[0], step[1]) < 0.5 and abs(step[2]) < 0.5 else _STILL
        return step

    def advance(self, step: Array, sensor: SensorModel[Any], observation: Any, update: bool) -> Rating | None:
        """Take in a step and the observation at its end. Only an `update` involves the filter."""
        self._since_update = se2.compose(self._since_update, step)
        self._unrefined = 0.0 if sensor.refines else self._unrefined + math.hypot(step[0], step[1])
        starts = [] if self.estimate is None else [self._predict(self.estimate, step)]
        if update:
            filtered = self.belief.update(self.motion, self._since_update, sensor, observation)
            self._since_update = _STILL
            starts = self._reconcile(starts, filtered)
        if not starts:
            return None
        poses, covariances = np.array([s.pose for s in starts]), np.array([s.covariance for s in starts])
        aligned = sensor.align(poses, covariances, observation)
        if aligned is None:
            self._settle(starts[0], refined=False)
            return None
        best = self._arbitrate(aligned) if len(starts) > 1 else 0
        estimate, rating = (
            Estimate(aligned.poses[best], aligned.covariances[best], starts[best].share),
            aligned.rating(best),
        )
        if sensor.refines and not self.anywhere:
            estimate, rating = self._catch_slip(estimate, rating, sensor, observation)
        if self.estimate is not None and sensor.refines:
            miss = se2.between(se2.compose(self.estimate.pose, self._since_estimate), estimate.pose)
            self._slack += 0.3 * (10 * (rating.fit > 0.5) * np.diag(np.minimum(miss**2, 0.02)) - self._slack)
        self._settle(estimate, sensor.refines and not self.anywhere)
        return rating

    def _predict(self, estimate: Estimate, step: Array) -> Estimate:
        self._since_estimate = step = (
            step if self._since_estimate is _STILL else se2.compose(self._since_estimate, step)
        )
        poses, covariances = gaussian.predict(
            estimate.pose[np.newaxis], estimate.covariance[np.newaxis], step, self.motion.covariance(step) + self._slack
        )
        return Estimate(poses[0], covariances[0], estimate.share)

    def _reconcile(self, predicted: list[Estimate], filtered: Estimate) -> list[Estimate]:
        """Return where refinement starts: one fused estimate or, if they disagree, the prediction and the filter's."""
        if (
            self.anywhere or self._unrefined > 1.0 or not predicted
        ):  # The prediction knows nothing that the filter does not.
            self.anywhere = self.anywhere and not filtered.is_compact()
            return [filtered]
        guess = predicted[0]
        pose, covariance, distance = gaussian.intersect(
            guess.pose, guess.covariance, filtered.pose, filtered.covariance + _LEAST_SPREAD
        )
        self._surprise *= 0.95
        return [Estimate(pose, covariance)] if distance < _AGREEMENT else [guess, filtered._replace(share=1.0)]

    def _arbitrate(self, aligned: Alignment) -> int:
        """Choose between the refined prediction (0) and the filter's (1). The filter follows if it loses."""
        metres, radians = se2.separation(aligned.poses[0], aligned.poses[1])
        far = metres > 0.5 or radians > 0.35
        if aligned.fit[1] - aligned.fit[0] < (CLEARLY_BETTER if far else 0.03):
            self._bring_filter(Estimate(aligned.poses[0], aligned.covariances[0]), float(aligned.fit[0]))
            return 0
        if far:
            evidence = f"the particles found a fit of {aligned.fit[1]:.2f} against {aligned.fit[0]:.2f}"
            self._report(events.jump(aligned.poses[0], aligned.poses[1], evidence))
        return 1

    def _catch_slip(
        self, estimate: Estimate, rating: Rating, sensor: SensorModel[Any], observation: Any
    ) -> tuple[Estimate, Rating]:
        """When the fit drops, try poses all around: a wheel may have slipped further than refinement reaches."""
        usual, self._usual_fit = self._usual_fit, self._usual_fit + 0.2 * (rating.fit - self._usual_fit)
        if rating.fit > usual - _BETTER:
            return estimate, rating
        fan = sensor.align(se2.compose(estimate.pose, _FAN), _FAN_SPREAD, observation)
        assert fan is not None
        metres, radians = se2.separation(fan.poses, estimate.pose)
        best = int(np.argmax(fan.fit - 0.15 * (metres + radians) - 2 * (metres > 0.8)))
        if fan.fit[best] < max(rating.fit + _BETTER + 0.1 * metres[best], 0.6 * usual, 0.45) or metres[best] > 0.8:
            return estimate, rating
        corrected = Estimate(fan.poses[best], fan.covariances[best])
        if metres[best] > 0.3 or radians[best] > 0.2:
            evidence = f"the fit nearby is {fan.fit[best]:.2f} against {rating.fit:.2f}"
            self._report(
                Finding("correction", f"Corrected by {events.gap(estimate.pose, corrected.pose)}: {evidence}.", "info")
            )
        self._bring_filter(corrected, float(fan.fit[best]))
        self._usual_fit = usual
        return corrected, fan.rating(best)

    def _bring_filter(self, estimate: Estimate, fit: float) -> None:
        """Odometry has led the particles astray. Say so if that keeps happening while the map fits."""
        self.belief.start([estimate._replace(covariance=estimate.covariance + 4 * _LEAST_SPREAD)])
        self._since_update = _STILL
        self._surprise += fit > 0.5
        if self._surprise > 3:
            self._surprise = 0.0
            message = "The odometry is worse than its noise parameters claim. Tracking goes on from the scans."
            self._report(Finding("odometry_noise", message + " `mcl_localizer calibrate` fits better values."))

    def _settle(self, estimate: Estimate, refined: bool) -> None:
        """Adopt the estimate, unless the robot is parked: the same view again would add only jitter and false certainty."""
        forward, left, turn = self._since_estimate.tolist()
        self._parked = self._parked + 1 if math.hypot(forward, left) < 0.002 and abs(turn) < 0.001 else 0
        if refined and self._parked > 0 and self.estimate is not None:
            metres, radians = se2.separation(self.estimate.pose, estimate.pose)
            if metres < 0.03 and radians < 0.012:
                return
        self.estimate, self._since_estimate = estimate, _STILL
