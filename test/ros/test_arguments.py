"""Parameter files, as real rclpy reads them after the rewrite."""

import pytest
import rclpy

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.parameter_file import read_parameter_file
from mcl_localizer.pipeline.settings import read_settings
from mcl_localizer.ros.arguments import rewrite_arguments
from support.ros_network import ROOT

FLEET = """
amcl:
  ros__parameters:
    max_beams: 30
    base_frame_id: "123"
    pf_err: 1e-2
    initial_pose: {x: 1}
    scan_topics: []
    alpha_matrix: [0.5, 0, 1e-3]
one:
  amcl:
    ros__parameters: {max_beams: 40}
/**:
  ros__parameters: {max_beams: 20, deskew: false}
map_server:
  ros__parameters: {yaml_filename: a.yaml}
"""


def overrides(folder, text, name, namespace, *more):
    (folder / "in.yaml").write_text(text)
    remaps = ["-r", f"__node:={name}", "-r", f"__ns:={namespace}"]
    words = rewrite_arguments(["--ros-args", *remaps, "--params-file", str(folder / "in.yaml"), *more], folder)
    node = rclpy.create_node("mcl_localizer", cli_args=words, automatically_declare_parameters_from_overrides=True)
    values = {name: parameter.value for name, parameter in node.get_parameters_by_prefix("").items()}
    node.destroy_node()
    return values


@pytest.mark.parametrize(
    ("name", "namespace", "beams"), [("amcl", "/", 30), ("mcl_localizer", "/two", 30), ("mcl_localizer", "/one", 40)]
)
def test_a_section_keyed_amcl_reaches_the_node(network, tmp_path, name, namespace, beams):
    values = overrides(tmp_path, FLEET, name, namespace)
    assert list(values["alpha_matrix"]) == [0.5, 0.0, 0.001]
    wanted = {"max_beams": beams, "base_frame_id": "123", "pf_err": 0.01, "initial_pose.x": 1, "deskew": False}
    assert wanted.items() <= values.items()
    assert "yaml_filename" not in values and values["scan_topics"] == ""


@pytest.mark.parametrize("name", ["amcl", "mcl_localizer"])
@pytest.mark.parametrize("namespace", ["/", "/fleet/one"])
def test_the_shipped_config_means_the_same_to_the_node_as_to_replay(network, tmp_path, name, namespace):
    config = ROOT / "config" / "localization.yaml"
    values = overrides(tmp_path, config.read_text(), name, namespace)
    assert {"alpha_matrix", "w_min"} <= set(values)
    assert read_settings(values) == read_settings(read_parameter_file(config))


def test_a_later_argument_wins_over_a_named_section(network, tmp_path):
    text = FLEET.replace("scan_topics: []", "scan_topics: [front]")
    values = overrides(tmp_path, text, "amcl", "/one", "-p", "max_beams:=7", "-p", "scan_topics:=[]")
    assert values["max_beams"] == 7 and values["scan_topics"] == ""


def test_rows_anchors_and_a_node_of_another_name(network, tmp_path):
    text = "shared: &shared {alpha_matrix: [[1, 0], [0, 0.5]], max_beams: 1}\n"
    text += "rear:\n  ros__parameters: {<<: *shared, max_beams: 2}\namcl:\n  ros__parameters: {deskew: false}\n"
    values = overrides(tmp_path, text, "rear", "/one")
    assert list(values["alpha_matrix"]) == [1.0, 0.0, 0.0, 0.5] and values["max_beams"] == 2 and "deskew" not in values


def test_a_file_with_no_section_for_the_node_is_reported(tmp_path):
    (tmp_path / "in.yaml").write_text("amlc:\n  ros__parameters: {max_beams: 3}\n")
    notes = []
    rewrite_arguments(["--params-file", str(tmp_path / "in.yaml")], tmp_path, lambda _, note: notes.append(note))
    assert len(notes) == 1 and "no parameters for /mcl_localizer" in notes[0]


def test_a_launch_files_tuple_and_a_mixed_list_argument(network, tmp_path):
    text = "/amcl:\n  ros__parameters:\n    scan_topics: !!python/tuple\n    - front\n    - rear\n"
    values = overrides(tmp_path, text, "amcl", "/", "-p", "laser_mount:=[0.5,0,0]")
    assert (values["scan_topics"], list(values["laser_mount"])) == (["front", "rear"], [0.5, 0.0, 0.0])


@pytest.mark.parametrize(("text", "reason"), [("amcl: [", "cannot read"), ("amcl: {max_beams: 3}", "ros__parameters")])
def test_a_broken_file_is_refused(tmp_path, text, reason):
    (tmp_path / "in.yaml").write_text(text)
    with pytest.raises(LocalizerError, match=reason):
        rewrite_arguments(["--params-file", str(tmp_path / "in.yaml")], tmp_path)
