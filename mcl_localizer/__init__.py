"""Monte Carlo localization for ROS 2. The names in `__all__` are the library; everything else is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mcl_localizer._library import *  # noqa: F403

# ruff: noqa: F405
__all__ = [
    "Alignment",
    "BeamModel",
    "ClassicField",
    "DifferentialMotion",
    "DistanceMap",
    "Estimate",
    "FilterSettings",
    "Grid",
    "LaserSettings",
    "LikelihoodField",
    "LocalizerError",
    "MatrixMotion",
    "MotionModel",
    "OmniMotion",
    "ParticleFilter",
    "Scan",
    "SensorModel",
    "between",
    "compose",
    "load_map",
]


def __getattr__(name: str) -> Any:
    # On first use only, so that the command line starts without numpy and numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("mcl_localizer._library"), name)
