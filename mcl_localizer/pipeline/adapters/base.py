"""What an adapter is, and which one a message needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from importlib import import_module
from typing import Any, NamedTuple

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.tf.frames import Frames

# Messages are duck-typed, so each kind is known by a field that no other has.
_BY_FIELD = {
    "ranges": ("laser", "LaserAdapter"),
    "point_step": ("cloud", "CloudAdapter"),
    "field_of_view": ("sonar", "SonarAdapter"),
    "tags": ("landmarks", "TagAdapter"),
    "poses": ("landmarks", "ReflectorAdapter"),
    "encoding": ("ceiling", "CeilingAdapter"),
    "illuminance": ("ceiling", "CeilingAdapter"),
    "unseen": ("base", "OdometryAdapter"),
}


class Moment(NamedTuple):
    """When a message was made, and where the robot and the sensor then were."""

    stamp: int
    odometry: Array
    mount: Transform
    frames: Frames
    parameters: Parameters


class Adapter(ABC):
    """Reads the messages of one topic and frame."""

    model: str  # Names the sensor model, in `MapKeeper.models`.
    noun: str  # Names a message, in findings.
    cure = "Check the sensor's driver"
    mount_cure = ""
    nothing: Any = None  # Stands in for a malformed message.
    pace = 1.0  # The share of update_min_d and update_min_a after which it updates the filter again.

    @abstractmethod
    def read(self, message: Any, moment: Moment) -> Any:
        """Return the observation, or None if the message says nothing. A malformed one raises LocalizerError."""

    def mount(self, parameters: Parameters) -> Transform | None:
        """Return the sensor's place on the robot, if that does not come from TF."""
        return None

    def place(self, frames: Frames, frame: str, stamp: int) -> Transform:
        """Return the sensor's place on the robot, for a message in this frame, or raise `Unavailable`."""
        return self.mount(frames.parameters) or frames.mount(frame, stamp)

    def reset(self) -> None:  # noqa: B027
        """Forget the evidence for whatever was learnt: there is a new pose, map or clock."""

    def subject(self, observation: Any) -> Hashable:
        """Say what was observed. Something else is news, even if the robot has not moved."""
        return None

    def is_empty(self, observation: Any) -> bool:
        """Say whether the observation shows that the sensor is failing."""
        return False


class OdometryAdapter(Adapter):
    """For the moments that the pipeline makes up while no landmark is in view."""

    model, noun = "silence", "pose"

    def read(self, message: Any, moment: Moment) -> None:
        return None


def adapter_for(message: Any) -> Adapter:
    for field, (module, name) in _BY_FIELD.items():
        if hasattr(message, field):
            return getattr(import_module(f"mcl_localizer.pipeline.adapters.{module}"), name)()
    raise LocalizerError(
        f"a {type(message).__name__} is no observation; send a scan, cloud, range, pose array or image"
    )
