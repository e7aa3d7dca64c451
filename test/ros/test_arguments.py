"""The node's parameters, as real rclpy holds them, are those of replay."""

import argparse

import pytest
import rclpy
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mcl_localizer.cli.inputs import Inputs, add_input_arguments
from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.replay.finding_log import FindingLog
from mcl_localizer.parameters import SPECS, read_settings
from mcl_localizer.ros.arguments import CommandLine
from mcl_localizer.ros.log import Log
from mcl_localizer.ros.parameters import NodeParameters, ros_overrides
from support.ros_network import ROOT

FLEET = """
amcl:
  ros__parameters:
    max_beams: 30
    base_frame_id: "123"
    pf_err: 1e-2
    initial_pose: {x: 1}
    scan_topics: []
    laser_mount: [0.5, 0, 1e-3, 0, 0, 0]
one:
  amcl:
    ros__parameters: {max_beams: 40}
/**:
  ros__parameters: {max_beams: 20, deskew: false}
map_server:
  ros__parameters: {yaml_filename: a.yaml}
"""
# Each parameter's values differ in type, or are spelt in a way that YAML readers disagree on.
SPELLINGS = {
    "laser_max_range": ["12", "8.5", "1e1", "'9'", "010"],
    "max_beams": ["010", "30", "40.0", "0x10", "-1"],
    "deskew": ["y", "N", "off", "True", "'no'"],
    "odom_topic": ["y", "wheels", "'010'", "~"],
    "scan_topics": ["[]", "~", "front", "[front, n]"],
    "laser_mount": ["[]", "[1, 0, 0.5, 0, 0, 0]", "[[1, 2, 3], [0, 0, 1]]"],
    "initial_pose": ["[1, 2, 0.5]", "{x: 3}"],
    "initial_pose.x": ["4", "-1.5"],
    "alpha1": ["1", "0.3"],
}
KEYS = ["amcl", "/mcl_localizer", "/**", "/*", "/one/amcl", "/**/amcl", "/*/mcl_localizer", "/one/**", "/two/amcl"]
ENTRIES = st.sampled_from([(name, value) for name, values in SPELLINGS.items() for value in values])
SECTIONS = st.lists(ENTRIES, max_size=4, unique_by=lambda entry: entry[0].partition(".")[0])
FILES = st.builds(
    lambda general, more: {"/**": general, **more}, SECTIONS, st.dictionaries(st.sampled_from(KEYS), SECTIONS)
)


def split_arguments(words, warn):
    command_line = CommandLine(words)
    return command_line.read_settings(warn), command_line.for_ros


def held_by_ros(name, namespace, *words, warn=print):
    """Return what `ros2 param get` would answer, or raise as configuring would."""
    given, left = split_arguments(["--ros-args", "-r", f"__node:={name}", "-r", f"__ns:={namespace}", *words], warn)
    node = rclpy.create_node(
        "mcl_localizer", cli_args=left, parameter_overrides=ros_overrides(given), start_parameter_services=False
    )
    try:
        in_use = NodeParameters(node, given, Log(node.get_logger()), print).read()
        values = {name: parameter.value for name, parameter in node.get_parameters_by_prefix("").items()}
    finally:
        node.destroy_node()
    assert read_settings({name: values[name] for name in SPECS})[0] == in_use
    return values


def of_node(*words):
    values = held_by_ros(*words)
    return read_settings({name: values[name] for name in SPECS})[0]


def of_replay(namespace, *words):
    parser = argparse.ArgumentParser()
    add_input_arguments(parser)
    parser.set_defaults(bag=None)
    words = ["--params" if word == "--params-file" else word for word in words]
    return Inputs(parser.parse_args(["--namespace", namespace, *words]), FindingLog()).parameters


def outcome(read, *arguments):
    try:
        return read(*arguments)
    except LocalizerError as error:
        return str(error)


@pytest.fixture
def file(tmp_path):
    def write(text, name="in.yaml"):
        (tmp_path / name).write_text(text)
        return "--params-file", str(tmp_path / name)

    return write


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(FILES, max_size=2),
    st.lists(ENTRIES, max_size=3),
    st.sampled_from(["amcl", "mcl_localizer"]),
    st.sampled_from(["/", "/one", "/fleet/one"]),
)
def test_node_and_replay_agree(network, file, files, assignments, name, namespace):
    words = []
    for number, sections in enumerate(files):
        bodies = {key: ", ".join(map(": ".join, entries)) for key, entries in sections.items()}
        words += file("".join(f"{key}:\n  ros__parameters: {{{body}}}\n" for key, body in bodies.items()), f"{number}")
    for assignment in assignments:
        words += ["-p", ":=".join(assignment)]
    assert outcome(of_node, name, namespace, *words) == outcome(of_replay, namespace, *words)


def test_a_later_value_wins_whatever_its_type(network, file):
    text = "/**:\n  ros__parameters: {laser_max_range: 12, transform_tolerance: 1, use_sim_time: y, max_beams: 010}\n"
    text += "amcl:\n  ros__parameters: {laser_max_range: 8.5}\n"
    values = held_by_ros("amcl", "/", *file(text), "-p", "transform_tolerance:=0.3")
    wanted = {"laser_max_range": 8.5, "transform_tolerance": 0.3, "use_sim_time": True, "max_beams": 10}
    assert wanted.items() <= values.items()


@pytest.mark.parametrize(
    ("name", "namespace", "beams"), [("amcl", "/", 30), ("mcl_localizer", "/two", 30), ("mcl_localizer", "/one", 40)]
)
def test_a_section_keyed_amcl_reaches_the_node(network, file, name, namespace, beams):
    values = held_by_ros(name, namespace, *file(FLEET))
    assert list(values["laser_mount"]) == [0.5, 0.0, 0.001, 0.0, 0.0, 0.0]
    wanted = {"max_beams": beams, "base_frame_id": "123", "pf_err": 0.01, "initial_pose.x": 1, "deskew": False}
    assert wanted.items() <= values.items()
    assert "yaml_filename" not in values and values["scan_topics"] == ""


@pytest.mark.parametrize("name", ["amcl", "mcl_localizer"])
@pytest.mark.parametrize("namespace", ["/", "/fleet/one"])
def test_the_shipped_config_means_the_same_to_the_node_as_to_replay(network, name, namespace):
    words = "--params-file", str(ROOT / "config" / "localization.yaml")
    parameters = of_node(name, namespace, *words)
    assert parameters.initialize_at_saved_pose and parameters == of_replay(namespace, *words)


def test_the_later_of_a_file_and_an_argument_wins(network, file):
    words = file(FLEET.replace("scan_topics: []", "scan_topics: [front]"))
    values = held_by_ros("amcl", "/one", "-p", "deskew:=true", *words, "-p", "max_beams:=7", "-p", "scan_topics:=[]")
    assert (values["max_beams"], values["scan_topics"], values["deskew"]) == (7, "", False)


def test_rows_anchors_and_a_node_of_another_name(network, file):
    text = "shared: &shared {laser_mount: [[1, 0, 0], [0, 0, 0.5]], max_beams: 1}\n"
    text += "rear:\n  ros__parameters: {<<: *shared, max_beams: 2}\namcl:\n  ros__parameters: {deskew: false}\n"
    values = held_by_ros("rear", "/one", *file(text))
    assert list(values["laser_mount"]) == [1.0, 0.0, 0.0, 0.0, 0.0, 0.5]
    assert values["max_beams"] == 2 and values["deskew"]


@pytest.mark.parametrize(
    ("text", "note", "beams"),
    [
        ("amlc:\n  ros__parameters: {max_beams: 3}", "no parameters for /mcl_localizer", None),
        ("amcl:\n  ros__parameters: {max_beams: 3}\n  deskew: false", "deskew stands beside", 3),
        ("amcl:\n  ros__parameters: {max_beams: 3, max_beams: 4, max_beams: 5}", "given twice", 5),
    ],
)
def test_a_likely_mistake_is_reported_and_does_not_stop_the_robot(file, text, note, beams):
    notes = []
    given, _ = split_arguments(["--ros-args", *file(text)], notes.append)
    assert len(notes) == 1 and note in notes[0] and given.get("max_beams") == beams


def test_what_launch_files_write_and_values_that_ros_cannot_hold(network, file):
    text = "/amcl:\n  ros__parameters:\n    scan_topics: !!python/tuple\n    - front\n    - rear\n"
    more = ["-p", "laser_mount:=[0.5,0,0,0,0,0]", "-p", "amcl:max_beams:=5\n...\n", "-p", "unknown:=[1, a]"]
    values = held_by_ros("amcl", "/", *file(text), *more)
    assert (values["scan_topics"], list(values["laser_mount"])) == (["front", "rear"], [0.5, 0.0, 0.0, 0.0, 0.0, 0.0])
    assert values["max_beams"] == 5 and values["unknown"] == "[1, 'a']"


def test_only_parameters_are_kept_from_ros():
    words = ["--ros-args", "-p", "a:=1", "-r", "scan:=front", "--", "-p", "b:=2", "--ros-args", "--param", "c:=3"]
    given, left = split_arguments(words, print)
    assert given == {"a": 1, "c": 3} and left == ["--ros-args", "-r", "scan:=front", "--", "-p", "b:=2", "--ros-args"]


@pytest.mark.parametrize(
    ("text", "reason"), [("amcl: [", "not valid YAML"), ("amcl: {max_beams: 3}", "ros__parameters")]
)
def test_a_broken_file_is_refused(file, text, reason):
    with pytest.raises(LocalizerError, match=reason):
        split_arguments(["--ros-args", *file(text)], print)
