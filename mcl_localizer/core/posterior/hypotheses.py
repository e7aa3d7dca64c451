"""Places that are followed side by side, each with its own refinement, and how a view weighs them.

Particles alone cannot do this. Resampling lets one of two equal twins die by chance, and the other looks certain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import wrapped
from mcl_localizer.core.posterior.keyframes import Keyframe, Kind
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.kernels.jit import kernel, subroutine

# How well the map matches the world somewhere: the true place's agreement, from chance (0) to perfect (1).
QUALITIES = np.array([0.0, 0.35, 0.65, 0.95])
FIRST_GUESS = np.array([0.1, 0.2, 0.3, 0.4])  # How common each is, until this map has been seen.
MOST = 300
_DISTINCT = 0.3  # Metres between two places.
_CHANGE = 0.01  # The probability that the quality changes, for each unit of evidence.
_TIE = 0.01  # A difference in agreement that says nothing.
_TAIL = 1.2  # The log odds against a slide, for each standard deviation of it.
_BEHIND = 8.0  # Units of evidence behind the best, at which a place is followed no further back.
_FOUND = gaussian.isotropic(0.22, 0.04)  # How well a search places a candidate.
_NO_NOISE = np.zeros((3, 3))


class KeyframeRecord(NamedTuple):
    """A view, and the weights with which a place that was not known yet could have entered just before it."""

    view: Keyframe
    anywhere: float
    near: Estimate | None  # Its share is the weight at its centre.
    qualities: Array  # How common each was thought to be.
    earlier: float = 0.0  # The evidence of all the scans before it.


@dataclass
class PoseHypotheses:
    """Each array has a row for each place. They are all for the moment when dead reckoning was `at` a pose."""

    at: Array
    poses: Array
    covariances: Array
    weights: Array  # Logarithms, which are never normalized.
    qualities: dict[Kind, Array] = field(default_factory=dict)  # The probability of each, by kind of view.

    @classmethod
    def of(cls, at: Array, poses: Array, covariance: Array = _FOUND, weight: float = -math.inf) -> PoseHypotheses:
        return cls(at, np.array(poses), np.tile(covariance, (len(poses), 1, 1)), np.full(len(poses), weight))

    def __len__(self) -> int:
        return len(self.poses)

    def only(self, rows: Array) -> PoseHypotheses:
        qualities = {kind: quality[rows] for kind, quality in self.qualities.items()}
        return PoseHypotheses(self.at, self.poses[rows], self.covariances[rows], self.weights[rows], qualities)

    def joined(self, other: PoseHypotheses) -> PoseHypotheses:
        def qualities(kind: Kind) -> Array:
            parts = [part.qualities.get(kind, np.tile(FIRST_GUESS, (len(part), 1))) for part in (self, other)]
            return np.concatenate(parts)

        return PoseHypotheses(
            self.at,
            np.concatenate([self.poses, other.poses]),
            np.concatenate([self.covariances, other.covariances]),
            np.concatenate([self.weights, other.weights]),
            {kind: qualities(kind) for kind in {**self.qualities, **other.qualities}},
        )

    def distinct(self) -> PoseHypotheses:
        """Return each place once, in its first row and with its greatest weight."""
        return self.only(_distinct(self.poses, self.weights))

    def move_to(self, at: Array, noise: Array = _NO_NOISE) -> None:
        step, self.at = gaussian.between(self.at, at), at
        self.poses, self.covariances = gaussian.predict(self.poses, self.covariances, step, noise)

    def look(self, view: Keyframe | Reading) -> Array | None:
        """Refine the places against a view that was made where they are. Return how far each agrees with it."""
        if not len(self) or (rated := view.sensor.agreement(self.poses, self.covariances, view.observation)) is None:
            return None
        self.poses, self.covariances, agreement = rated
        return agreement

    def weigh(self, past: KeyframeRecord, agreement: Array, entering: Array | None = None) -> None:
        """Take one step of the hidden Markov model. A place that weighs less than it could enter with starts anew."""
        view = past.view
        if (qualities := self.qualities.get(view.kind)) is None:
            qualities = self.qualities[view.kind] = np.tile(past.qualities, (len(self), 1))
        if view.watched and not view.sensor.refines:  # A tag may have been moved. It only picks among places that fit.
            for (model, _), others in self.qualities.items():
                agreement = agreement * (1 - others[:, 0] * model.refines)
        entering = self.weights if entering is None else entering
        terms = view.evidence, view.sensor.chance, view.carried
        _weigh(self.weights, qualities, agreement, entering, past.qualities, *terms)


def trace_back(found: PoseHypotheses, reading: Reading, history: Sequence[KeyframeRecord]) -> PoseHypotheses:
    """Weigh places that were found with this reading, by following them back along the robot's path."""
    found, at = found.distinct(), found.at
    # One pass may leave a place halfway to a better one, whose score it would then borrow.
    for _ in range(3 * reading.is_scan):
        found.look(reading)
        found = found.distinct()
    if (tag := next((past.view for past in reversed(history) if past.view.sensor.identifies), None)) is not None:
        found.move_to(tag.at)  # Along an aisle, only a tag draws neighbours together.
        found.look(tag)
        found.move_to(at)
    rows, noise = np.arange(len(found)), _NO_NOISE
    trail: list[tuple[KeyframeRecord, Array]] = []
    back, leads = found.only(rows), np.zeros(len(found))
    for past in reversed(history):
        view = past.view
        back.move_to(view.at, noise)
        noise = view.noise
        if (agreement := back.look(view)) is None:
            continue
        if not trail:  # One that slides off even now is the place that it slid to.
            ahead = se2.compose(back.poses, gaussian.between(view.at, at))
            slid = se2.separation(ahead, found.poses)[0] > _DISTINCT
            found.poses[slid] = ahead[slid]
        step = np.full((2, len(found)), [[0.0], [-np.inf]])
        step[0, rows], step[1, rows] = agreement, past.anywhere
        if past.near is not None:
            step[1, rows] = np.maximum(past.anywhere, past.near.share + nearness(back.poses, *past.near[:2]))
        trail.append((past, step))
        # A place that has stopped fitting may still be right: it then enters from here on, as after a carry.
        leads = leads + view.evidence * (agreement - view.sensor.chance) / (1 - view.sensor.chance)
        kept = np.flatnonzero(leads > max(leads.max() - _BEHIND, -_BEHIND / 2))
        if not len(kept):
            break
        if len(kept) < len(rows):
            back, rows, leads = back.only(kept), rows[kept], leads[kept]
    for past, (agreement, entering) in reversed(trail):
        found.weigh(past, agreement, entering)
    return found


@subroutine
def _log_ratio(agreement: float, quality: float, evidence: float, chance: float) -> float:
    """Return how much likelier this agreement is at the true place than at a wrong one: each reading is a coin."""
    expected = chance + (1 - chance) * quality
    return evidence * (agreement * math.log(expected / chance) + (1 - agreement) * math.log(1 - quality))


@kernel
def best_gain(qualities: Array, evidence: float, chance: float) -> float:
    """Return the most that the true place, wherever it is, can be expected to gain from a view."""
    gain = 0.0
    for j in range(len(qualities)):
        ratio = _log_ratio(chance + (1 - chance) * QUALITIES[j], QUALITIES[j], evidence, chance)
        gain = max(gain, ratio + math.log(qualities[j]))
    return gain


@kernel
def _weigh(
    weights: Array,
    qualities: Array,
    agreement: Array,
    entering: Array,
    prior: Array,
    evidence: float,
    chance: float,
    carried: float,
) -> None:
    change, best, logs = max(1 - math.exp(-_CHANGE * evidence), carried), 0.0, np.empty(len(prior))
    for share in agreement:
        best = max(best, share)
    for i in range(len(weights)):
        fresh = 1.0 if entering[i] > weights[i] else change
        most, total = -math.inf, 0.0
        for j in range(len(prior)):
            logs[j] = _log_ratio(min(agreement[i] + _TIE, best), QUALITIES[j], evidence, chance)
            most = max(most, logs[j])
        for j in range(len(prior)):
            qualities[i, j] = (qualities[i, j] + fresh * (prior[j] - qualities[i, j])) * math.exp(logs[j] - most)
            total += qualities[i, j]
        for j in range(len(prior)):
            qualities[i, j] /= total
        stayed = entering[i] if entering[i] > weights[i] else weights[i] + math.log(1 - carried)
        weights[i] = stayed + most + math.log(total)


def slide_odds(squared: Any) -> Any:
    """Return the log odds of a slide by this squared Mahalanobis distance. The tail is heavy: poses slide unnoticed."""
    return _TAIL * (1 - (1 + squared) ** 0.5)


def nearness(poses: Array, centre: Array, covariance: Array) -> Array:
    """Return the log odds of each pose against the centre."""
    gaussian.invert_into(covariance, inverse := np.empty((3, 3)))
    delta = gaussian.offsets(poses, centre)
    return slide_odds(np.einsum("ni,ij,nj->n", delta, inverse, delta))


@kernel
def _distinct(poses: Array, weights: Array) -> Array:
    kept, count = np.empty(min(len(poses), MOST), np.int64), 0
    for i in range(len(poses)):
        for j in kept[:count]:
            metres = _DISTINCT if j else 0.1  # The first may be the pose in use, for which a small correction matters.
            close = (poses[i, 0] - poses[j, 0]) ** 2 + (poses[i, 1] - poses[j, 1]) ** 2 < metres**2
            if close and abs(wrapped(poses[i, 2] - poses[j, 2])) < 0.6 * metres:
                weights[j] = max(weights[j], weights[i])
                break
        else:
            kept[count], count = i, count + 1
            if count == MOST:
                break
    return kept[:count]
