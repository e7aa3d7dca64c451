"""Decides between the two tracks when they part. Log odds are for the scans' track, against the filter's."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.reading import BEYOND_DOUBT, SAME_PLACE, SLIDE, Motion, Reading
from mcl_localizer.kernels.jit import kernel

_DECISIVE = math.log(BEYOND_DOUBT / (1 - BEYOND_DOUBT))
_VIEW = 3.0  # Metres of driving that bring a whole view of new surface.
_LEAST_TRUST = 0.3  # What the map's evidence counts for, if it may all come from one thing that was moved.
_MIRRORED = 0.1  # Metres for which the scans must mirror wheels of no record, to show that those have no sign.
_SLIP, _PLAY = 3.0, 0.05  # Standard deviations by which two odometries differ if one has failed, and the least of one.
# The prior, if one odometry has failed: while the wheels roll, and while they stand still, which they seldom get wrong.
_ROLLING, _PARKED = -1.0, -10.0
_CHALLENGER = -2.0  # The prior of a second track that was put at a better fit, and did not drive there.
_STRONGEST, _MEMORY = 3.0, 50.0  # The most that other priors say, and the metres over which past decisions fade.
_SWITCH, _LEAD = 3.0, 1.0  # The odds that a change of the lead takes for each metre of its jump, and at most if short.


@kernel
def distance(first: Array, second: Array) -> float:
    """Return how far apart two poses put a thing that is 2 m away."""
    turn = gaussian.between(first, second)[2]
    return math.sqrt((first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (2 * turn) ** 2)


class TrackSelector:
    def __init__(self) -> None:
        self._slip, self._variance = np.zeros(3), np.zeros(3)  # Scans less wheels, and its noise, over the last metre.
        self._steps = 0.0, 0.0  # Forward, by wheels and by scans, averaged over the last few.
        self._record = 0.0  # Which odometry has been right, when one had failed.
        self.reunite()

    def reunite(self, challenged: bool = False) -> None:
        """Note that the tracks are one again, or that the second has just been put at a better fit."""
        self.odds, self.scans_lead = 0.0, False
        self._challenged, self._mirrored = challenged, 0.0
        self._past = self._present = 0.0  # The map's evidence, from the views that were passed and from this one.
        self._failed, self._rolled = 0.0, 0.0  # The probability that one odometry has failed, and the wheels' path.

    @property
    def trusts_scans(self) -> bool:
        """Whether scan odometry is the better guide. It is, until the map says otherwise."""
        return self.scans_lead or min(self._record, 0.0) + self._past + self._present > _ROLLING

    @property
    def doubt(self) -> float:
        """The probability that the track which does not lead is the right one."""
        if self._challenged and self.scans_lead:  # It was picked for its fit, so a lead proves little.
            return 0.5
        return 0.5 - 0.5 * math.tanh((self.odds if self.scans_lead else -self.odds) / 2)

    def move(self, motion: Motion) -> None:
        wheels, scans, claimed, seen = _note_slip(self._slip, self._variance, *motion.wheels, motion.scans.move)
        # A track that stands still must not be paid again and again for the same view.
        self._past += self._present * min((scans if self._present > 0 else wheels) / _VIEW, 1.0)
        self._rolled += wheels
        # Encoders with one channel report reversing as advancing. A cart or a crowd seldom makes the scans do that.
        if self._mirrored < 1:
            share = abs(claimed) / _MIRRORED * math.exp(max(self._record, 0.0))
            self._steps = claimed, seen = (self._steps[0] + claimed) / 2, (self._steps[1] + seen) / 2
            self._mirrored = max(self._mirrored + (share if abs(claimed + seen) < claimed / 2 else -share), 0.0)
        self._record *= math.exp(-max(wheels, scans) / _MEMORY)

    def weigh(self, reading: Reading, motion: Motion, filtered: Estimate, scanned: Estimate, trust: float) -> bool:
        """Take the two tracks, each refined by this scan. Say whether one is beyond doubt."""
        odds = reading.sensor.compare(filtered.pose, scanned.pose, reading.observation)
        self._present = odds * min(_LEAST_TRUST + trust, 1.0)
        evidence = self._past + self._present
        self.odds = self._prior(motion, filtered, scanned) + evidence
        gap = distance(filtered.pose, scanned.pose)
        if self.scans_lead:
            self.scans_lead = self.odds > -min(_SWITCH * max(gap - SAME_PLACE, 0.0), _DECISIVE)
        else:
            self.scans_lead = self.odds > min(_SWITCH * gap, _LEAD if gap < 2 * SAME_PLACE else _DECISIVE)
        side = 1 if self.scans_lead else -1
        if decided := side * self.odds > _DECISIVE and side * evidence > _DECISIVE / 2:
            self._record += self._failed * (side * _STRONGEST - self._record) / 2
        # A filter that is surely wrong must not wait for the map: by then it may be too far off to be of any help.
        return decided or (self.odds > _DECISIVE and gap > SAME_PLACE)

    def _prior(self, motion: Motion, filtered: Estimate, scanned: Estimate) -> float:
        squared = float((self._slip**2 / (self._variance + _PLAY**2)).sum()) / _SLIP**2
        self._failed = max(self._failed, 1 - math.exp(-(squared**2)))
        if self._mirrored >= 1:
            return _STRONGEST + max(self._record, 0.0)
        if self._challenged:
            return _CHALLENGER
        if self._rolled < _PLAY / 5:
            return _PARKED
        # While the odometries agree, a filter that leaves the second track has more likely followed a chance fit.
        squared = gaussian.mahalanobis(filtered.pose, scanned.pose, scanned.covariance + SLIDE)
        agreeing = min(math.sqrt(1 + squared) - 1, _STRONGEST * motion.inlier_weight)
        return agreeing + self._failed * (_ROLLING + self._record - agreeing)


@kernel
def _note_slip(slip: Array, variance: Array, wheels: Array, noise: Array, scans: Array) -> tuple[float, ...]:
    """Add a step to the sums, which fade over a metre or radian. Return the moves' sizes, and their way forward."""
    by_wheels, by_scans = gaussian.step_size(wheels), gaussian.step_size(scans)
    kept = math.exp(-max(by_wheels, by_scans))
    for i in range(3):
        slip[i], variance[i] = kept * slip[i] + scans[i] - wheels[i], kept**2 * variance[i] + noise[i, i]
    return by_wheels, by_scans, wheels[0], scans[0]
