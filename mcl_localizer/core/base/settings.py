"""Settings of the core. Each is defined here once, and is also the ROS parameter of the same name."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, cast

from mcl_localizer.errors import LocalizerError

_Value = TypeVar("_Value")
MAX_PARTICLES = 2_000_000
MAX_BEAMS = 50_000


@dataclass(frozen=True)
class Spec:
    """One setting. A tuple's `range` holds for each item; without one, its items are text."""

    name: str
    default: Any
    description: str
    range: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    lengths: tuple[int, ...] = ()

    def expected(self) -> str:
        """Say in words what a valid value is."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        if isinstance(self.default, bool):
            return "true or false"
        if self.range is None:
            return "a list of names" if isinstance(self.default, tuple) else "text"
        limits = "from {:.10g} to {:.10g}".format(*self.range)
        if isinstance(self.default, tuple):
            return f"{' or '.join(str(length) for length in self.lengths if length)} numbers {limits}"
        return f"a {'whole ' if isinstance(self.default, int) else ''}number {limits}"

    def check(self, value: Any) -> None:
        if not self._accepts(value):
            shown = repr(list(value) if isinstance(value, tuple) else value)
            shown = shown if len(shown) < 100 else shown[:100] + "..."
            raise LocalizerError(f"parameter {self.name} is {shown}; it must be {self.expected()}")

    def _accepts(self, value: Any) -> bool:
        if isinstance(self.default, tuple):
            sized = isinstance(value, tuple) and (not self.lengths or len(value) in self.lengths)
            return sized and all(self._in_range(item) if self.range else isinstance(item, str) for item in value)
        if self.range is None:
            return isinstance(value, type(self.default)) and (not self.choices or value in self.choices)
        return self._in_range(value) and (isinstance(self.default, float) or isinstance(value, numbers.Integral))

    def _in_range(self, value: Any) -> bool:
        low, high = self.range or (-math.inf, math.inf)
        return (
            isinstance(value, numbers.Real) and not isinstance(value, bool) and bool(low <= cast(float, value) <= high)
        )


def setting(default: _Value, description: str, range: tuple[float, float] | None = None, **more: Any) -> _Value:
    """Declare a field of a `Settings` class."""
    return field(default=default, metadata={"description": description, "range": range, **more})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Values that are checked against their declarations."""

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        """Return each setting by the name of its attribute."""
        return {
            item.name: Spec(**{"name": item.name, "default": item.default, **item.metadata}) for item in fields(cls)
        }

    def __post_init__(self) -> None:
        for attribute, spec in self.specs().items():
            spec.check(getattr(self, attribute))


@dataclass(frozen=True, kw_only=True)
class FilterSettings(Settings):
    """Filter"""

    filter_type: str = setting("particle", "Particles, or a grid of cells.", choices=("particle", "grid"))
    grid_cell_size: float = setting(0.1, "Grid filter: the side of the finest cells, in metres.", (0.02, 2))
    grid_max_cells: int = setting(200_000, "Grid filter: most active cells. Bounds time and memory.", (1000, 10**7))
    min_particles: int = setting(500, "Fewest particles.", (1, MAX_PARTICLES))
    max_particles: int = setting(2000, "Most particles. Every start draws this many.", (1, MAX_PARTICLES))
    spread_particles: int = setting(
        200_000,
        "Without a laser: most particles for a global start or a recovery, which draws 500 a square metre.",
        (1, MAX_PARTICLES),
    )
    pf_err: float = setting(0.05, "KLD sampling: the error allowed. Smaller keeps more particles.", (1e-6, 10))
    pf_z: float = setting(0.99, "KLD sampling: the normal quantile of the confidence. Not a probability.", (0, 100))
    resampler: str = setting("low_variance", "How particles are drawn again.", choices=("low_variance", "roulette"))
    resample_interval: int = setting(1, "Fewest updates between resamplings. Weights accumulate meanwhile.", (1, 10**6))
    resample_threshold: float = setting(
        0.5, "Resample when the effective sample size falls to this share of the count. 1 is always.", (0, 1)
    )
    recovery_alpha_slow: float = setting(0.0, "Random injection: rate of the slow average. Try 0.001.", (0, 1))
    recovery_alpha_fast: float = setting(0.0, "Random injection: rate of the fast average. Try 0.1. 0 is off.", (0, 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_particles > self.max_particles:
            raise LocalizerError(
                f"parameter min_particles is {self.min_particles}; "
                f"it must be from 1 to max_particles ({self.max_particles})"
            )


@dataclass(frozen=True, kw_only=True)
class LaserSettings(Settings):
    """Laser weights"""

    max_beams: int = setting(60, "Most beams that weigh the particles, spread over the valid ones.", (1, MAX_BEAMS))
    sigma_hit: float = setting(0.2, "Standard deviation of a hit, in metres.", (1e-4, 100))
    z_hit: float = setting(0.5, "Weight of a hit in each beam's mixture.", (1e-9, 1e6))
    z_rand: float = setting(0.5, "Weight of a random reading.", (0, 1e6))
    z_short: float = setting(0.05, "Beam model: weight of a reading cut short by something not on the map.", (0, 1e6))
    z_max: float = setting(0.05, "Beam model: weight of a missing echo.", (0, 1e6))
    lambda_short: float = setting(0.1, "Beam model: how fast short readings become rarer, per metre.", (0, 1e3))
    w_min: float = setting(
        1e-6,
        "Added to every weight, so that weak particles live on. A perfect fit weighs 1 in the classic model; "
        "in the others the best particle does.",
        (0, 1e3),
    )
    independent_beams: float = setting(10.0, "How many independent readings a whole scan counts as.", (0.01, MAX_BEAMS))
    laser_likelihood_max_dist: float = setting(
        2.0, "Distances to walls are capped here, in metres, or at 255 cells.", (0.001, 1e3)
    )
    do_beamskip: bool = setting(False, "Once converged, leave out beams that most particles cannot explain.")
    beam_skip_distance: float = setting(0.5, "A particle explains a beam that ends this near a wall.", (0, 1e3))
    beam_skip_threshold: float = setting(0.3, "A beam is kept if more than this share of particles explain it.", (0, 1))
    beam_skip_error_threshold: float = setting(0.9, "If this share of beams would be skipped, none is.", (0, 1))
    threads: int = setting(1, "Threads for searches and for large particle sets.", (1, 64))


@dataclass(frozen=True, kw_only=True)
class SonarSettings(Settings):
    """Sonar weights"""

    sonar_sigma: float = setting(
        0.1, "Standard deviation of a hit close by, in metres. It grows by a quarter with each metre.", (1e-3, 10)
    )
    sonar_z_hit: float = setting(0.65, "Weight of an echo from the map.", (1e-9, 1e6))
    sonar_z_short: float = setting(0.15, "Weight of an echo from something in the way.", (0, 1e6))
    sonar_z_max: float = setting(0.1, "Weight of a missed echo.", (0, 1e6))
    sonar_z_rand: float = setting(0.1, "Weight of crosstalk and other random readings.", (0, 1e6))


@dataclass(frozen=True, kw_only=True)
class LandmarkSettings(Settings):
    """Landmark weights"""

    landmark_sigma_range: float = setting(
        0.05, "Standard deviation of a range close by, in metres. It grows by as much with each metre.", (1e-3, 10)
    )
    landmark_sigma_bearing: float = setting(0.04, "Standard deviation of a bearing, in radians.", (1e-3, 1))
    landmark_bearing_only: bool = setting(False, "Use only the direction in which a landmark is seen.")
    landmark_max_range: float = setting(10.0, "A global start looks this far around the landmarks.", (0.5, 500))


@dataclass(frozen=True, kw_only=True)
class CeilingSettings(Settings):
    """Ceiling weights"""

    ceiling_sigma: float = setting(0.08, "Standard deviation of a brightness, as a share of it.", (1e-3, 10))
