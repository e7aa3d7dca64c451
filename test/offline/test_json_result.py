"""`replay --json`: its schema, and the halts and jumps in it."""

import copy
import json
import re
from pathlib import Path

import numpy as np
import pytest

from mcl_localizer.cli.main import main
from mcl_localizer.core.numerics import se2
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.simulator import Laser, Route, messages, office
from support.simulated import OFFICE_MAP, office_drive, with_localizer, write_truth

SCHEMA = Path(__file__).parents[2] / "docs" / "json.md"
DRIVE = office_drive(Route(office.START).visit(office.SOUTH_LOOP[:2], 0.9), sensors=[Laser(rate=5)], odometry_rate=10)
RECORDS = list(DRIVE.records())
START = ["--initial-pose", *office.START]


@pytest.fixture
def replay(tmp_path, capfd):
    def replay(records, *words):
        bag, path = write_bag(tmp_path / "bag", records), tmp_path / "result.json"
        assert main(["replay", *map(str, [bag, "--map", OFFICE_MAP, "--json", path, *words])]) == 0
        replay.said = "".join(capfd.readouterr())
        return json.loads(path.read_text(), parse_constant=pytest.fail)

    return replay


def without(topics, start, end):
    return [r for r in RECORDS if r.topic not in topics or not DRIVE.stamp(start) < r.time < DRIVE.stamp(end)]


def keys(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys, value.values()))
    return set().union(*map(keys, value)) if isinstance(value, list) else set()


def test_the_manual_has_every_key_and_no_other(replay, tmp_path):
    truth = write_truth(tmp_path / "truth.tum", DRIVE, [DRIVE.stamp(seconds) for seconds in range(10)])
    records = with_localizer(DRIVE, without(["/scan"], 8, 11), lambda seconds: (0.8 * (5 < seconds < 7), 0, 0))
    result = replay(records, "--reference", truth, "--updated-map", tmp_path / "new.yaml")
    top, *sections = SCHEMA.read_text().partition("## Keys")[2].split("\n### ")
    parts = {name: result.pop(name) for name in re.findall(r"### `(\w+)`", SCHEMA.read_text())}
    result["jumps"] = parts["comparison"]["recorded_jumps"]  # We made none, and they have the same form.
    for text, part in zip([top, *sections], [result, *parts.values()], strict=True):
        assert set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", text, re.MULTILINE)))) - set(
            parts
        ) == set(part)
        assert keys(part) <= set(re.findall(r"`(\w+)`", text))
    assert f"median {parts['errors']['median_metres']:.3f} m" in replay.said
    assert sum(result["states"].values()) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("clock", ["the stamps'", "another, which runs twice as fast"])
@pytest.mark.parametrize(
    ("topics", "cause"), [(["/scan"], "scan"), (["/tf", "/odom"], "odometry"), (["/scan", "/tf", "/odom"], "")]
)
def test_an_outage_is_one_halt_from_when_its_input_expires(replay, topics, cause, clock):
    records = without(topics, 4, 9)
    if clock != "the stamps'":
        records = [record._replace(time=2 * record.time - DRIVE.stamp(0) + 10**15) for record in records]
    result = replay(records, *START)
    (halt,) = result["halts"]
    assert 5 < halt["time"] < 5.7 and 9 <= halt["time"] + halt["seconds"] < 10 and cause in halt["cause"]
    assert result["released_at"] < 1 and f"once, for {result['halted_seconds']:.1f} s" in replay.said


def test_a_laser_that_never_returns_halts_the_robot_to_the_end(replay):
    (halt,) = replay(without(["/scan"], 4, 99), *START)["halts"]
    assert halt["time"] + halt["seconds"] == pytest.approx((RECORDS[-1].time - DRIVE.stamp(0)) / 1e9, abs=0.3)


def test_a_healthy_drive_has_no_halt_and_no_jump_even_if_it_is_cut_short(replay):
    result = replay(RECORDS, *START, "--end", 6)
    assert result["halts"] == result["jumps"] == [] and result["problems"] == 0 and result["comparison"] is None


def test_a_stray_stamp_in_a_simulation_causes_no_halt(replay):
    records = [copy.deepcopy(record)._replace(time=record.time + 10**15) for record in RECORDS]
    [record for record in records if record.topic == "/scan"][20].message.header.stamp.sec += 100
    result = replay(records, *START)
    assert result["halts"] == [] and result["released_at"] < 1
    assert result["seconds"] == pytest.approx((RECORDS[-1].time - DRIVE.stamp(0)) / 1e9, abs=0.5)


def test_a_carried_robot_halts_and_jumps(replay):
    route = Route(office.START).move(4, 0.5)
    drive = office_drive(route.carry((9.0, 2.2, 0.0)).move(8, 0.3, turn=0.3), odometry_rate=10)
    result = replay(drive.records(), *START)
    (halt,), (jump,) = result["halts"], result["jumps"]
    assert halt["time"] <= jump["time"] <= halt["time"] + halt["seconds"] and jump["metres"] > 2
    assert halt["cause"] in ("lost", "ambiguous")


def test_a_pose_that_the_user_gave_is_no_jump(replay):
    stamp = DRIVE.stamp(3)
    given = messages.initial_pose(stamp, DRIVE.truth([stamp])[0])
    grid = ["-p", "recovery_enabled:=false"]
    wrong = messages.initial_pose(DRIVE.stamp(0), se2.compose(office.START, np.array([2.0, 0, 0])))
    result = replay(
        sorted([wrong, *RECORDS, given], key=lambda record: record.time),
        *grid,
        "-p",
        "initial_pose_mode:=trust",
        "--end",
        6,
    )
    assert result["jumps"] == [] and result["totals"]["last_state"] == "tracking"


def test_a_reference_on_another_clock_is_a_finding(replay, tmp_path):
    (tmp_path / "truth.tum").write_text("5 0 0 0 0 0 0 1\n6 0 0 0 0 0 0 1\n")
    result = replay(RECORDS, *START, "--end", 2, "--reference", tmp_path / "truth.tum")
    assert result["errors"] is None and result["findings"][0]["code"] == "reference_clock"
    assert "warning: The reference runs from 5.0 to 6.0 s" in replay.said and "Error:" not in replay.said
