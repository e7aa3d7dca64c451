"""A recording of a simulated incident: other programs read it, and its replay shows what the node saw."""

import csv
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from rosbags.rosbag2 import Reader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from mcl_localizer.cli.main import main
from mcl_localizer.files.maps import load_map
from mcl_localizer.messages import conversions
from mcl_localizer.offline.demo.run import demo_drive
from mcl_localizer.offline.simulator import Detector, Laser, Route, office
from mcl_localizer.recording import manifest, schemas
from mcl_localizer.recording.triggers import Trigger
from support.recorded import record_drive, serialized
from support.simulated import OFFICE_MAP, office_drive

ROUTE = Route((1.2, 2.2, 0.0)).move(8, forward=0.45).carry((9.0, 6.4, math.pi / 2)).visit([(9.5, 7.0), (13.0, 6.8)])
DRIVE = office_drive(ROUTE, sensors=[Laser(topic="/robot/front")], odometry_rate=20)
# These name what a replay elsewhere does not have.
SETTINGS = {"scan_topic": "front", "map_file": "/gone/map.yaml", "set_initial_pose": True, "initial_pose.x": 1.2}


@pytest.fixture(scope="module")
def kidnapping(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    results, findings = record_drive(DRIVE, folder, recording_seconds=5, max_beams=77, **SETTINGS)
    (path,) = folder.iterdir()
    assert [str(path) in finding.message for finding in findings if finding.code.startswith("recording")] == [True]
    return path, results


@pytest.fixture
def replay(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def replay(path, *words, code=0):
        assert main(["replay", str(path), *words]) == code
        return "".join(capfd.readouterr())

    return replay


def paired_with(results):
    """Return the stamps, states and positions in status.csv, and the results at those stamps."""
    rows = list(csv.DictReader(Path("status.csv").read_text().splitlines()))
    by_stamp = {result.stamp: result for result in results}
    originals = [by_stamp[int(row["stamp"].replace(".", ""))] for row in rows]
    return [row["state"] for row in rows], np.array([(row["x"], row["y"]) for row in rows], float), originals


def test_the_replay_shows_the_same_loss_and_jump(kidnapping, replay):
    path, results = kidnapping
    said = replay(path, "--report", "page.html", "--status", "status.csv")
    states, positions, originals = paired_with(results)
    assert originals[0].stamp > DRIVE.stamp(3) and originals[-1].stamp > DRIVE.stamp(12.5)
    their_states, theirs = [result.state.value for result in originals], np.array([r.pose[:2] for r in originals])
    assert abs(states.index("lost") - their_states.index("lost")) <= 2
    jumps = [np.flatnonzero(np.hypot(*np.diff(path, axis=0).T) > 3) for path in (positions, theirs)]
    assert len(jumps[0]) == len(jumps[1]) == 1 and abs(jumps[0][0] - jumps[1][0]) <= 3
    apart = np.hypot(*(positions - theirs).T)
    assert apart[:40].max() < 0.05 and apart[-20:].max() < 0.05 and states[-1] == "tracking"

    assert re.search(r"Incident: .*lost at \d.*jump at \d", said) and "Jumps:        ours 1, of" in said
    assert (
        "recorded 1, of" in said and "no effect" not in said and said.startswith("Incident:") and "Answer" not in said
    )
    page = Path("page.html").read_text()
    assert "jump: The pose jumped" in page and "<th>max_beams</th><td>77</td>" in page
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    assert data["triggers"][-1] == pytest.approx((jumps[1][0] + 1) / 10, abs=0.11) and data["map"]


def test_the_command_line_wins_over_the_recording(kidnapping, replay):
    replay(kidnapping[0], "--status", "status.csv", "-p", "recovery_enabled:=false")
    assert paired_with(kidnapping[1])[0][-1] == "lost"


def test_other_programs_read_it_through_its_index_and_from_the_front(kidnapping):
    readers = pytest.importorskip("mcap.reader", reason="rosdep has no key for it; pip has")
    path, found = kidnapping[0], []
    for kind in (readers.SeekingReader, readers.NonSeekingReader):
        with path.open("rb") as file:
            found.append(list(kind(file, validate_crcs=True).iter_messages()))
    assert found[0] == found[1]
    with path.open("rb") as file:
        reader = readers.make_reader(file)
        summary, (attachment,) = reader.get_summary(), reader.iter_attachments()
        assert reader.get_header().profile == "ros2" and json.loads(attachment.data)["format_version"] == 1
    with Reader(path) as reader:
        assert sum(1 for _ in reader.messages()) == len(found[0]) == summary.statistics.message_count
    latched = set()
    for channel in summary.channels.values():
        for profile in yaml.safe_load(channel.metadata["offered_qos_profiles"]) or ():
            assert len(profile) == 9 and profile["durability"] == 1
            latched.add(channel.topic)
    assert latched >= {"/map", "/tf_static", "/amcl_pose", "/localization_state", "/localization_lock"}
    topics = [channel.topic for _, channel, _ in found[0]]
    assert set(topics[: len(latched) - 1]) <= latched and "/tf" not in latched
    scans = [message.data for _, channel, message in found[0] if channel.topic == "/robot/front"]
    assert len(scans) > 90 and set(scans) <= {serialized(r) for r in DRIVE.records() if r.topic == "/robot/front"}


@pytest.mark.skipif(not schemas.definition("tf2_msgs/msg/TFMessage"), reason="ROS's .msg files are not installed")
def test_a_viewer_can_decode_every_message_by_the_definitions_in_the_file(kidnapping):
    store, found = get_typestore(Stores.EMPTY), {}
    with Reader(kidnapping[0]) as reader:
        for connection in reader.connections:
            store.register(get_types_from_msg(connection.msgdef.data, connection.msgtype))
        for connection, _, data in reader.messages():
            found.setdefault(connection.topic, []).append(store.deserialize_cdr(data, connection.msgtype))
    assert conversions.grid_of(*found["/map"]).same_as(load_map(OFFICE_MAP))
    states = [message.data for message in found["/localization_state"]]
    assert states[0] == states[-1] == "tracking" and "lost" in states
    assert [message.data for message in found["/localization_lock"]] == [False, True, False]
    assert found["/localization_confidence"][-1].data > 0.9


def test_landmarks_come_with_the_recording_and_definitions_are_not_needed(tmp_path, replay, monkeypatch):
    monkeypatch.setattr(schemas, "_installed", lambda *_: None)
    (detector,) = (sensor for sensor in demo_drive(0, "landmarks").sensors if isinstance(sensor, Detector))
    places, ids, _ = detector.landmarks
    rows = [{"id": name, "x": x, "y": y} for name, (x, y) in zip(ids, places.tolist(), strict=True)]
    (listed := tmp_path / "tags.yaml").write_text(json.dumps({"landmarks": rows}))
    drive = office_drive(Route(office.START).move(6, 0.4), sensors=[detector], odometry_rate=20)
    settings = {"landmarks_file": str(listed), "recording_seconds": 2}
    results, _ = record_drive(drive, tmp_path / "out", has_map=False, request_at=4, **settings)
    listed.unlink()
    assert "Incident:     request at" in replay(tmp_path / "out", "--status", "status.csv")
    _, positions, originals = paired_with(results)
    assert np.hypot(*(positions - [result.pose[:2] for result in originals]).T).max() < 0.2


def test_a_later_format_and_a_damaged_manifest_are_refused(kidnapping, replay, monkeypatch):
    data = kidnapping[0].read_bytes()
    for damaged in (data[:300], data.replace(b'"start_pose"', b'"start_pos!"')):
        Path("damaged.mcap").write_bytes(damaged)
        assert "is damaged" in replay("damaged.mcap", code=2)
    monkeypatch.setattr(manifest, "FORMAT_VERSION", 0)
    assert "has format version 1" in replay(kidnapping[0], code=2)


def test_text_in_a_recording_stays_text(tmp_path, replay, monkeypatch):
    monkeypatch.setattr("mcl_localizer.recording.recorder.REQUEST", Trigger("request", "<b>&"))
    record_drive(office_drive(Route(office.START).move(1, 0.4)), tmp_path / "out", request_at=0.5)
    replay(tmp_path / "out", "--report", "page.html")
    assert "request: &lt;b&gt;&amp;" in Path("page.html").read_text()
