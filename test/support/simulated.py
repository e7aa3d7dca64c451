"""Simulated drives for tests: in the office, and as files."""

from pathlib import Path

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import transform_of
from mcl_localizer.offline.simulator import Drive, Route, messages, office

OFFICE_MAP = Path(__file__).parents[2] / "maps" / "office.yaml"


def office_drive(route=None, **options):
    """A drive in the office; by default 20 s from office.START, through two doors and round a corner."""
    route = route or Route(office.START).visit(office.SOUTH_LOOP[:2])
    return Drive(office.world(), route, **options)


def write_truth(path, drive, stamps):
    """Write the true poses at these stamps as a TUM file, and return its path."""
    lines = [
        f"{stamp // 10**9}.{stamp % 10**9:09d} {x} {y} 0 0 0 {np.sin(yaw / 2)} {np.cos(yaw / 2)}\n"
        for stamp, (x, y, yaw) in zip(stamps, drive.truth(stamps), strict=True)
    ]
    path.write_text("".join(lines))
    return path


def with_localizer(drive, records, error=lambda seconds: (0, 0, 0), topic="/tf", frame=(0, 0, 0)):
    """Add the true pose plus `error`, as AMCL sends it: map -> odom dated a second ahead, or a pose now and then."""
    added = []
    for record in [record for record in records if record.topic == "/odom"][:: 2 if topic == "/tf" else 6]:
        stamp, wheels = record.time, record.message.pose.pose
        pose = se2.compose(frame, drive.truth([stamp])[0] + error((stamp - drive.start_stamp) / 1e9))
        if topic == "/tf":
            x, y, yaw = se2.compose(pose, se2.invert(rigid.flatten(transform_of(wheels.position, wheels.orientation))))
            link = messages.transform(stamp + 10**9, "map", "odom", (x, y, 0, 0, 0, yaw))
            added.append(messages.tf(stamp + 3 * 10**7, [link]))
        else:
            added.append(messages.initial_pose(stamp, pose)._replace(time=stamp + 3 * 10**7, topic=topic))
    return sorted([*records, *added], key=lambda record: record.time)


def assert_same_fields(ours, theirs):
    if hasattr(ours, "__dict__"):
        for name, value in vars(ours).items():
            assert_same_fields(value, getattr(theirs, name))
    elif isinstance(ours, list):
        for pair in zip(ours, theirs, strict=True):
            assert_same_fields(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs)


def slalom(laps=1):
    """Laps of 12 s in the first room, turning both ways at up to 1 rad/s. A laser's timing shows in such turns."""
    route = Route((1.0, 2.4, -0.6)).park(1)
    for seconds in np.arange(0, 4 * np.pi * laps, 0.05):
        route.move(0.05, 0.4 * np.sign(np.sin(seconds / 4)), turn=np.clip(2 * np.sin(2 * seconds), -1, 1))
    return route
