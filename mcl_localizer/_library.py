"""Private: gathers what the package exports."""

# ruff: noqa: F401
from mcl_localizer.core.distance import DistanceMap
from mcl_localizer.core.filter import ParticleFilter
from mcl_localizer.core.gaussian import Estimate
from mcl_localizer.core.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.motion.differential import DifferentialMotion
from mcl_localizer.core.motion.matrix import MatrixMotion
from mcl_localizer.core.motion.omni import OmniMotion
from mcl_localizer.core.se2 import between, compose
from mcl_localizer.core.sensors.base import Alignment, SensorModel
from mcl_localizer.core.sensors.beam import BeamModel
from mcl_localizer.core.sensors.field import ClassicField, LikelihoodField
from mcl_localizer.core.sensors.scan import Scan
from mcl_localizer.core.settings import FilterSettings, LaserSettings
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.maps import load_map
