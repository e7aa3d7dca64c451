"""The base class of the sensor adapters, and the choice of an adapter for a message."""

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

# Messages are duck-typed: each type is recognized by a field that no other has. Values are module and class.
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


class MessageContext(NamedTuple):
    """The context of one message: its time, and the poses of the robot and the sensor at that time."""

    stamp: int  # Nanoseconds.
    odometry: Array  # The base's (x, y, yaw) in the odometry frame.
    mount: Transform  # The sensor's pose in the base frame.
    frames: Frames
    parameters: Parameters


class Adapter(ABC):
    """Reads the messages of one topic and frame."""

    model: str  # The key of the sensor model that weighs the observations.
    noun: str  # What diagnostics call one message.
    cure = "Check the sensor's driver"  # Advice for a malformed message.
    mount_advice = ""  # Appended to the advice for a missing transform.
    nothing: Any = None  # The empty observation that replaces a malformed message.
    empty_is_evidence = False  # Whether a healthy sensor's message may be read as None at any time.
    pace = 1.0  # Scales update_min_d and update_min_a for this sensor. Each sensor's value is chosen.

    @abstractmethod
    def read(self, message: Any, moment: MessageContext) -> Any:
        """Return the observation, or None if there is no measurement. A malformed message raises LocalizerError."""

    def mount(self, parameters: Parameters, frame: str = "") -> Transform | None:
        """Return the sensor's pose in the base frame, if parameters give it in place of TF."""
        return None

    def place(self, frames: Frames, frame: str, stamp: int) -> Transform:
        """Return the sensor's pose in the base frame, for a message in `frame`, or raise `TransformUnavailable`."""
        return self.mount(frames.parameters, frame) or frames.mount(frame, stamp)

    def reset(self) -> None:  # noqa: B027
        """Discard the samples behind any online calibration, after a new pose, map or clock."""

    def fingerprint(self, message: Any) -> int | None:
        """Return a hash of the raw measurements, for a sensor whose exact repeats are suspect."""
        return None

    def subject(self, observation: Any) -> Hashable:
        """Identify what was observed. A different subject updates the filter even if the robot has not moved."""
        return None

    def is_empty(self, observation: Any) -> bool:
        """Say whether the observation shows that the sensor is failing."""
        return False


class OdometryAdapter(Adapter):
    """Turns the placeholder messages, generated while no landmark is in view, into null observations."""

    model, noun = "null", "pose"

    def read(self, message: Any, moment: MessageContext) -> None:
        return None


def adapter_for(message: Any) -> Adapter:
    for field, (module, name) in _BY_FIELD.items():
        if hasattr(message, field):
            return getattr(import_module(f"mcl_localizer.pipeline.adapters.{module}"), name)()
    raise LocalizerError(
        f"a {type(message).__name__} is no observation; send a scan, cloud, range, pose array or image"
    )
