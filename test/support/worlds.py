"""Floor plans that make localization hard."""

import numpy as np

from mcl_localizer.core.maps.features import Landmarks
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import compose
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Drift, Drive, Laser, Route, World, box


def aisles():
    """Five identical aisles, 30 m long and 3 m apart, centred on y = 1, 4, 7, 10 and 13, open at both ends."""
    racks = [box(3, 2 + 3 * number, 33, 3 + 3 * number) for number in range(4)]
    return World(box(0, 0, 36, 14), racks)


def twin_rooms():
    """Two closed rooms with the same furniture; the second is 8 m further along x."""
    furniture = [(0, 3.5, 1.5, 5), (4.5, 0, 5.2, 1.2), (6.2, 2.5, 7, 3.2)]
    shapes = [box(left + shift, low, right + shift, top) for shift in (0, 8) for left, low, right, top in furniture]
    return World(box(0, 0, 15, 5), [box(7, 0, 8, 5), *shapes])


def corridor(depth=0.25):
    """40 m long and 2.2 m wide, along y = 1.1. Only doors that are set back by `depth` say how far along it is."""

    def side(y, out, doors):
        return [point for x in doors for point in ((x, y), (x, y + out), (x + 1, y + out), (x + 1, y))]

    south, north = side(0, -depth, (3, 11.5, 17, 27.5, 36)), side(2.2, depth, (6.5, 14, 22.5, 31))
    return World([(0, 0), *south, (40, 0), (40, 2.2), *reversed(north), (0, 2.2)])


def warehouse(stock_seed):
    """Four aisles along y = 1.5, 5.5, 9.5 and 13.5. The racks' posts stay, and the pallets between them differ."""
    rng, shapes = np.random.default_rng(stock_seed), []
    for y in (3, 7, 11):
        for x in np.arange(3, 27, 3.0):
            shapes += [box(x, y, x + 0.1, y + 1)]
            shapes += [box(x + left, y, x + left + 1.1, y + 1) for left in (0.3, 1.7) if rng.random() < 0.6]
    return World(box(0, 0, 30, 15), shapes)


def with_things(drive, shapes_at):
    """The drive's records, with the shapes that `shapes_at(seconds, true pose)` gives in its first laser's way."""
    laser = drive.sensors[0]
    for record in drive.records():
        if record.topic == laser.topic:
            scan, seconds = record.message, (record.time - drive.start_stamp) / 1e9
            pose = drive.truth([record.time])
            angles = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
            ranges = laser.measure(World(box(-99, -99, 99, 99), shapes_at(seconds, pose[0])), pose, angles)
            ranges += np.random.default_rng(record.time).normal(0, laser.noise, len(ranges))
            scan.ranges = np.minimum(scan.ranges, np.where(ranges < laser.range_max, ranges, np.inf)).astype(np.float32)
        yield record


def mask_of(*boxes, resolution=0.1):
    """A mask of (left, bottom, right, top) boxes, just large enough for them."""
    low, high = np.min(boxes, axis=0)[:2], np.max(boxes, axis=0)[2:]
    cells = np.zeros(np.rint((high - low) / resolution).astype(int)[::-1], np.int8)
    for left, bottom, right, top in np.rint((np.array(boxes) - np.tile(low, 2)) / resolution).astype(int):
        cells[bottom:top, left:right] = 100
    return Grid(cells, resolution, (*map(float, low), 0.0))


def stocked_hall(shift=0.0):
    """Two full rows of pallets beside an aisle along y = 4, put `shift` further along x. `STOCK` masks them."""
    pallets = [box(x + shift, y, x + shift + 0.6, y + 1) for x in range(2, 12) for y in (2.0, 5.0)]
    return World(box(-5, 0, 19, 8), [box(-5, 6, 4, 8), box(13, 0, 14, 2.5), *pallets])


STOCK = mask_of((1.6, 1.7, 12.4, 3.3), (1.6, 4.7, 12.4, 6.3))

BARE_CORRIDOR = World(box(0, 0, 60, 2.4))
STRIPS = np.array([(x, 2.4 * (k % 2)) for k, x in enumerate((16, 19.3, 24.1, 26.6, 31.8, 35.2, 41.5, 44))])


LISTED_STRIPS = Landmarks(STRIPS, ("",) * len(STRIPS))


def corridor_drive():
    """16 m along the bare corridor, out of sight of its ends, on wheels that read 4 % long."""
    return Drive(
        BARE_CORRIDOR,
        Route((19.0, 1.2, 0.0)).move(16, 1.0),
        [Laser(rate=5)],
        odometry_error=Drift(0.04),
        odometry_rate=10,
    )


def with_intensities(drive, records, bright_at=lambda seconds, pose: STRIPS):
    """The records, in which beams that end within 5 cm of `bright_at(seconds, true pose)` have 200, and others 80."""
    laser = drive.sensors[0]
    for record in records:
        if record.topic == laser.topic:
            scan, beams = record.message, np.arange(laser.beams)
            poses = drive.truth(stamp_of(scan) + np.rint(beams * scan.time_increment * 1e9).astype(np.int64))
            bearings = poses[:, 2] + (scan.angle_min + scan.angle_increment * beams) * np.cos(laser.mount[3])
            ranges = np.where(np.isfinite(scan.ranges), scan.ranges, 0)[:, np.newaxis]
            ends = compose(poses, (*laser.mount[:2], 0))[:, :2] + ranges * np.c_[np.cos(bearings), np.sin(bearings)]
            places = bright_at((record.time - drive.start_stamp) / 1e9, poses[0])
            bright = (np.linalg.norm(ends[:, np.newaxis] - places, axis=2) < 0.05).any(axis=1)
            scan.intensities = np.where(bright, 200, 80).astype(np.float32)
        yield record
