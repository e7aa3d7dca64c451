"""Messages in, results and findings out: the node's pipeline, driven by a recording."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from mcl_localizer.compiling.pool import compile_in_parallel
from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import PoseLike
from mcl_localizer.files.features import load_feature_maps
from mcl_localizer.offline.bags.records import INITIAL_POSE, MAP, MASK, ODOMETRY, TRANSFORMS, Record, is_static
from mcl_localizer.offline.replay.halts import HaltLog
from mcl_localizer.offline.replay.node_clock import NodeClock
from mcl_localizer.offline.replay.outcome import Outcome, OutcomeLog
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.estimation.masks import check_mask
from mcl_localizer.pipeline.pipeline import Pipeline, Result

# Any other type is a sensor's observation.
_ROUTES: dict[str, Callable[[Pipeline, str, Any], object]] = {
    TRANSFORMS: lambda pipeline, topic, message: pipeline.add_transforms(message, static=is_static(topic)),
    ODOMETRY: lambda pipeline, _, message: pipeline.add_odometry(message),
    MAP: lambda pipeline, _, message: pipeline.add_map(message),
    MASK: lambda pipeline, _, message: pipeline.add_mask(message),
    INITIAL_POSE: lambda pipeline, _, message: pipeline.add_initial_pose(message),
}


class Replay:
    """One run of the localizer. Between events, `pipeline` can be asked for its cloud or statistics.

    Without `grid`, the map must be among the records. Without `initial_pose`, the parameters decide how it starts.
    Without `feature_maps`, they name the files.
    """

    def __init__(
        self,
        parameters: Parameters,
        grid: Grid | None = None,
        initial_pose: PoseLike | None = None,
        feature_maps: FeatureMaps | None = None,
    ) -> None:
        compile_in_parallel(parameters)
        self._findings: list[Finding] = []
        self.pipeline = Pipeline(parameters, self._findings.append)
        self.clock = NodeClock(parameters.odom_frame_id)
        self._outcome_log, self._halt_log = OutcomeLog(), HaltLog(self.pipeline.safety)
        feature_maps = feature_maps or load_feature_maps(parameters)
        check_mask(feature_maps.mask, grid, parameters)
        self.pipeline.set_feature_maps(feature_maps)
        if grid is not None:
            self.pipeline.set_map(grid)
        if initial_pose is None and parameters.set_initial_pose:
            initial_pose = (parameters.initial_pose_x, parameters.initial_pose_y, parameters.initial_pose_yaw)
        if initial_pose is not None:
            self.pipeline.start_at(initial_pose)

    def run(self, records: Iterable[Record]) -> Iterator[Result | Finding]:
        """Yield a Result for each observation, and Findings as they arise."""
        pipeline = self.pipeline
        for record in records:
            _, topic, kind, message = record
            self._halt_log.advance(now := self.clock.advance(record))
            if route := _ROUTES.get(kind):
                route(pipeline, topic, message)
            else:
                pipeline.add_observation(topic, message, now)
            results = pipeline.process()
            if results or self._findings:
                yield from self._events(results)
        yield from self._events(pipeline.flush())

    def outcome(self) -> Outcome:
        """Return how the drive has gone so far."""
        return self._outcome_log.outcome(self._halt_log)

    def _events(self, results: list[Result]) -> list[Result | Finding]:
        events: list[Result | Finding] = [*self._findings]
        for finding in self._findings:
            self._outcome_log.note(finding)
        self._findings.clear()
        if results:
            self._halt_log.add(results, self.clock.now)
        observed = [result for result in results if not result.odometry_only]
        for result in observed:
            self._outcome_log.add(result)
        return events + observed
