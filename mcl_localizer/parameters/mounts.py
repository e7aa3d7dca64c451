"""The text form of the parameter laser_mounts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

from mcl_localizer.errors import LocalizerError

MOUNT_RANGE = (-1e3, 1e3)  # Chosen: metres and radians, far beyond any robot.


@lru_cache(maxsize=16)
def parse_mounts(entries: tuple[str, ...]) -> Mapping[str, tuple[float, ...]]:
    """Return x, y, z, roll, pitch and yaw, by frame."""
    mounts: dict[str, tuple[float, ...]] = {}
    for entry in entries:
        frame, *words = entry.split() or [""]
        try:
            values = tuple(map(float, words))
        except ValueError:
            values = ()
        if len(values) != 6 or not all(MOUNT_RANGE[0] <= value <= MOUNT_RANGE[1] for value in values):
            raise LocalizerError(
                f'parameter laser_mounts has {entry[:100]!r}; each entry must be "FRAME x y z roll pitch yaw", in '
                "metres and radians, with spaces and no commas"
            )
        if (frame := frame.lstrip("/")) in mounts:
            raise LocalizerError(f"parameter laser_mounts has the frame {frame!r} twice; remove one")
        mounts[frame] = values
    return mounts


def format_mounts(mounts: Mapping[str, Sequence[float]]) -> tuple[str, ...]:
    return tuple(" ".join([frame, *(f"{value:g}" for value in values)]) for frame, values in mounts.items())
