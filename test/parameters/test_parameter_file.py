import pytest

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.parameter_files import read_sources


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "params.yaml").write_text(text)
        return read_sources([tmp_path / "params.yaml"], **options)

    return read


def section(key, body):
    return f"{key}:\n  ros__parameters: {{{body}}}\n"


@pytest.mark.parametrize(
    "key", ["amcl", "/amcl", "AMCL", "mcl_localizer", "/r1/amcl", "/**", "/*", "/**/amcl", "/*/amcl", "/r1/**"]
)
def test_our_section_is_read_and_other_nodes_are_not(read, key):
    other = section("controller_server", "max_beams: 1, twice: 1, twice: 2")
    assert read(other + section(key, "Max_Beams: 90, initial_pose: {x: 1e-2, y: 2}")) == {
        "max_beams": 90,
        "initial_pose.x": 0.01,
        "initial_pose.y": 2,
    }


def test_a_named_section_wins_over_a_wildcard_and_says_so(read):
    said = []
    text = section("amcl", "a: 1") + section("/**", "a: 2, b: 3")
    assert read(text, warn=lambda *note: said.append(note)) == {"a": 1, "b": 3}
    assert [code for code, _ in said] == ["parameter_repeated"]


def test_several_robots_need_a_namespace(read):
    text = "r1:\n  amcl:\n    ros__parameters: {a: 1}\n" + section("/r2/amcl", "a: 2") + section("/r2/*", "b: 2")
    with pytest.raises(LocalizerError, match="/r1, /r2"):
        read(text)
    assert read(text, namespace="r1") == {"a": 1}
    assert read(text, namespace="/r2") == {"a": 2, "b": 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no parameters"),
        ("amcl:\n  ros_parameters: {a: 1}", "two underscores"),
        (section("planner", "a: 1"), "planner"),
        ("amcl:\n  ros__parameters:\n  max_beams: 5", "max_beams.*Indent"),
        ("amcl:\n  ros__parameters: [1]", "name: value"),
        (section("amcl", "p.x: 1, p: {x: 2}"), "p.x is given twice"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(read, text, cause):
    with pytest.raises(LocalizerError, match=f"params.yaml.*{cause}"):
        read(text)


def test_assignments_are_yaml():
    assert read_sources(["a:=[-1, 1e-2]"]) == {"a": [-1, 0.01]}
    assert read_sources(["initial_pose:={x: -1}"]) == {"initial_pose.x": -1}
    assert read_sources(["map_file:="]) == {"map_file": ""}
    with pytest.raises(LocalizerError, match="name:=value"):
        read_sources(["a=1"])


def test_an_assignment_may_name_its_node():
    assert read_sources(["amcl:a:=1", "mcl_localizer:b:=2"]) == {"a": 1, "b": 2}
    with pytest.raises(LocalizerError, match="for a node named rear"):
        read_sources(["rear:a:=1"])


def test_a_later_field_of_the_pose_wins_over_an_earlier_list():
    settings = read_sources(["initial_pose:=[1, 2, 3]", "initial_pose.y:=5"])
    assert settings == {"initial_pose.x": 1, "initial_pose.y": 5, "initial_pose.yaw": 3}
