"""What the posterior says of the pose, in the few numbers that the decision needs."""

from __future__ import annotations

import math
from typing import NamedTuple

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.posterior.hypotheses import PoseHypotheses
from mcl_localizer.core.sensors.reading import BEYOND_DOUBT, SAME_PLACE
from mcl_localizer.kernels.jit import kernel

_BETTER = 1.0  # The log odds by which a place must lead, to replace a guess or to correct the pose.
# The best of many places gains by chance, as a random walk does: so much of its log odds for the square root of the
# evidence beyond about one scan's, and at most.
_SELECTION_BIAS, _ONE_SCAN, _MOST_BIAS = 0.65, 30.0, 6.0


class Rival(NamedTuple):
    row: int
    pose: Array
    gap: float  # Metres from the leader, or infinity if it faces another way.


class PosteriorSummary(NamedTuple):
    """What the posterior says of the leader."""

    places: int
    confidence: float  # Its probability, with all that are as good as the same place.
    proof: float  # The same for a leader that was picked from many, with its neighbours along a corridor.
    known: float  # The probability that the robot is at any of the places.
    better: Rival | None  # The heaviest place, if that is clearly not the leader.
    beaten: bool  # That one is likelier than not, and beyond doubt among all the places that are known.
    fresh: bool = False  # The views so far are the first few since a start.

    @property
    def several(self) -> bool:
        """Whether the robot is at one of several other places that are known."""
        return self.known - self.confidence > 0.5 and not self.beaten


def verdict_on(
    places: PoseHypotheses, probabilities: Array, known: float, evidence: float, fresh: bool
) -> PosteriorSummary:
    """The first place is the leader. `evidence` is that of the views by which searches have picked the places."""
    poses, weights = places.poses, places.weights
    if not len(weights):
        return PosteriorSummary(0, 0.0, 0.0, 0.0, None, False)
    confidence, best = _around(poses, probabilities, 0, SAME_PLACE), int(weights.argmax())
    bias = math.exp(min(max(_SELECTION_BIAS * (math.sqrt(evidence) - math.sqrt(_ONE_SCAN)), 0.0), _MOST_BIAS))
    own = _around(poses, probabilities, 0, 2 * SAME_PLACE)
    rival = _around(poses, probabilities, best, 2 * SAME_PLACE) if best else own
    beaten = confidence < 1 - BEYOND_DOUBT and rival > 0.5 and _discounted(rival, known, bias) > BEYOND_DOUBT
    better = None
    if weights[best] > weights[0] + _BETTER:
        metres, radians = se2.separation(poses[0], poses[best])
        better = Rival(best, poses[best].copy(), metres if radians < SAME_PLACE else math.inf)
    return PosteriorSummary(len(weights), confidence, _discounted(own, 1.0, bias), known, better, beaten, fresh)


def _discounted(probability: float, total: float, bias: float) -> float:
    return probability / (probability + max(total - probability, 0.0) * bias + 1e-300)


@kernel
def _around(poses: Array, probabilities: Array, row: int, metres: float) -> float:
    """Return the probability of a place, with all that lie this near it and face its way."""
    total = 0.0
    for i in range(len(poses)):
        x, y, turn = gaussian.between(poses[row], poses[i])
        total += probabilities[i] * (x * x + y * y < metres**2 and abs(turn) < SAME_PLACE)
    return total
