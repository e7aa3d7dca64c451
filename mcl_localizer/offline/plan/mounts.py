"""Lasers that parameters place on the robot, in place of TF."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from mcl_localizer.parameters import Parameters
from mcl_localizer.parameters.mounts import parse_mounts
from mcl_localizer.pipeline.base.findings import Finding

_ONE_MOUNT = "-p 'laser_mount:=[x, y, z, roll, pitch, yaw]' (all 0 if it is upright at the robot's centre)"


def mount_advice(frames: Collection[str]) -> str:
    """Say how to place the lasers of these frames without TF."""
    if len(frames) == 1:
        return f"Give the mount with {_ONE_MOUNT}"
    entries = ", ".join(f"{frame} x y z roll pitch yaw" for frame in sorted(frames))
    return f"Give each laser its own mount with -p 'laser_mounts:=[{entries}]'"


def mount_findings(frames: set[str], parameters: Parameters) -> Iterator[Finding]:
    """Warn of given mounts that do not suit the `frames` of a bag's lasers."""
    listed = parse_mounts(parameters.laser_mounts).keys()
    unlisted = frames - listed
    if parameters.laser_mount and len(unlisted) > 1:
        message = f"laser_mount puts the lasers of {_names(unlisted)} all in one place."
        yield Finding("laser_mount_shared", f"{message} {mount_advice(unlisted)}.")
    if unlisted and listed - frames:
        message = f"laser_mounts names {_names(listed - frames)}, but the scans are in {_names(frames)}."
        yield Finding("laser_mounts_unused", f"{message} Each entry must begin with a scan's frame_id.")


def _names(frames: Collection[str]) -> str:
    return ", ".join(map(repr, sorted(frames)))
