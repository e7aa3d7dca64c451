"""The states that users see."""

from enum import Enum


class State(str, Enum):
    """How far the pose can be relied on."""

    UNLOCALIZED = "unlocalized"
    AMBIGUOUS = "ambiguous"
    TRACKING = "tracking"
    LOST = "lost"

    def __str__(self) -> str:
        return self.value
