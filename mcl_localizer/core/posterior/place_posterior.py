"""One posterior over places: the pose in use, each place that a search has found, and "somewhere else".

It is a hidden Markov model. A hypothesis is a place together with how well the map matches the world there. So a
stale map lowers what a view can prove, but refutes nothing. The past views are kept: a place that is found late is
weighed over them, and then joins the others.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.posterior.hypotheses import FIRST_GUESS, KeyframeRecord, PoseHypotheses, best_gain, trace_back
from mcl_localizer.core.posterior.keyframes import MEMORY, Keyframe
from mcl_localizer.core.posterior.summary import PosteriorSummary, verdict_on
from mcl_localizer.core.sensors.reading import BREAK, SAME_PLACE, Reading, within
from mcl_localizer.kernels.jit import kernel

_HEADINGS = 36  # That count as different places.
_WRONG = 0.04  # The odds that a given pose is somewhere else altogether.
_NEAR_GIVEN = 0.3  # The odds of each place right beside it.
_FIRST_VIEW = -5.0, 8.0  # The most log odds that a given pose loses or gains by its first view.
_NO_VERDICT = -0.55, -0.25  # Agreement, from chance (0) to perfect (1), that poses have both if right and if wrong.
_ASTRAY = 0.01  # The probability at each view that a pose which is adrift is further off than it says.
_LATE = 0.05  # The odds that the true place only begins to fit now, as when the robot drives out of an unmapped room.
_ANY_MAP = 0.01  # The odds that a map is not of the place where the robot is, before anything is known.
_ON_MAP = 0.05  # The odds that a robot has left a map that is known to be of its building.
_LEARNING = 0.005  # How fast the map's usual quality is learnt, for each unit of evidence.
_NEGLIGIBLE = 18.0  # The log odds against the best, at which a place is dropped.
_UNWATCHED = np.array([1e-3, 0.03, 1, 1])  # Without scans, a carry is far likelier than a map that is of no use.
_SOMEWHERE = gaussian.isotropic(1.0, 0.5)  # Stands in for the covariance of "somewhere else".
_FRESH, _MOST_VIEWS = 5, 400


class PlacePosterior:
    """The leader, which is the first of `places`, stands for the pose that is published."""

    places: PoseHypotheses
    history: deque[KeyframeRecord]
    probabilities: Array  # Of the places. The rest is for somewhere else.
    total: float  # The weight of all hypotheses.
    unfound: float  # The most that a place could weigh by now, if no search has found it.
    verdict: PosteriorSummary

    def __init__(self) -> None:
        self.log_count = 0.0  # Of distinct places on the map.
        self._usual: dict[Hashable, Array] = {}  # How common each quality is on this map, by kind of view.
        self._off_map = _ANY_MAP
        self.start(np.zeros(3))

    def set_area(self, square_metres: float) -> None:
        """Take a new map. The leader keeps its weight, and shows like any other whether it suits the map."""
        self.log_count = math.log(max(square_metres / SAME_PLACE**2 * _HEADINGS, 1.0))
        self._usual.clear()
        self.history.clear()
        self.places = self.places.only(np.arange(min(len(self.places), 1)))
        self._sum_up()

    def start(self, at: Array, pose: Estimate | None = None, spread: Array | None = None, search: bool = False) -> None:
        """Begin again from a pose that may be off by `spread` more than it says. With none, it only stands in."""
        self.history, self._near = deque(maxlen=_MOST_VIEWS), None
        self._complete_at: KeyframeRecord | None
        self._views, self._evidence = 0, 0.0  # Since the start.
        self.places = PoseHypotheses.of(at, np.empty((0, 3)))
        self._elsewhere = math.log(self._off_map)
        self.unfound, self._complete_at = math.inf if search else -math.inf, None
        if pose is not None:
            self.stand_in(pose, at)
        if pose is not None and spread is not None:
            self.places.weights[0], self._off_map = 0.0, _ON_MAP  # Whoever gives a pose vouches for the map too.
            self._elsewhere = math.log(_WRONG * _ON_MAP)
            self._near = Estimate(pose.pose, pose.covariance + spread, math.log(_NEAR_GIVEN))
        self._sum_up()

    def stand_in(self, guess: Estimate, at: Array) -> None:
        """Let a guess lead that has earned no weight, and drop the other places."""
        weight = self._elsewhere - 2 * _NEGLIGIBLE
        self.places = PoseHypotheses.of(at, guess.pose[np.newaxis], guess.covariance, weight)
        self._sum_up()

    def weigh(self, view: Keyframe, leader: Estimate | None, predicted: Estimate | None) -> None:
        """Take in a view. The tracker knows the leader best, as it was `predicted` and as the view refined it."""
        self.follow(view.at, leader, view.noise)
        if (agreement := self.places.look(view)) is None and len(self.places):
            return
        support = 0.0 if self._near is None or agreement is None else _first_view_odds(view, float(agreement[0]))
        self._elsewhere -= max(support, 0.0)
        past = self._record(view, predicted)
        self._elsewhere -= min(support, 0.0)  # That makes the pose doubtful, but no other place likelier.
        gain = best_gain(past.qualities, view.evidence, view.sensor.chance)
        if agreement is not None:
            before = float(self.places.weights[0])
            stale = self.places.qualities[view.kind][0, 0] if view.kind in self.places.qualities else 0.0
            self.places.weigh(past, agreement)
            # A map that is known to be of no use here says nothing against the pose either.
            self._elsewhere += stale * min(self.places.weights[0] - before, 0.0)
            # No place can do better than a leader that fits as well as the map allows.
            gain += self.places.qualities[view.kind][0, -1] * min(self.places.weights[0] - before - gain, 0.0)
            self._prune()
            self._learn(view)
        beside = past.near.share if past.near else -math.inf  # Where a pose that is given, or adrift, may really be.
        self.unfound = max(self.unfound, past.anywhere, beside) + gain
        self._sum_up()

    def follow(self, at: Array, leader: Estimate | None, *noise: Array) -> None:
        """Bring the places up to the present."""
        self.places.move_to(at, *noise)
        if leader is not None and len(self.places):
            self.places.poses[0], self.places.covariances[0] = leader[:2]

    def propose(self, place: Estimate, reading: Reading, at: Array, leader: Estimate | None, refined: bool) -> None:
        """Take the filter's estimate as a rival. Where no scan has `refined` the rivals, it knows its own best."""
        self.follow(at, leader)
        metres, radians = se2.separation(self.places.poses, place.pose)
        known = np.flatnonzero((metres < SAME_PLACE) & (radians < SAME_PLACE))
        if not refined and known.any():
            self.places.poses[known[-1]], self.places.covariances[known[-1]] = place[:2]
        elif self.history:
            self._admit(
                trace_back(PoseHypotheses.of(at, place.pose[np.newaxis], place.covariance), reading, self.history)
            )

    def note_search(self) -> None:
        """Note that a search has begun, which will find any place that could have won by now."""
        self.unfound = -math.inf

    def take_search(self, found: PoseHypotheses, newest: KeyframeRecord) -> None:
        """Add a search's places, after weighing them by the views that have come since its `newest`."""
        history = list(self.history)
        if not (known := [index for index, past in enumerate(history) if past is newest]):
            self.unfound = math.inf  # The robot has been carried since.
            return
        for past in history[known[0] + 1 :]:
            found.move_to(past.view.at, past.view.noise)
            if (agreement := found.look(past.view)) is not None:
                found.weigh(past, agreement, np.full(len(found), past.anywhere))
        self._admit(found)
        self.note_complete()

    def note_complete(self) -> None:
        self._complete_at = self.history[-1] if self.history else None

    @property
    def complete(self) -> bool:
        """Whether no place that fits is missing."""
        return bool(self.history) and self.history[-1] is self._complete_at

    @property
    def awaits_search(self) -> bool:
        return self.unfound == math.inf

    def _admit(self, found: PoseHypotheses) -> None:
        found.move_to(self.places.at)
        self.places = self.places.joined(found.only(np.argsort(-found.weights, kind="stable")))
        self._prune()
        self._sum_up()

    def promote(self, row: int) -> Estimate:
        """Make a place the leader, and return it."""
        self.places = self.places.only(np.array([row, *(other for other in range(len(self.places)) if other != row)]))
        self._sum_up()
        return Estimate(self.places.poses[0].copy(), self.places.covariances[0].copy())

    def estimates(self) -> list[Estimate]:
        shares = self.probabilities / max(self.probabilities.sum(), 1e-300) + 1e-12
        return [Estimate(*place) for place in zip(self.places.poses, self.places.covariances, shares, strict=True)]

    def spread(self, in_use: bool) -> Array:
        """Return the covariance that the doubt about the place adds. For a mere guess, that is of all the others."""
        known = self.verdict.known
        if len(self.places) < 2:
            return (1 - known) * _SOMEWHERE
        delta = gaussian.offsets(self.places.poses, self.places.poses[0])
        return (1 - known) * _SOMEWHERE + (delta.T * self.probabilities / (1.0 if in_use else known + 1e-300)) @ delta

    def map_is_stale(self, view: Keyframe) -> bool:
        """Say whether the map at the leader is no better than chance."""
        return view.kind in self.places.qualities and self.places.qualities[view.kind][0, 0] > 0.9

    def _record(self, view: Keyframe, predicted: Estimate | None) -> KeyframeRecord:
        """Let some of the weight be carried off, and note where a place that is not known yet could enter."""
        astray = (
            0.0
            if predicted is None
            else _ASTRAY * (1 - within(gaussian.max_position_variance(predicted.covariance))) ** 2
        )
        carried = self.total + math.log(view.carried + astray + 1e-300)
        if view.carried > BREAK:
            self.history.clear()  # The earlier views may be of somewhere else.
        self._elsewhere = float(np.logaddexp(self._elsewhere, carried + view.watched * math.log(self._off_map) / 2))
        # `_elsewhere` is only the part of the doubt that is off the map. At first, the rest is open to a search.
        entering = math.log(_LATE) if self.history else -math.log(self._off_map)
        near, self._near = self._near, None
        if near is not None and predicted is not None:
            near = near._replace(pose=predicted.pose)
        elif predicted is not None and len(self.places) and astray > _ASTRAY / 100:  # It may have slid.
            near = Estimate(self.places.poses[0].copy(), predicted.covariance, float(self.places.weights[0]))
        anywhere = max(carried - math.log(self._off_map), self._elsewhere + entering) - self.log_count
        usual = self._usual.setdefault(view.kind, FIRST_GUESS)
        usual = usual if view.watched else usual * _UNWATCHED / (usual @ _UNWATCHED)
        self.history.append(KeyframeRecord(view, anywhere, near, usual, self._evidence))
        self._views, self._evidence = self._views + 1, self._evidence + view.evidence * view.watched
        while self.history[0].view.driven < view.driven - MEMORY:
            self.history.popleft()
        return self.history[-1]

    def _learn(self, view: Keyframe) -> None:
        """Learn from the leader, as far as it is believed, how good this map usually is, and that it is of here."""
        rate, quality = _LEARNING * view.evidence * self.verdict.confidence, self.places.qualities[view.kind][0]
        usual = self._usual[view.kind]
        self._usual[view.kind] = usual + min(rate, 0.5) * (0.9 * quality + 0.1 / len(quality) - usual)
        self._off_map += min(10 * rate, 1.0) * (max(quality[0], _ON_MAP) - self._off_map)

    def _prune(self) -> None:
        if len(weights := self.places.weights) > 1:
            rivals = 1 + np.argsort(-weights[1:], kind="stable")
            rivals = rivals[weights[rivals] > weights.max() - _NEGLIGIBLE]
            self.places = self.places.only(np.concatenate([[0], rivals])).distinct()

    def _sum_up(self) -> None:
        self.probabilities, self.total, known = _normalize(self.places.weights, self._elsewhere)
        evidence = self._evidence - self.history[0].earlier if self.history else 0.0
        self.verdict = verdict_on(self.places, self.probabilities, known, evidence, self._views <= _FRESH)


def _first_view_odds(view: Keyframe, agreement: float) -> float:
    """Return the log odds for a given pose. Chance is what the best of a map's places scores; any one scores less."""
    lead = (agreement - view.sensor.chance) / (1 - view.sensor.chance)
    return float(np.clip(view.evidence * (lead - np.clip(lead, *_NO_VERDICT)), *_FIRST_VIEW))


@kernel
def _normalize(weights: Array, elsewhere: float) -> tuple[Array, float, float]:
    """Return the places' probabilities, the log of all weight, and the sum of the former."""
    most = elsewhere
    for weight in weights:
        most = max(most, weight)
    probabilities, known = np.empty(len(weights)), 0.0
    for i in range(len(weights)):
        probabilities[i] = math.exp(weights[i] - most)
        known += probabilities[i]
    total = known + math.exp(elsewhere - most)
    for i in range(len(weights)):
        probabilities[i] /= total
    return probabilities, most + math.log(total), known / total
