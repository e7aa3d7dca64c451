"""The demo: a simulated robot starts with no pose, drives, is kidnapped to another room, and drives on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import Array, between, compose, separation
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.maps import load_map
from mcl_localizer.offline.replay.finding_log import FindingLog
from mcl_localizer.offline.replay.replay import Replay
from mcl_localizer.offline.replay.trajectory import LOST_DISTANCE, Errors, compare
from mcl_localizer.offline.simulator import (
    CeilingSensor,
    Detector,
    Drift,
    Drive,
    Lamps,
    Laser,
    Route,
    Sensor,
    SonarRing,
    office,
)
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.pipeline import Result

_SPEED_M_PER_S = 0.7  # Chosen.
# Waypoints are (x, y) in the map frame, in metres.
_FIRST_LEG = [(8.2, 2.3), (8.3, 6.6), (15.4, 6.6), (15.4, 4.3), (13.3, 3.7), (13.3, 1.3), (16.6, 1.3)]
_POSE_AFTER_KIDNAPPING = (1.8, 9.0, 1.2)  # x, y and yaw.
_SECOND_LEG = [(3.0, 11.5), (11.2, 11.5), (11.2, 7.2), (16.3, 7.2), (16.3, 9.8)]
_WAY_HOME = [(16.0, 6.9), (8.3, 6.7), (8.2, 2.3), (2.5, 2.2)]  # The other sensors need a longer drive to recover.
_CLOUD_STRIDE = 13  # Chosen: of the clouds sampled every 0.25 m, one in so many is drawn.
_MAX_CLOUD_PARTICLES = 2000  # Chosen: drawn of each cloud.
_SENSORS: dict[str, Callable[[], Sensor]] = {
    "laser": lambda: Laser(noise=0.02),
    "sonar": SonarRing,
    "landmarks": lambda: Detector(office.landmarks()),
    "ceiling": lambda: CeilingSensor(Lamps(office.world()), gain=lambda seconds: 1 - seconds / 200),  # Dusk is falling.
}


@dataclass(frozen=True)
class DemoRun:
    """The demo's results. The arrays have a row for each observation that has a pose; poses are in the map frame."""

    grid: Grid
    stamps: list[int]
    seconds: Array  # Since the start.
    states: Array
    poses: Array
    truth: Array
    odometry: Array  # Where odometry alone puts the robot, given the true start.
    kidnap_row: int  # The first row after the kidnapping.
    clouds: list[Array]
    last_points: Array
    feature_maps: FeatureMaps
    parameters: Parameters

    def errors(self, poses: Array) -> Errors:
        """Return how far `poses`, such as the estimate or the odometry, are from the truth."""
        return compare(np.column_stack((self.seconds, poses)), np.column_stack((self.seconds, self.truth)))

    def lines(self) -> list[str]:
        """Return the outcome as text."""
        errors = self.errors(self.poses)
        return [
            f"Cold start:     {self._convergence_text(errors, 0, self.kidnap_row)}",
            f"Kidnapping:     {self._convergence_text(errors, self.kidnap_row, len(self.stamps))}",
            f"Error:          {errors}",
            f"Odometry alone: {self.errors(self.odometry).metres[self.kidnap_row - 1]:.2f} m off before the kidnapping",
        ]

    def _convergence_text(self, errors: Errors, start: int, stop: int) -> str:
        """Say how long it took until the robot was tracked, and never again tracked in a wrong place."""
        tracking = start + np.flatnonzero(self.states[start:stop] == "tracking")
        wrong = np.flatnonzero(errors.metres[tracking] > LOST_DISTANCE)
        first = np.append(tracking, stop)[wrong[-1] + 1 if len(wrong) else 0]
        if first == stop:
            return "not found"
        metres = np.hypot(*np.diff(self.truth[start : first + 1, :2], axis=0).T).sum()
        return f"tracking from observation {first - start + 1}, after {metres:.2f} m of driving"


def find_map() -> Path:
    """Return the office map of a source tree, or of an installation by pip or colcon."""
    for parent in Path(__file__).resolve().parents:
        for folder in ("maps", "share/mcl_localizer/maps"):
            if (path := parent / folder / "office.yaml").is_file():
                return path
    raise LocalizerError("the demo's map, share/mcl_localizer/maps/office.yaml, is missing. Install the package again.")


def demo_drive(seed: int, sensor: str = "laser") -> Drive:
    """Return the demo's drive, for a robot with one kind of sensor."""
    route = (
        Route(office.START)
        .visit(_FIRST_LEG, _SPEED_M_PER_S)
        .carry(_POSE_AFTER_KIDNAPPING)
        .visit(_SECOND_LEG, _SPEED_M_PER_S)
    )
    if sensor != "laser":
        route.visit(_WAY_HOME, _SPEED_M_PER_S)
    return Drive(office.world(), route, [_SENSORS[sensor]()], Drift(0.04), seed=seed)


def run_demo(drive: Drive, parameters: Parameters, log: FindingLog) -> DemoRun:
    """Localize the drive as a replay would, with no initial pose. Landmarks and ceiling do without the map."""
    grid = load_map(find_map())
    sensor = drive.sensors[0]
    feature_maps = FeatureMaps()
    if isinstance(sensor, SonarRing):
        parameters = replace(parameters, sonar_topics=sensor.topics)
    elif isinstance(sensor, Detector):
        parameters, feature_maps = (
            replace(parameters, landmark_max_range=sensor.reach),
            FeatureMaps(landmarks=sensor.landmarks),
        )
    elif isinstance(sensor, CeilingSensor):
        feature_maps = FeatureMaps(ceiling=sensor.lamps.draw())
    replay = Replay(parameters, None if any(feature_maps) else grid, feature_maps=feature_maps)
    results: list[Result] = []
    clouds = []
    drawn_at = None
    for result in log.follow(replay, drive.records()):
        if result.pose is not None and result.odometry is not None:
            results.append(result)
            if result.update_ms is not None and (drawn_at is None or separation(drawn_at, result.odometry)[0] > 0.25):
                cloud = replay.pipeline.cloud()[0]
                drawn_at = result.odometry
                clouds.append(cloud[:: -(-len(cloud) // _MAX_CLOUD_PARTICLES)].copy())
    stamps = [result.stamp for result in results]
    truth = drive.truth(stamps)
    odometry = np.array([result.odometry for result in results])
    return DemoRun(
        grid=grid,
        stamps=stamps,
        seconds=(np.array(stamps) - drive.start_stamp) / 1e9,
        states=np.array([result.state.value for result in results]),
        poses=np.array([result.pose for result in results]),
        truth=truth,
        odometry=compose(truth[0], between(odometry[0], odometry)),
        kidnap_row=int(np.searchsorted(stamps, drive.stamp(drive.route.kidnapped_at[0]))),
        clouds=clouds[::-_CLOUD_STRIDE][::-1],
        last_points=getattr(results[-1].observation, "points", np.empty((0, 2))),
        feature_maps=feature_maps,
        parameters=parameters,
    )
