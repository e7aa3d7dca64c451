"""Play simulated messages into a real pipeline, and compare its results with the truth."""

import copy
import functools
import math

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import separation
from mcl_localizer.offline.simulator import Route, office
from mcl_localizer.offline.simulator.messages import SECOND
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.pipeline import Pipeline
from support.simulated import office_drive

office_cells = functools.cache(office.cells)


def office_grid():
    return Grid(office_cells().copy(), office.RESOLUTION, office.ORIGIN)


def drawn_grid(world, resolution=0.05):
    """A map of any world, with a margin, and with round coordinates at the centres of cells."""
    low = world.outline.min(axis=0) - 0.5 - resolution / 2
    width, height = np.ceil((world.outline.max(axis=0) + 0.5 - low) / resolution).astype(int)
    return Grid(world.draw(resolution, (*low, 0.0), width, height), resolution, (*low, 0.0))


def short_route():
    """10 s through a door and round a corner: long enough for uncorrected odometry to fail `assert_tracks`."""
    return Route((4.5, 2.2, 0.0)).visit([(8.2, 2.3), (8.3, 4.2)])


@functools.cache
def short_drive():
    """The drive along `short_route` and its records, made once. Change the records only through `edited`."""
    drive = office_drive(short_route())
    return drive, tuple(drive.records())


def edited(records, topics, change):
    """Yield the records, after `change(message, number)` has altered a copy of each message on these topics."""
    counts = dict.fromkeys(topics.split(), 0)
    for record in records:
        if record.topic in counts:
            record = record._replace(message=copy.deepcopy(record.message))
            change(record.message, counts[record.topic])
            counts[record.topic] += 1
        yield record


def without(records, topic):
    return [record for record in records if record.topic != topic]


def merged(records, *extra):
    """The records with more put in, in the order of their arrival."""
    return sorted([*records, *extra], key=lambda record: record.time)


def parameters(**settings):
    return read_settings({"random_seed": 1, **settings})[0]


class Trial:
    """A pipeline on a drive. By default it has the office's map and the true start; None withholds either."""

    def __init__(self, drive, start="true", grid="office", executor=None, **settings):
        self.drive, self.findings, self.results = drive, [], []
        self.pipeline = Pipeline(parameters(**settings), self.findings.append, executor)
        if grid is not None:
            self.pipeline.set_map(office_grid() if isinstance(grid, str) else grid)
        if start is not None:
            self.pipeline.start_at(drive.route.start if isinstance(start, str) else np.array(start, dtype=float))

    def feed(self, records):
        """Deliver records as a node would, leaving scans that still wait for TF in the queue."""
        for time, topic, _, message in records:
            if topic in ("/tf", "/tf_static"):
                self.pipeline.add_transforms(message, static=topic == "/tf_static")
            elif topic == "/odom":
                self.pipeline.add_odometry(message)
            elif topic == "/map":
                self.pipeline.add_map(message)
            elif topic == "/initialpose":
                self.pipeline.add_initial_pose(message)
            else:
                self.pipeline.add_observation(topic.lstrip("/"), message, time)
            self.results += self.pipeline.process(time)
        return self

    def play(self, records=None):
        """Deliver the records, by default the drive's own, to the end."""
        self.feed(self.drive.records() if records is None else records)
        self.results += self.pipeline.flush()
        return self

    def during(self, since=0.0, until=math.inf):
        """The results stamped in this span of the drive, in seconds."""
        return [r for r in self.results if since <= (r.stamp - self.drive.start_stamp) / SECOND < until]

    def posed(self, since=0.0, until=math.inf):
        """The results in this span that have a pose."""
        results = [result for result in self.during(since, until) if result.pose is not None]
        assert results, f"no pose; findings: {self.findings}"
        return results

    def poses(self, since=0.0, until=math.inf):
        return np.array([result.pose for result in self.posed(since, until)])

    def truth(self, since=0.0, until=math.inf):
        return self.drive.truth([result.stamp for result in self.posed(since, until)])

    def errors(self, since=0.0, until=math.inf):
        """Distances and angles from the truth."""
        return separation(self.poses(since, until), self.truth(since, until))

    def states(self, since=0.0, until=math.inf):
        return [result.state for result in self.during(since, until)]

    def largest_step(self):
        return np.hypot(*np.diff(self.poses()[:, :2], axis=0).T).max()

    def said(self, *words):
        """The findings whose message has all these words."""
        return [f for f in self.findings if all(word.lower() in f.message.lower() for word in words)]

    def complaints(self):
        """The findings above the info level."""
        return [finding for finding in self.findings if finding.level != "info"]

    def assert_tracks(self, since=0.0, until=math.inf, metres=0.10, share=0.95):
        """Within 0.10 m and 3 degrees throughout, with every number finite and a pose for nearly every scan."""
        results = self.posed(since, until)
        assert len(results) >= share * len(self.during(since, until)), self.findings
        distances, angles = self.errors(since, until)
        assert distances.max() < metres, (distances.max(), distances.argmax(), self.findings)
        assert angles.max() < math.radians(3), (angles.max(), angles.argmax(), self.findings)
        for result in results:
            assert np.isfinite(result.covariance).all() and math.isfinite(result.fit)
            assert result.map_to_odom is None or np.isfinite(np.concatenate(result.map_to_odom)).all()
        assert results[-1].state == "tracking"
