"""The bare particle filter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcl_localizer.core.base.settings import FilterSettings
from mcl_localizer.core.filters import particle
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.errors import LocalizerError
from mcl_localizer.library import checks
from mcl_localizer.library.guards import GuardedMotion, GuardedSensor
from mcl_localizer.library.maps import checked_grid
from mcl_localizer.library.motion import unchecked_motion
from mcl_localizer.library.scan import checked_scan
from mcl_localizer.library.sensors import unchecked_sensor


class ParticleFilter(particle.ParticleFilter):
    """The bare filter, for models of your own. For a laser, `Localizer` adds refinement, search and recovery.

    rng: a numpy Generator, such as `np.random.default_rng(0)`. It is the only source of randomness.
    settings: `FilterSettings`, or None for the defaults.
    grid: the `Grid` from which random injection draws, if `recovery_alpha_fast` asks for that.

    Call `start` or `spread`, and then `update` for each observation.
    """

    def __init__(self, rng: np.random.Generator, settings: FilterSettings | None = None, grid: Grid | None = None):
        if settings is not None:
            checks.instance("settings", settings, FilterSettings, "FilterSettings(...), or None")
        self._is_global = False
        super().__init__(checks.generator(rng), settings, grid)

    @property
    def grid(self) -> Grid | None:
        """The `Grid` from whose free space random poses are drawn, or None. `spread` sets it."""
        return self._grid

    @grid.setter
    def grid(self, grid: Grid | None) -> None:
        if self._is_global or (grid is not None and self.settings.recovery_alpha_fast > 0):  # It will be drawn from.
            _with_free_space(grid)
        self._grid = None if grid is None else checked_grid(grid)

    def start(self, places: Sequence[Estimate]) -> None:
        """Draw `max_particles` from a list of `Estimate`s, which are Gaussians, in proportion to their shares."""
        places = _checked_estimates("places", places)
        if not sum(place.share for place in places) > 1e-300:
            raise LocalizerError("there is no place to start from; give at least one Estimate with a share above 0")
        super().start(places)

    def spread(self, grid: Grid, likely: Sequence[Estimate] = ()) -> None:
        """Draw particles from all the free space of a `Grid`. Any `likely` `Estimate`s get their shares of them."""
        super().spread(_with_free_space(grid), _checked_estimates("likely", likely))

    def update(self, motion: MotionModel, step: PoseLike, sensor: SensorModel[Any], observation: Any) -> Estimate:
        """Move the particles, weigh them, and resample if that is due. Return the heaviest cluster's `Estimate`.

        step: the odometry's (forward, left, turn) since the last update, in metres and radians. See `between`.
            A motion model of your own may take anything else.
        observation: what the sensor model takes, made at the end of the step. A laser model takes a `Scan`.

        If this raises, even from inside a model of your own, the particles and the generator are as they were.
        """
        core_motion, core_sensor = unchecked_motion(motion), unchecked_sensor(sensor)
        step = step if core_motion is None else checks.step(step)  # A caller's own model gets what the caller gave.
        if core_sensor is not None:
            observation = checked_scan(observation)
            if core_motion is not None and not self.settings.recovery_alpha_fast:  # Nothing can fail from here on.
                return super().update(core_motion, step, core_sensor, observation)
        saved_state = self._poses, self._weights.copy(), self._rng.bit_generator.state
        try:
            return super().update(
                core_motion or GuardedMotion(motion), step, core_sensor or GuardedSensor(sensor), observation
            )
        except BaseException:
            self._poses, self._weights, self._rng.bit_generator.state = saved_state
            raise

    def cloud(self) -> tuple[Array, Array]:
        """Return the (n, 3) poses and their n weights, which sum to 1. The next update may overwrite both."""
        return super().cloud()


def _with_free_space(value: object) -> Grid:
    if not (grid := checked_grid(value)).free_area:
        raise LocalizerError(str(grid.problem()))
    return grid


def _checked_estimates(name: str, value: Any) -> list[Estimate]:
    places: list[Any] = list(value) if np.iterable(value) else [None]
    if not all(hasattr(place, field) for place in places for field in Estimate._fields):
        raise checks.refusal(name, value, "a list of Estimates, such as [Estimate(pose, covariance)]")
    return [
        Estimate(
            checks.pose(f"{name}[{n}].pose", place.pose),
            checks.covariances(f"{name}[{n}].covariance", place.covariance),
            checks.number(f"{name}[{n}].share", place.share, "a finite number, not negative", 0),
        )
        for n, place in enumerate(places)
    ]
