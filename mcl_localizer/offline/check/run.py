"""One replay made by `check`, with what it needs to judge the inputs."""

from __future__ import annotations

from collections import defaultdict

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.landmarks import Sightings
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.offline.check.samples import LaserSamples
from mcl_localizer.offline.replay.outcome import Outcome
from mcl_localizer.offline.replay.setup import Reader, Setup
from mcl_localizer.pipeline.base.results import Result

_WINDOW_M = 25.0  # Chosen: cures are compared on this much of the drive, so that a long bag is replayed only once.


class Run:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.replay = setup.replay()
        self.pipeline = self.replay.pipeline
        self.pipeline.examiner.tries_mounts = False  # Its trials are for a node, which cannot replay.
        self.lasers: dict[tuple[str, str], LaserSamples] = defaultdict(LaserSamples)  # By topic and frame.
        self.given_start: Array | None = None  # The first pose, if it came from the user.
        self.sightings = 0  # Observations with a landmark.
        self._has_pose = False
        self._window: Outcome | None = None

    @property
    def window(self) -> Outcome:
        """The outcome of the drive's beginning."""
        return self._window or self.replay.outcome()

    def add(self, result: Result) -> None:
        if not self._has_pose and result.pose is not None:
            self._has_pose = True
            self.given_start = result.pose if result.publishable else None
        if isinstance(result.observation, Sightings):
            self.sightings += bool(len(result.observation.points))
        elif isinstance(result.observation, Scan):
            self.sightings += bool(len(result.observation.reflectors))
            (samples := self.lasers[result.source]).add(result)
            if self._window is None and samples.metres > _WINDOW_M:
                self._window = self.replay.outcome()

    def repeat(self, setup: Setup, read: Reader, label: str) -> Run:
        """Replay this run's window with another setup."""
        run, observations = Run(setup), self.window.observations
        with read(label) as records:
            for event in run.replay.run(setup.edited(records)):
                if isinstance(event, Result):
                    run.add(event)
                    if (observations := observations - 1) == 0:
                        break
        run._window = run.replay.outcome()
        return run
