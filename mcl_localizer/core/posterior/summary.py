"""The few numbers of the posterior that the state machine needs."""

from __future__ import annotations

import math
from typing import NamedTuple

from mcl_localizer.core.base.thresholds import DECISIVE_PROBABILITY, SAME_PLACE_DISTANCE
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.posterior.hypotheses import PoseHypotheses
from mcl_localizer.kernels.jit import kernel

_BETTER_LOG_ODDS = 1.0  # By which a hypothesis must exceed the published one, to replace or correct it. Chosen.
# Selection bias: the best of many places gains log odds by chance, as the maximum of many random walks does.
_BIAS_PER_ROOT_READING = 0.65  # Log odds. Chosen.
_UNBIASED_READINGS = 30.0  # About one scan's, whose bias the sensor's `chance` already covers. Chosen.
_MAX_BIAS_LOG_ODDS = 8.0  # Chosen.


class Competitor(NamedTuple):
    row: int
    pose: Array
    distance: float  # From the published pose, in metres or radians.


class PosteriorSummary(NamedTuple):
    hypotheses: int
    probability: float  # Of the published hypothesis, with those at the same place.
    debiased_probability: float  # The same less the selection bias, with its neighbours along a corridor.
    on_map_probability: float  # Of all hypotheses together.
    better: Competitor | None  # The heaviest hypothesis, if it is clearly heavier than the published one.
    is_outweighed: bool  # That one is likelier than not, and decisive among the hypotheses.
    is_starting: bool = False  # Only a few keyframes have come since the last start.

    @property
    def is_multimodal(self) -> bool:
        """Whether the robot is probably at one of several other hypotheses."""
        return self.on_map_probability - self.probability > 0.5 and not self.is_outweighed


def summarize(
    hypotheses: PoseHypotheses,
    probabilities: Array,
    on_map: float,
    readings: float,
    is_starting: bool,
    tolerance_m: float,
) -> PosteriorSummary:
    """`readings` are the effective readings of the keyframes by which searches have selected the hypotheses."""
    poses, log_weights, published = hypotheses.poses, hypotheses.log_weights, hypotheses.published_row
    if not len(poses):
        return PosteriorSummary(0, 0.0, 0.0, 0.0, None, False)
    probability, best = (
        _probability_near(poses, probabilities, published, max(tolerance_m, SAME_PLACE_DISTANCE)),
        int(log_weights.argmax()),
    )
    log_bias = _BIAS_PER_ROOT_READING * (math.sqrt(readings) - math.sqrt(_UNBIASED_READINGS))
    bias = math.exp(min(max(log_bias, 0.0), _MAX_BIAS_LOG_ODDS))
    own = _probability_near(poses, probabilities, published, 2 * SAME_PLACE_DISTANCE)
    other = own if best == published else _probability_near(poses, probabilities, best, 2 * SAME_PLACE_DISTANCE)
    outweighed = (
        probability < 1 - DECISIVE_PROBABILITY and other > 0.5 and _debiased(other, on_map, bias) > DECISIVE_PROBABILITY
    )
    better = None
    if log_weights[best] > log_weights[published] + _BETTER_LOG_ODDS:
        better = Competitor(best, poses[best].copy(), gaussian.pose_distance(poses[published], poses[best]))
    return PosteriorSummary(len(poses), probability, _debiased(own, 1.0, bias), on_map, better, outweighed, is_starting)


def _debiased(probability: float, total: float, bias: float) -> float:
    """Return a part's share of a total, after dividing its odds by `bias`."""
    return probability / (probability + max(total - probability, 0.0) * bias + 1e-300)


@kernel
def _probability_near(poses: Array, probabilities: Array, row: int, metres: float) -> float:
    """Return the probability of a hypothesis, with all that lie this near it and face its way."""
    total = 0.0
    for i in range(len(poses)):
        x, y, turn = gaussian.between(poses[row], poses[i])
        total += probabilities[i] * (x * x + y * y < metres**2 and abs(turn) < SAME_PLACE_DISTANCE)
    return total
