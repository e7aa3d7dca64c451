import csv
import functools
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.bags.records import SCAN
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.replay.summary import Summary
from mcl_localizer.offline.replay.trajectory import compare, read_tum
from mcl_localizer.offline.simulator import Laser, Route, messages, office
from support.simulated import OFFICE_MAP, office_drive, write_truth
from support.trial import edited

START = ["--initial-pose", *(f"{value:e}" for value in office.START)]


@pytest.fixture(scope="module")
def drive():
    return office_drive(Route(office.START).visit(office.SOUTH_LOOP[:1]), odometry_rate=20)


@pytest.fixture(scope="module")
def records(drive):
    return list(drive.records())


@pytest.fixture(scope="module")
def bag(tmp_path_factory, records):
    return write_bag(tmp_path_factory.mktemp("replay") / "bag", records)


@pytest.fixture(scope="module")
def truth(bag, drive, records):
    return write_truth(bag.with_name("truth.tum"), drive, [stamp_of(r.message) for r in records if r.type == SCAN])


@pytest.fixture
def replay(tmp_path, capfd, monkeypatch):
    """Run the command in an empty folder, and return its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def replay(bag, *words, map=OFFICE_MAP):
        code = main(["replay", str(bag), *(["--map", str(map)] if map else []), *(str(word) for word in words)])
        replay.printed = capfd.readouterr()
        return code, replay.printed.out + replay.printed.err

    return replay


def assert_tracks(path, truth):
    errors = compare(read_tum(path), read_tum(truth))
    assert errors.metres.max() < 0.1 and errors.degrees.max() < 3
    return errors


def test_a_line_and_a_row_for_every_scan(replay, bag, truth, tmp_path):
    saving = ["-p", f"saved_pose_filepath:={tmp_path}/saved"]
    code, text = replay(bag, *START, *saving, "--output", "poses.tum", "--status", "status.csv", "--reference", truth)
    assert code == 0
    assert str(assert_tracks("poses.tum", truth)) in text
    assert "warning" not in text
    with open("status.csv") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:5] == ["stamp", "state", "fit", "particles", "update_ms"]
    assert [row["stamp"] for row in rows] == [line.split()[0] for line in truth.read_text().splitlines()]
    poses = [[float(row[key]) for key in ("x", "y", "yaw")] for row in rows]
    assert np.allclose(poses, read_tum("poses.tum")[:, 1:], rtol=0, atol=1e-6)  # The files have six decimals.
    assert rows[-1]["state"] == "tracking" and float(rows[-1]["cov_xx"]) > 0
    assert {bool(row["update_ms"]) for row in rows} == {True, False}
    assert sorted(file.name for file in tmp_path.iterdir()) == ["poses.tum", "status.csv"]


def test_one_seed_gives_one_result_on_a_clean_standard_output(replay, bag):
    def poses(*words):
        assert replay(bag, *START, "--end", 2, "--output", "/dev/stdout", *words)[0] == 0
        return np.loadtxt(replay.printed.out.splitlines()).tolist()

    assert poses() == poses() != poses("--seed", 1) == poses("-p", "random_seed:=1")


def test_the_map_from_the_bag_with_no_initial_pose(replay, records, truth, tmp_path):
    grid = messages.occupancy_grid(records[9].time, office.cells(), office.RESOLUTION, office.ORIGIN)
    bag = write_bag(tmp_path / "bag", [*records[:10], grid, *records[10:]], "sqlite3")
    assert replay(bag, "--output", "poses.tum", map=None)[0] == 0
    assert_tracks("poses.tum", truth)


def test_another_localizers_transform_changes_nothing(replay, bag, records, tmp_path):
    def with_correction(record):
        correction = messages.transform(record.time, "map", "odom", (5, 5, 0, 0, 0, 1))
        return messages.tf(record.time, [correction, *record.message.transforms])

    other = write_bag(tmp_path / "bag", [with_correction(r) if r.topic == "/tf" else r for r in records])
    assert replay(bag, *START, "--output", "a.tum")[0] == 0
    assert "recorded transform map -> odom" in replay(other, *START, "--output", "b.tum")[1]
    assert (tmp_path / "a.tum").read_text() == (tmp_path / "b.tum").read_text()


def test_stamps_that_start_again_as_after_a_simulators_reset(replay, drive, records, truth, tmp_path):
    length = records[-1].time - records[0].time + 10**8
    again = office_drive(drive.route, odometry_rate=17, seed=1).records()
    laps = records + [record._replace(time=record.time + length) for record in again if record.topic != "/tf_static"]
    assert replay(write_bag(tmp_path / "bag", laps), *START, "--output", "poses.tum")[0] == 0
    first, second = np.split(read_tum("poses.tum"), 2)
    assert compare(first, read_tum(truth)).metres.max() < 0.1
    assert compare(second, read_tum(truth)).metres[10:].max() < 0.1


def test_a_cut_off_bag_replays_with_a_warning(replay, bag, truth, tmp_path):
    data = next(bag.glob("*.mcap")).read_bytes()
    (tmp_path / "cut.mcap").write_bytes(data[: len(data) // 2])
    code, text = replay("cut.mcap", *START, "--output", "poses.tum")
    assert code == 0 and "warning: cut.mcap is cut off" in text
    assert 0.4 < len(read_tum("poses.tum")) / len(read_tum(truth)) < 0.6


def test_the_file_then_the_command_line(replay, bag, truth, tmp_path):
    x, y, yaw = office.START
    (tmp_path / "params.yaml").write_text(
        "amcl:\n  ros__parameters:\n    scan_topic: wrong\n    max_particles: 777\n    min_particles: 777\n"
        f"    set_initial_pose: true\n    initial_pose: {{x: {x}, y: {y}, yaw: {yaw}}}\n    start_without_pose: false\n"
    )
    words = ["--params", "params.yaml", "-p", "scan_topic:=scan", "--status", "status.csv", "--output", "poses.tum"]
    assert replay(bag, *words)[0] == 0
    assert_tracks("poses.tum", truth)
    assert (tmp_path / "status.csv").read_text().splitlines()[-1].split(",")[3] == "777"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--map", "none.yaml"], "none.yaml"),
        (["--params", "none.yaml"], "none.yaml"),
        (["--reference", "none.tum"], "none.tum"),
        (["-p", "max_particles:=2000000000"], "max_particles"),
        (["-p", "alpha_matrix:=[1, 2]"], "alpha_matrix"),
        (["-p", "scan_topic:=lidar"], "/scan  sensor_msgs/LaserScan"),
        (["-p", "scan_topic:=\x9b\udc80"], "scan_topic"),
        (["--seed", "-1"], "--seed"),
        (["--status", "none/status.csv"], "none/status.csv"),
        (["--status", "poses.tum"], "another output"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(replay, bag, tmp_path, words, cause):
    (tmp_path / "poses.tum").write_text("old")
    assert replay(bag, "--output", "poses.tum", *words)[0] == 2
    assert cause in replay.printed.err
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"poses.tum": "old"}


@pytest.mark.parametrize("name", ["office.png", "office.yaml", "bag/bag.mcap", "bag/metadata.yaml"])
def test_an_output_never_replaces_an_input(replay, bag, name):
    shutil.copytree(OFFICE_MAP.parent, ".", dirs_exist_ok=True)
    shutil.copytree(bag, "bag")
    code, text = replay("bag", "--output", name, map="office.yaml")
    assert code == 2 and "would replace the input" in text


def test_scans_that_never_meet_their_odometry_are_refused(replay, records, tmp_path):
    late = [r for r in office_drive(start_stamp=10**18).records() if r.type == SCAN][:20]
    late = [record._replace(time=records[0].time + number * 10**8) for number, record in enumerate(late)]
    mixed = sorted([record for record in records if record.type != SCAN] + late, key=lambda record: record.time)
    code, text = replay(write_bag(tmp_path / "bag", mixed), *START)
    assert code == 2 and "gave no pose" in text


def test_a_run_that_places_no_scan_fails_and_keeps_the_old_files(replay, records, tmp_path):
    bag = write_bag(tmp_path / "bag", edited(records[:200], "/scan", lambda scan, _: scan.ranges.fill(np.inf)))
    (tmp_path / "poses.tum").write_text("old")
    code, text = replay(bag, "--output", "poses.tum", "--report", "report.html")
    assert code == 2 and "gave no pose" in text and text.count("warning") == 1
    assert sorted(file.name for file in tmp_path.iterdir()) == ["bag", "poses.tum"]
    assert (tmp_path / "poses.tum").read_text() == "old"


def test_findings_count_the_whole_run_come_once_and_put_problems_first(replay, tmp_path):
    drive = office_drive(Route(office.START).park(40), sensors=[Laser(beams=60)], odometry_rate=2)
    kept = [r for r in drive.records() if r.type != SCAN or (r.time - drive.start_stamp) % (8 * 10**9) < 5 * 10**9]
    assert replay(write_bag(tmp_path / "bag", kept), *START, "--report", "report.html")[0] == 0
    first, *rest = lines = replay.printed.err.splitlines()
    assert first.startswith("warning") and "4 gap(s)" in first and "4 gap(s)" in (tmp_path / "report.html").read_text()
    assert all(line.startswith("note") for line in rest) and len(set(lines)) == len(lines)
    assert sum("from TF" in line for line in lines) == 1


def test_a_reference_from_motion_capture(replay, bag, drive, tmp_path):
    mocap = write_truth(tmp_path / "mocap.tum", drive, [drive.stamp(t) for t in np.arange(2.0, 30, 1 / 47)])
    code, text = replay(bag, *START, "--reference", mocap)
    assert code == 0 and float(re.search(r"Error: +median (\S+) m", text)[1]) < 0.01 and "off 0.0%" in text


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_the_old_files_and_no_partial_output(bag, tmp_path, number):
    (tmp_path / "poses.tum").write_text("old")
    os.mkfifo(tmp_path / "pipe")  # With no reader, opening it holds the run up after the partial file was made.
    words = ["replay", bag, "--map", OFFICE_MAP, "--output", "poses.tum", "--status", "pipe"]
    by_default = functools.partial(signal.signal, number, signal.SIG_DFL)  # The tests may run under nohup.
    with subprocess.Popen([sys.executable, "-m", "mcl_localizer", *words], cwd=tmp_path, preexec_fn=by_default) as run:
        while not list(tmp_path.glob(".*.part")) and run.poll() is None:
            time.sleep(0.01)
        run.send_signal(number)
    assert run.returncode == 128 + number and (tmp_path / "poses.tum").read_text() == "old"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["pipe", "poses.tum"]


def test_running_out_of_memory_is_a_refusal(replay, bag, tmp_path, monkeypatch):
    monkeypatch.setattr(Summary, "totals", lambda _: np.empty(2**58))
    code, text = replay(bag, *START, "--end", 1, "--output", "poses.tum")
    assert code == 2 and "out of memory" in text and not list(tmp_path.iterdir())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mcl_localizer", "replay", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--initial-pose" in done.stdout and "argparse" in done.stderr
    assert "numba" not in done.stderr and "rosbags" not in done.stderr
