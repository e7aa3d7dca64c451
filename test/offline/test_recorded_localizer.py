"""A bag that was recorded while another localizer ran: the comparison, and the bag that replay writes."""

import dataclasses
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from rosbags.rosbag2 import Reader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from mcl_localizer.cli.main import main
from mcl_localizer.core.base.state import State
from mcl_localizer.core.numerics import se2
from mcl_localizer.files.maps import load_map
from mcl_localizer.messages import conversions, rigid
from mcl_localizer.offline.bags.bag import Bag
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.recorded.comparison import PosePairCollector
from mcl_localizer.offline.recorded.start import Unaided
from mcl_localizer.offline.replay.outcome import Outcome
from mcl_localizer.offline.replay.trajectory import read_tum
from mcl_localizer.offline.result.concerns import concerns
from mcl_localizer.offline.result.result import RunResult
from mcl_localizer.offline.simulator import Laser, Route, messages, office
from mcl_localizer.pipeline.base.results import Result
from support.simulated import OFFICE_MAP, office_drive, with_localizer

MOUNT = (0.15, 0.05, 0.3, np.pi, 0.0, 0.5)
DRIVE = office_drive(
    Route(office.START).visit(office.SOUTH_LOOP[:2], 0.9), sensors=[Laser(rate=5, mount=MOUNT)], odometry_rate=10
)
RECORDS = list(DRIVE.records())
START = ["--initial-pose", *map(str, office.START)]


@pytest.fixture
def run(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(records, *words, command="replay", code=0):
        assert main([command, str(write_bag(tmp_path / "bag", records)), "--map", str(OFFICE_MAP), *words]) == code
        return "".join(capfd.readouterr())

    return run


def figures(said, label):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", re.search(f"^{label}: .*", said, re.MULTILINE)[0])]


@pytest.mark.parametrize("topic", ["/tf", "/amcl_pose"])
def test_an_error_of_the_recorded_localizer_is_reported(run, topic):
    said = run(with_localizer(DRIVE, RECORDS, lambda seconds: (0.8 * (4 <= seconds < 7), 0, 0), topic), *START)
    assert f"Recorded:     {'map -> odom' if topic == '/tf' else topic} in the bag" in said
    start, end, metres, ours, theirs = figures(said, "Parted")
    assert (start, end) == pytest.approx((4, 7), abs=0.7) and metres == pytest.approx(0.8, abs=0.05)
    assert "ours fits better" in said and ours > 0.9 > 0.7 > theirs and figures(said, "Apart")[0] < 0.03
    assert "ours none; recorded 2, of up to 0.8" in said and "proves nothing" in said and "Caution" not in said


def test_an_error_of_our_own_is_reported_likewise(run):
    words = "--initial-pose", "3.2", "2.2", "0", "-p", "recovery_enabled:=false", "--end", "1"
    said = run(with_localizer(DRIVE, RECORDS), *words)
    assert (
        "the recorded pose fits better" in said and "the recorded pose fits the walls better" in said.partition("\n")[0]
    )


def test_the_recorded_pose_is_rated_where_it_is_and_not_where_it_would_fit(run):
    exact, shifted = (
        figures(run(with_localizer(DRIVE, RECORDS, lambda _, error=error: (error, error, 0)), *START), "Mean fit")
        for error in (0.0, 0.12)
    )
    assert exact[1] == pytest.approx(exact[0], abs=0.02) and shifted[1] < shifted[0] - 0.2


def test_a_path_on_another_map_is_neither_compared_nor_started_from(run):
    said = run(with_localizer(DRIVE, RECORDS, frame=(30, -4, 1.0)))
    assert said.startswith("Recorded:") and "does not fit this map" in said.partition("\n")[0]
    assert not re.search("Apart|Parted|Unaided|Starting|--initial-pose", said) and "Found the robot" in said


def test_a_working_localizer_gives_the_start_and_an_answer(run, tmp_path):
    """The parameter file's pose is of the robot's dock, which it had left when the recording began."""
    (tmp_path / "nav2.yaml").write_text(
        "amcl:\n  ros__parameters:\n    set_initial_pose: true\n    initial_pose: {x: 9.0, y: 2.0}"
    )
    records = with_localizer(DRIVE, RECORDS, lambda seconds: (0.1, -0.1, 0.02))
    said = run(records, "--params", "nav2.yaml", "--start", "1")
    assert said.startswith("Answer:       nothing on this drive speaks against") and "ours none; recorded none" in said
    assert "never have halted" in said and "Starting from the recorded" in said and "at the recorded place" in said
    assert figures(said, "Apart")[0] == pytest.approx(0.14, abs=0.02) and "in our favour at" in said
    for words in (["--no-recorded-start"], START, ["-p", "set_initial_pose:=true"]):
        assert not re.search("Starting from the recorded|Unaided", run(records, *words, "--end", "2"))


def test_a_rare_amcl_pose_gives_the_start_too(run):
    said = run(with_localizer(DRIVE, RECORDS, topic="/amcl_pose"), "--end", "6", "-p", "start_without_pose:=false")
    assert "Starting from the recorded" in said and "tracking 100.0%" in said and figures(said, "Apart")[0] < 0.03


def test_paths_of_one_shape_that_no_scan_tells_apart_get_a_caution():
    pairs = PosePairCollector(SimpleNamespace(laser=None))
    for number, pose in enumerate(DRIVE.truth([DRIVE.stamp(seconds) for seconds in range(10)])):
        result = Result(number * 10**9, State.TRACKING, 1, 1, pose, np.eye(3), 500, None, True, pose, None)
        pairs.add((number, number, result), se2.compose((30, -4, 1.0), pose))
    compared = pairs.comparison().figures("map -> odom", is_static=False)
    found = concerns(RunResult("replay", [], Outcome(released_at=6.0), comparison=compared, unaided=Unaided(1.0, 30.0)))
    assert "the same shape" in compared.caution and set(found) == {"late_release", "undecided", "caution", "unaided"}
    manual = (Path(__file__).parents[2] / "docs" / "replacing-amcl.md").read_text()
    assert all(f"| `{code}` |" in manual for code in found)


def test_a_halt_speaks_against_switching(run):
    records = [r for r in RECORDS if r.topic != "/scan" or not DRIVE.stamp(4) < r.time < DRIVE.stamp(7)]
    answer = run(with_localizer(DRIVE, records)).partition("\n")[0]
    assert "look closer" in answer and answer.endswith(": our lock would have halted the robot")


def test_a_localizer_that_is_soon_lost_for_good_is_still_compared(run):
    drive = dataclasses.replace(DRIVE, route=Route(office.START).park(30), sensors=[Laser(rate=5)])
    said = run(with_localizer(drive, list(drive.records()), lambda seconds: (40 * (seconds > 5), 0, 0)))
    assert "ours none; recorded 1, of up to 40" in said and "at 1 of 1 places" in said and "only 0.0 m" in said


def test_a_localizer_that_starts_late_or_stops_is_compared_while_it_runs(run):
    records = with_localizer(DRIVE, RECORDS)
    late = [r for r in records if r.time > DRIVE.stamp(8) or not is_correction(r)]
    scans = sum(record.topic == "/scan" for record in RECORDS)
    assert figures(run(late, *START), "Recorded")[0] == pytest.approx(scans - 41, abs=2)
    early = [record for record in records if record.time < DRIVE.stamp(0.5) or not is_correction(record)]
    assert scans > 56 and figures(run(early, *START), "Recorded")[0] == pytest.approx(51, abs=2)


def is_correction(record):
    return record.topic == "/tf" and record.message.transforms[0].header.frame_id == "map"


def test_nothing_is_compared_that_cannot_be(run):
    assert "Recorded" not in run(RECORDS, *START, "--end", "2")
    said = run(with_localizer(DRIVE, RECORDS), *START, "--end", "2", "-p", "odom_source:=laser")
    assert "is not compared" in said and "Record amcl_pose too" in said
    poses = with_localizer(DRIVE, RECORDS, topic="/amcl_pose")
    assert "Recorded" not in run(poses, *START, "--end", "2", "--ignore-topic", "/amcl_pose")


def test_such_a_recording_is_healthy(run):
    said = run(with_localizer(DRIVE, RECORDS), "--verbose", command="check")
    assert "`replay` compares it" in said and "Stop" not in said and "Found nothing wrong" in said


def test_the_output_bag_places_the_scans_on_its_map(run):
    make_reader = pytest.importorskip("mcap.reader", reason="rosdep has no key for it; pip has").make_reader
    run(RECORDS, *START, "--output-bag", "out.mcap", "--output", "poses.tum")
    store, found = get_typestore(Stores.EMPTY), {}
    with open("out.mcap", "rb") as file:  # Decoded by its own definitions, as a viewer would.
        for schema, channel, message in make_reader(file, validate_crcs=True).iter_messages():
            if schema.name not in store.types:
                store.register(get_types_from_msg(schema.data.decode(), schema.name))
            found.setdefault(channel.topic, []).append(store.deserialize_cdr(message.data, schema.name))
    with Reader("out.mcap") as reader:
        assert {each.topic: each.msgcount for each in reader.connections} == {k: len(v) for k, v in found.items()}
        assert sum(1 for _ in reader.messages()) == sum(map(len, found.values()))
        latched = {each.topic for each in reader.connections if each.ext.offered_qos_profiles}
        assert latched == set(found) - {"/tf", "/scan", "/particlecloud"} > {"/map", "/amcl_pose"}
    (grid,), poses = map(conversions.grid_of, found["/map"]), read_tum("poses.tum")[:, 1:]
    assert grid.same_as(load_map(OFFICE_MAP)) and found["/localization_state"][-1].data == "tracking"
    published = [conversions.estimate_of(message, "map").pose for message in found["/amcl_pose"]]
    assert np.array(published) == pytest.approx(poses, abs=1e-5) and len(found["/scan"]) == len(poses)
    particles = [(pose.position.x, pose.position.y) for pose in found["/particlecloud"][-1].poses]
    assert np.mean(particles, axis=0) == pytest.approx(poses[-1, :2], abs=0.4)

    scan, links = found["/scan"][-1], {item.child_frame_id: item for item in found["/tf"][-1].transforms}
    frame, place = scan.header.frame_id, rigid.IDENTITY
    while frame != "map":
        link = links[frame]
        assert link.header.stamp == scan.header.stamp
        step = conversions.transform_of(link.transform.translation, link.transform.rotation)
        frame, place = link.header.frame_id, rigid.compose(step, place)
    seen = np.flatnonzero(np.isfinite(scan.ranges))
    ends = scan.ranges[seen] * np.exp(1j * (scan.angle_min + scan.angle_increment * seen))
    ends = np.column_stack([ends.real, ends.imag, np.ones(len(ends))]) @ rigid.planar_projection(place).T
    around = [grid.state_at(se2.transform((x, y, 0), ends)) for x in (-0.05, 0, 0.05) for y in (-0.05, 0, 0.05)]
    assert np.mean(np.max(around, axis=0) == 100) > 0.9


def test_odometry_that_ends_before_the_scans_is_no_jump(run, tmp_path):
    def far_away(wheels, rng):
        return se2.compose((20, 5, 1), wheels)

    drive = dataclasses.replace(DRIVE, odometry_error=far_away)
    records = with_localizer(drive, list(drive.records()), topic="/amcl_pose")
    records = [record for record in records if record.time < drive.stamp(3 if record.topic != "/scan" else 5)]
    assert "ours none; recorded none" in run(records, *START, "--output-bag", "out.mcap", "-p", "odom_source:=tf")
    with Bag("out.mcap") as bag:
        sent = bag.read([topic for topic in bag.topics if topic.name == "/tf"])
        links = [item for record in sent for item in record.message.transforms if item.header.frame_id == "odom"]
    assert len(links) > 20 and np.abs(np.diff([item.transform.translation.x for item in links])).max() < 0.3


def test_the_output_bag_tells_apart_lasers_with_equal_stamps(run):
    """The first laser's mount comes late on /tf, so the second one's results overtake its own."""
    lasers = [Laser(rate=5, frame=name, topic=f"/{name}") for name in ("late", "prompt")]
    records = list(office_drive(Route(office.START).move(2, 0.5), sensors=lasers, odometry_rate=50).records())
    del records[0].message.transforms[0]
    scans = [record for record in records if record.topic == "/late"]
    for number in range(-1, len(scans) + 1):  # It changes, or it would be taken as static.
        stamp = scans[0].time + number * 2 * 10**8
        mount = messages.transform(stamp, "base_footprint", "late", (0.15 + 1e-4 * number, 0, 0.3, 0, 0, 0))
        records.append(messages.tf(stamp + 10**8, [mount]))
    records.sort(key=lambda record: record.time)
    run(records, *START, "--output-bag", "out.mcap", "-p", "scan_topics:=[late, prompt]")
    with Reader("out.mcap") as reader:
        written = [link.topic for link, _, _ in reader.messages() if link.topic in ("/late", "/prompt", "/points")]
    assert sorted(written) == ["/late"] * len(scans) + ["/prompt"] * len(scans)


def test_a_full_disk_at_the_last_flush_replaces_no_output(run, tmp_path):
    (tmp_path / "status.csv").write_text("old")
    outputs = ["--output", "/dev/full", "--status", "status.csv", "--output-bag", "out.mcap"]
    assert "No space left" in run(RECORDS[:50], *START, *outputs, code=2)
    assert (tmp_path / "status.csv").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"bag", "status.csv"}


def test_a_replay_that_fails_leaves_no_output_bag(run, tmp_path):
    assert ".mcap" in run(RECORDS[:200], "--output-bag", "out.bag", code=2)
    assert "would replace" in run(RECORDS[:200], "--output-bag", "bag/bag.mcap", code=2)
    assert "no pose" in run(RECORDS[:200], "--output-bag", "out.mcap", "-p", "start_without_pose:=false", code=2)
    assert [path.name for path in tmp_path.iterdir()] == ["bag"]
