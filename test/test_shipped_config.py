"""The files in config/, and what the manual says of installing."""

import re
from pathlib import Path
from xml.etree import ElementTree

import yaml

from mcl_localizer.cli.main import main
from mcl_localizer.files.parameter_files import read_sources
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.parameters import Parameters, read_settings
from support.simulated import OFFICE_MAP
from support.trial import short_drive

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "config"
MANUAL = (ROOT / "docs" / "robot.md").read_text()
TEXT = (CONFIG / "localization.yaml").read_text()


def test_the_file_repeats_the_defaults_and_turns_resuming_on():
    settings = read_sources([CONFIG / "localization.yaml"])
    assert {"alpha_matrix", "w_min"} <= set(settings)
    assert read_settings(settings) == (Parameters(initialize_at_saved_pose=True), [])


def test_editing_either_number_changes_a_replay(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path / "home"))
    bag = write_bag(tmp_path / "bag", short_drive()[1])

    def replay(text):
        (tmp_path / "params.yaml").write_text(text)
        words = [bag, "--map", OFFICE_MAP, "--params", tmp_path / "params.yaml", "--output", tmp_path / "poses.tum"]
        assert main(["replay", *map(str, words), "--initial-pose", "4.5", "2.2", "0", "--seed", "0"]) == 0
        return (tmp_path / "poses.tum").read_text()

    shipped = replay(TEXT)
    assert replay(TEXT) == shipped
    assert replay(re.sub(r"alpha_matrix: \[[^]]*]", "alpha_matrix: [1, 0, 0, 0, 1, 0, 0, 0, 1]", TEXT)) != shipped
    assert replay(TEXT.replace("w_min:", "w_min: 1 #")) != shipped
    assert not (tmp_path / "home").exists()  # replay never touches the saved pose


def test_the_view_asks_for_each_topic_as_it_is_offered():
    view = yaml.safe_load((CONFIG / "localization.rviz").read_text())["Visualization Manager"]
    topics = [part["Topic"] for part in view["Displays"] + view["Tools"] if "Topic" in part]
    assert {topic["Value"]: (topic["Reliability Policy"], topic["Durability Policy"]) for topic in topics} == {
        "map": ("Reliable", "Transient Local"),
        "scan": ("Best Effort", "Volatile"),
        "particlecloud": ("Reliable", "Volatile"),
        "amcl_pose": ("Reliable", "Transient Local"),
        "initialpose": ("Reliable", "Volatile"),
    }


def test_the_lock_stands_between_nav2_and_the_base():
    mux = yaml.safe_load((CONFIG / "twist_mux.yaml").read_text())["twist_mux"]["ros__parameters"]
    navigation, joystick, lock = mux["topics"]["navigation"], mux["topics"]["joystick"], mux["locks"]["localization"]
    assert (navigation["topic"], lock["topic"]) == ("cmd_vel", "localization_lock")
    assert 0 < navigation["priority"] < lock["priority"] <= joystick["priority"]
    # twist_mux dies on a value of another type, and some releases without use_stamped.
    assert isinstance(mux["use_stamped"], bool)
    assert all(isinstance(part["timeout"], float) and part["timeout"] > 0 for part in (navigation, joystick, lock))
    [output] = re.findall(r"-r cmd_vel_out:=(\w+)", MANUAL)
    assert output not in (navigation["topic"], joystick["topic"]) and f"-r cmd_vel:={output}" in MANUAL


def test_the_jazzy_tests_install_what_the_manual_says():
    tested = re.findall(r"--no-compile ((?:numba|rosbags) .*)", (ROOT / "Makefile").read_text())
    assert len(tested) == 2 and all(f"pip install --user --break-system-packages {line}" in MANUAL for line in tested)


def test_rolling_is_asked_for_nothing_of_nav2():
    keys = [key for key in ElementTree.parse(ROOT / "package.xml").iter("exec_depend") if key.text.startswith("nav2")]
    assert keys and {key.get("condition") for key in keys} == {"$ROS_DISTRO != rolling"}


def test_the_profile_for_large_clouds_leaves_the_network_to_ros():
    profile = ElementTree.parse(CONFIG / "large_clouds.xml")
    assert [kind.text for kind in profile.iterfind(".//{*}type")] == ["SHM"]
    assert profile.find(".//{*}useBuiltinTransports") is None
