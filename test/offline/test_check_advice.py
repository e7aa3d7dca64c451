"""The advice of `check` on robots that are set up wrongly: the true cause, alone, with a cure that works."""

import functools
import json
import math
from dataclasses import replace

import numpy as np
import pytest

from benchmark.advice import trial
from benchmark.advice.faults import FAULTS, Robot
from benchmark.fleet.drives import draw
from mcl_localizer.cli.main import main
from mcl_localizer.files.maps import encode_map
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.check.cures import Cure
from mcl_localizer.offline.simulator import Laser, Route, World, box, office
from support.simulated import OFFICE_MAP, office_drive
from support.trial import drawn_grid, office_grid


@functools.cache
def sound():
    """A robot of the benchmark's kind, on a short drive in the office."""
    route = Route((5.0, 2.2, 0.0)).visit(office.SOUTH_LOOP[:4], speed=0.9)
    drive = office_drive(route, sensors=[Laser(beams=180, rate=5, field_of_view=4.7)], odometry_rate=10)
    case = replace(draw(0), grid=office_grid(), drive=drive, bend=lambda points: points)
    return Robot(case, [record for record in drive.records() if record.topic != "/odom"], office.RESOLUTION)


def miswired(*names):
    robot, rng = sound(), np.random.default_rng(3)
    for name in names:
        robot = FAULTS[name].apply(robot, rng)
    return robot


def problems(result):
    return {finding["code"]: finding["message"] for finding in result["findings"] if finding["level"] != "info"}


def test_a_sound_robot_gets_no_warning_and_no_cure():
    result = trial.check(sound(), is_cold=False)
    assert problems(result) == {} and result["cures"] == []
    assert result["command"] == "check" and result["states"]["tracking"] == 1 and result["jumps"] == []


@pytest.mark.parametrize(
    "name", ["compass heading", "wheels swapped", "wheel radius", "wheel separation", "two odometries", "laser's clock"]
)
def test_a_fault_that_no_parameter_cures_is_the_only_finding(name):
    found = problems(trial.check(miswired(name), is_cold=False))
    assert len(found) == 1 and set(found) <= set(FAULTS[name].codes)
    assert name == "wheels swapped" or "laser_mount" not in str(found)


@pytest.mark.parametrize(
    "names",
    [
        ["laser turned"],
        ["wrong increment"],
        ["map's resolution"],
        ["short laser_max_range"],
        ["laser upside down", "map's resolution"],
        ["laser turned", "mirrored map"],
    ],
    ids=" and ".join,
)
def test_each_cure_comes_with_its_figures_and_mends_the_pose(names):
    result = trial.check(robot := miswired(*names), is_cold=False)
    assert list(problems(result)) == [FAULTS[name].codes[0] for name in names]
    assert all("In a replay with that" in message for message in problems(result).values())
    assert trial.pose_error(trial.cured(robot, result["cures"]), is_cold=False) < 0.1


@pytest.mark.parametrize("name", ["laser turned", "laser sees the body", "map's resolution"])
def test_a_cure_that_is_no_better_is_not_given(monkeypatch, name):
    monkeypatch.setattr(Cure, "improves", lambda *_: False)
    result = trial.check(miswired(name), is_cold=False)
    text = " ".join(finding["message"] for finding in result["findings"]).lower()
    assert result["cures"] == [] and "set laser_m" not in text and "set its resolution" not in text


def test_of_several_jumps_the_largest_is_named():
    """The odometry is true throughout, but the scans are from elsewhere for a while, as if the robot were carried."""
    scans = [record.message.ranges for record in sound().records if record.topic == "/scan"]
    numbers = iter(range(len(scans)))
    parked = sound().with_odometry(np.zeros_like)
    carried = parked.with_scans(
        lambda scan: np.copyto(scan.ranges, scans[(0, 25, 70)[3 * next(numbers) // len(scans)]])
    )
    result = trial.check(carried, is_cold=False)
    largest = max(jump["metres"] for jump in result["jumps"])
    assert len(result["jumps"]) == 2 and f"2 times, at most by {largest:.2f} m" in problems(result)["jump"]


@pytest.fixture
def check(tmp_path, capfd):
    def check(records, *words):
        code = main(
            ["check", str(write_bag(tmp_path / f"bag{len(list(tmp_path.iterdir()))}", records)), *map(str, words)]
        )
        return code, capfd.readouterr()

    return check


def test_a_robot_that_would_never_get_a_transform_is_not_healthy(check, tmp_path):
    world = World(box(0, 0, 8, 4), [])
    for name, content in zip(("map.yaml", "map.png"), encode_map(drawn_grid(world), "map.png"), strict=True):
        (tmp_path / name).write_bytes(content)
    drive = replace(sound().case.drive, world=world, route=Route((2.0, 1.5, 0.0)).move(6, forward=0.5))
    code, (text, _) = check(drive.records(), "--map", tmp_path / "map.yaml")
    assert code == 1 and "would never get a transform" in text and "--initial-pose" in text
    assert check(drive.records(), "--map", tmp_path / "map.yaml", "--initial-pose", 2, 1.5, 0)[0] == 0


def test_in_a_symmetric_room_swapped_wheels_are_not_taken_for_a_flipped_laser():
    world = World(box(0, 0, 9, 6), [box(0, 2.5, 1, 3.5)])
    drive = replace(sound().case.drive, world=world, route=Route((3.0, 1.5, 0.0)).visit([(7, 1.5), (7, 4.5), (3, 4)]))
    case = replace(sound().case, grid=drawn_grid(world), drive=drive)
    robot = Robot(case, [record for record in drive.records() if record.topic != "/odom"], case.grid.resolution)
    result = trial.check(robot.with_steps((1, -1, -1)), is_cold=True)
    ((code, message),) = problems(result).items()
    assert code == "odometry_turns_reversed" and "wheels are swapped" in message and "upside down" in message
    assert result["cures"] == []


def test_the_inventory_is_behind_verbose_but_a_list_without_effect_is_not(check, tmp_path):
    (tmp_path / "tags.yaml").write_text("landmarks: [{id: tag_1, x: 1, y: 1}]")
    words = sound().records[:120], "--map", OFFICE_MAP, "-p", f"landmarks_file:={tmp_path / 'tags.yaml'}"
    words += "--initial-pose", 5, 2.2, 0, "-p", "alpha1:=0.2", "-p", "alpha5:=0.2"
    code, (text, _) = check(*words)
    assert code == 0 and "the list has no effect" in text and "alpha5 has no effect" in text and "scan rate" not in text
    assert "scan rate" in check(*words, "--verbose")[1].out


def test_use_sim_time_is_asked_for_only_if_it_is_not_set(check):
    records = [record._replace(time=record.time + 10**17) for record in sound().records[:120]]
    code, (text, _) = check(records)
    assert code == 1 and "set use_sim_time" in text
    code, (text, _) = check(records, "-p", "use_sim_time:=true")
    assert code == 0 and "use_sim_time" not in text


def test_json_on_standard_output_is_not_mixed_with_text(check):
    code, (document, text) = check(sound().records[:60], "--json", "/dev/stdout")
    assert code == 0 and json.loads(document)["problems"] == 0 and "Found nothing wrong." in text


def test_of_two_lasers_the_turned_one_gets_its_own_mount(check, tmp_path):
    rear = Laser(mount=(-0.2, 0, 0.3, 0, 0, math.pi), beams=180, rate=5, frame="rear", topic="/rear", offset=0.1)
    drive = replace(sound().case.drive, sensors=[*sound().case.drive.sensors, rear])
    words = "--map", OFFICE_MAP, "--initial-pose", 5, 2.2, 0, "-p", "scan_topics:=[/scan, /rear]"
    check(drive.records(), *words, "-p", "laser_mounts:=[rear -0.2 0 0.3 0 0 0]", "--json", tmp_path / "out.json")
    result = json.loads((tmp_path / "out.json").read_text())
    assert list(problems(result)) == ["mount_wrong"]
    assert result["cures"][0]["parameters"] == {"laser_mounts": ["rear -0.2 0 0.3 0 0 3.142"]}
    manual = (OFFICE_MAP.parents[1] / "docs" / "json.md").read_text()
    assert all(f"`{key}`" in manual for key in (*result["cures"][0], *result["cures"][0]["after"]))


def test_two_real_lasers_without_tf_are_each_asked_for_a_mount(mcl_data, capfd):
    folder = mcl_data / "bags" / "two_hokuyos_no_tf"
    words = ["check", str(folder), "--map", str(folder / "map.yaml"), "--end", "6"]
    words += ["-p", "scan_topics:=[/front_scan, /rear_scan]"]
    for more in ([], ["-p", "laser_mount:=[0, 0, 0, 0, 0, 0]"]):
        assert main(words + more) == 1
        text = capfd.readouterr().out
        assert "laser_mounts:=[front_scanner x y z" in text.splitlines()[0] and "map again" not in text
