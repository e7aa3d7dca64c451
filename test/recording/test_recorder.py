"""The recorder's bounds, triggers and use of the disk."""

import errno
import os
import shutil
import threading
import tracemalloc

import numpy as np
import pytest

from mcl_localizer.core.base.events import Finding
from mcl_localizer.core.base.state import State
from mcl_localizer.core.maps.features import Ceiling, FeatureMaps
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.bags.bag import Bag
from mcl_localizer.offline.simulator import messages
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.recording import channels, folder
from mcl_localizer.recording.manifest import read_manifest
from mcl_localizer.recording.recorder import AFTERMATH_S, BUFFER_BYTES, Recorder
from support.recorded import serialized, wait_for_writing

JUMP = Finding("jump", "The pose jumped.")


class Robot:
    """Feeds a recorder ten results a second, on a clock of its own."""

    def __init__(self, path, **parameters):
        self.folder, self.findings, self.x = path, [], 0.0
        self.now, self.uptime = 1000 * 10**9, 0.0
        parameters = Parameters(recording_folder=str(path), **parameters)
        self.recorder = Recorder(parameters, "", self.findings.append, lambda: self.uptime)

    def run(self, seconds, state=State.TRACKING, speed=0.0, locked=False, tf_bytes=0, wait=True):
        for _ in range(round(seconds * 10)):
            self.now += 10**8
            self.uptime += 0.1
            self.x += speed / 10
            pose = np.array([self.x, 0.0, 0.0])
            self.recorder.add(channels.TF, bytes(tf_bytes), self.now)
            result = Result(self.now, state, 1.0, 1.0, pose, None, 0, None, True, pose, None)
            self.recorder.note_result(result, self.now)
            self.recorder.note_lock(locked, self.now)
            self.recorder.tick(self.now)
            if wait:
                wait_for_writing()

    def request(self, **options):
        path = self.recorder.request(self.now)
        self.run(AFTERMATH_S + 0.2, **options)
        return path

    def reasons(self):
        paths = sorted(self.folder.glob("*.mcap"), key=os.path.getmtime)
        return [path.stem.rpartition("_")[2] for path in paths]


@pytest.fixture
def robot(tmp_path):
    return Robot(tmp_path / "recordings")


def read(path, topic):
    with Bag(path) as bag:
        return [record.message for record in bag.read([each for each in bag.topics if each.name == topic])]


def length(path):
    with Bag(path) as bag:
        return (bag.end - bag.start) / 1e9


@pytest.mark.parametrize(
    ("speed", "fault", "reasons"),
    [
        (0.5, {}, []),
        (0.5, {"state": State.AMBIGUOUS}, []),
        (0.0, {"state": State.LOST}, ["lost"]),
        (0.0, {"locked": True}, []),
        (0.5, {"locked": True}, ["lock"]),
    ],
)
def test_a_loss_and_a_lock_while_driving_are_saved_once_with_what_followed(robot, speed, fault, reasons):
    robot.run(2, speed=speed, locked=True)  # The lock is engaged at every start.
    robot.run(40, speed=speed)
    robot.run(80, **fault)
    assert robot.reasons() == reasons
    for path in robot.folder.glob("*"):
        assert length(path) == pytest.approx(30 + AFTERMATH_S, abs=0.2)


def test_a_lasting_fault_is_saved_at_a_limited_rate_and_a_request_at_once(robot):
    for _ in range(100):
        robot.recorder.note_finding(JUMP)
        robot.run(1)
    assert robot.reasons() == ["jump"] * 4
    assert robot.request().exists()


def test_a_second_incident_is_saved_at_once_and_a_third_after_the_pause(robot):
    robot.request()
    robot.recorder.note_finding(JUMP)
    robot.run(6)
    robot.run(10, State.LOST)
    assert robot.reasons() == ["request", "jump"]
    robot.run(15)
    assert robot.reasons() == ["request", "jump", "lost"]


def test_closing_saves_an_incident_as_far_as_it_goes(robot):
    robot.run(1, State.LOST)
    robot.recorder.close(60)
    assert robot.reasons() == ["lost"]


@pytest.mark.parametrize("tf_bytes", [50, 200_000])
def test_memory_and_file_are_bounded_and_the_aftermath_never_evicts_the_incident(tmp_path, tf_bytes, monkeypatch):
    limit = BUFFER_BYTES if tf_bytes > 1000 else BUFFER_BYTES // 20
    monkeypatch.setattr("mcl_localizer.recording.recorder.BUFFER_BYTES", limit)
    robot = Robot(tmp_path, recording_seconds=3600)
    tracemalloc.start()
    robot.run(120, tf_bytes=tf_bytes, wait=False)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 0.6 * limit < held < 1.05 * limit
    path = robot.request(tf_bytes=tf_bytes)
    assert path.stat().st_size < 1.6 * limit and "trigger" in [event.kind for event in read_manifest(path).events]


def test_old_maps_and_static_transforms_hold_from_the_start_and_later_ones_from_their_time(robot):
    for child in ("laser", "camera", "laser"):
        link = messages.transform(0, "base", child, (1, 2, 3, 0, 0, 0))
        robot.recorder.add(channels.STATIC_TF, serialized(messages.tf(0, [link])), robot.now)
    robot.recorder.add(channels.STATIC_TF, b"\x00\x01\x00\x00\xff", robot.now)
    for width, seconds in ((2, 1), (3, 40), (4, 1)):
        robot.recorder.set_map(Grid(np.zeros((2, width)), 0.1), robot.now)
        robot.run(seconds)
    ceiling = Ceiling(np.array([[0.25, np.nan, 1.0]], np.float32), 0.5, (1.0, 2.0, 0.0))
    robot.recorder.set_feature_maps(FeatureMaps(ceiling=ceiling))
    path = robot.request()
    (static,) = read(path, "/tf_static")
    mounts = [(link.child_frame_id, link.transform.translation.z) for link in static.transforms]
    assert mounts == [("laser", 3), ("camera", 3)]
    assert [message.info.width for message in read(path, "/map")] == [3, 4]
    np.testing.assert_equal(read_manifest(path).feature_maps.ceiling, ceiling)


def test_a_clock_that_is_reset_ends_the_recording_and_the_history(robot):
    robot.run(10)
    first = robot.recorder.request(robot.now)
    robot.now = 0
    robot.run(2)
    assert length(first) == pytest.approx(10, abs=0.2)
    assert length(robot.request()) == pytest.approx(2 + AFTERMATH_S, abs=0.3)


def test_when_it_is_off_nothing_is_written_and_it_can_be_turned_on(tmp_path):
    robot = Robot(tmp_path / "recordings", recording_seconds=0)
    robot.recorder.set_map(Grid(np.zeros((2, 2)), 0.1), robot.now)
    robot.run(10, State.LOST)
    with pytest.raises(LocalizerError, match="recording_seconds"):
        robot.request()
    assert not robot.folder.exists()
    robot.recorder.set_parameters(Parameters(recording_folder=str(robot.folder)))
    assert len(read(robot.request(), "/map")) == 1


def test_the_quota_deletes_only_the_oldest_of_its_own_files(robot, monkeypatch):
    monkeypatch.setattr(folder, "QUOTA_BYTES", 1_300_000)
    monkeypatch.setattr("mcl_localizer.recording.recorder.BUFFER_BYTES", 100_000)
    robot.recorder.set_parameters(Parameters(recording_folder=str(robot.folder)))
    robot.recorder.set_map(Grid(np.zeros((700, 700)), 0.1), robot.now)
    first = robot.request()
    foreign = {robot.folder / name for name in ("kept.mcap", "20200101T000000Z_0000_lost.mcap", ".a.01234567.part")}
    for path in foreign:
        path.write_bytes(first.read_bytes() if path.name == "kept.mcap" else bytes(2_000_000))
        os.utime(path, (0, 0))
    (robot.folder / ".20200101T000000Z_0000_jump.mcap.01234567.part").touch()  # A power cut left it.
    later = [robot.request() for _ in range(3)]
    assert set(robot.folder.iterdir()) == foreign | set(later[1:])


@pytest.mark.parametrize("fault", ["nearly full", "No space left", "Set recording_folder"])
def test_a_full_or_unusable_disk_costs_a_warning_and_recording_resumes(robot, monkeypatch, fault):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    first, usage = robot.request(), shutil.disk_usage(robot.folder)
    with monkeypatch.context() as patch:
        if fault == "nearly full":
            patch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10**6))
        else:
            patch.setattr(*((os, "fsync") if fault == "No space left" else (type(first), "mkdir")), fail)
        robot.request()
    assert list(robot.folder.iterdir()) == [first]
    assert robot.findings[-1].level == "warning" and fault in robot.findings[-1].message
    assert robot.request().exists()


def test_a_hung_disk_holds_up_nothing_and_shows_no_half_file(robot, monkeypatch):
    reached, released = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: (reached.set(), released.wait(60)))
    try:
        first = robot.request(wait=False)
        assert reached.wait(60)
        robot.run(60, State.LOST, wait=False)
        with pytest.raises(LocalizerError, match="still being written"):
            robot.request()
        robot.recorder.close(0.01)
        assert not first.exists()
    finally:
        released.set()
    robot.run(1)
    assert robot.reasons() == ["request", "lost"]


def test_the_default_folder_is_the_namespaces_own(monkeypatch, tmp_path):
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    assert folder.new_path("", "/fleet/a", "lost").parent == tmp_path / "mcl_localizer/fleet/a/recordings"
