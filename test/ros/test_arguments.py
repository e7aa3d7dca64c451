"""Parameter files, as real rclpy reads them after the rewrite."""

import pytest
import rclpy

from mcl_localizer.errors import LocalizerError
from mcl_localizer.ros.arguments import rewrite_arguments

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
    words = rewrite_arguments(["--ros-args", "--params-file", str(folder / "in.yaml"), *more], folder)
    node = rclpy.create_node(
        name, namespace=namespace, cli_args=words, automatically_declare_parameters_from_overrides=True
    )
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
    assert not {"yaml_filename", "scan_topics"} & set(values)


def test_a_launch_files_tuple_and_a_mixed_list_argument(network, tmp_path):
    text = "/amcl:\n  ros__parameters:\n    scan_topics: !!python/tuple\n    - front\n    - rear\n"
    values = overrides(tmp_path, text, "amcl", "/", "-p", "laser_mount:=[0.5,0,0]")
    assert (values["scan_topics"], list(values["laser_mount"])) == (["front", "rear"], [0.5, 0.0, 0.0])


@pytest.mark.parametrize(("text", "reason"), [("amcl: [", "cannot read"), ("amcl: {max_beams: 3}", "ros__parameters")])
def test_a_broken_file_is_refused(tmp_path, text, reason):
    (tmp_path / "in.yaml").write_text(text)
    with pytest.raises(LocalizerError, match=reason):
        rewrite_arguments(["--params-file", str(tmp_path / "in.yaml")], tmp_path)
