"""Starts a replay where the recorded localizer was, if that pose fits the map."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from mcl_localizer.core.base.events import format_pose
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.bags.records import INITIAL_POSE, Elapsed
from mcl_localizer.offline.plan.plan import Plan
from mcl_localizer.offline.recorded.comparison import DISAGREEMENT_M, PosePairCollector
from mcl_localizer.offline.recorded.poses import find_recorded_poses, has_recorded_poses
from mcl_localizer.offline.replay.setup import Reader, Setup
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

_PROBE_POSES = 20  # Chosen: recorded poses whose fit decides whether to start there.
_MAX_WAIT_S = 60.0  # Chosen: for the first recorded pose.


class Unaided(NamedTuple):
    """How a replay with no initial pose fared."""

    found_at: float | None  # Seconds into the run at which it was first tracking.
    metres: float | None  # Its distance from the recorded pose then.

    def __str__(self) -> str:
        if self.found_at is None:
            return "with no initial pose, we would not have found the robot on this drive"
        where = ""
        if self.metres is not None:
            agrees = self.metres <= DISAGREEMENT_M
            where = ", at the recorded place" if agrees else f", but {self.metres:.1f} m from the recorded pose"
        when = f"after {self.found_at:.1f} s" if self.found_at >= 0.1 else "at once"
        return f"with no initial pose, we would have found the robot {when}{where}"


class RecordedStart(NamedTuple):
    pose: Array
    unaided: Unaided | None

    @property
    def finding(self) -> Finding:
        message = f"Starting from the recorded localizer's pose {format_pose(self.pose)}, which fits the map."
        return Finding("bag_recorded_start", f"{message} --no-recorded-start turns that off.", "info")


def recorded_start(
    plan: Plan, setup: Setup, read: Reader, ignored: Collection[str], try_unaided: bool
) -> RecordedStart | None:
    """Replay the bag's beginning. With `try_unaided`, go on until a search has found the robot."""
    if not has_recorded_poses(plan, ignored):
        return None
    parameters = replace(setup.parameters, start_without_pose=try_unaided, set_initial_pose=False)
    replay = replace(setup, parameters=parameters).replay()
    pairs, elapsed = PosePairCollector(replay.pipeline.maps), Elapsed()
    recorded = find_recorded_poses(plan, ignored, pairs.add)
    first_odometry = start = found_at = None
    with read("trying the recorded pose") as records:
        unprompted = (record for record in records if record.type != INITIAL_POSE)
        results = (event for event in replay.run(recorded.watch(unprompted)) if isinstance(event, Result))
        for number, result in enumerate(results):
            elapsed.advance(result.stamp, may_be_stray=result.observation is None)
            recorded.add((number, elapsed.seconds, result))
            first_odometry = result.odometry if first_odometry is None else first_odometry
            if found_at is None and result.publishable:
                found_at = elapsed.seconds
            is_due = len(pairs) >= _PROBE_POSES or elapsed.seconds > _MAX_WAIT_S
            if start is None and is_due and (start := pairs.start(first_odometry)) is None:
                return None
            if start is not None and (found_at is not None or not try_unaided):
                break
    recorded.finish()
    if start is None and (start := pairs.start(first_odometry)) is None:
        return None
    return RecordedStart(start, Unaided(found_at, pairs.first_distance()) if try_unaided else None)
