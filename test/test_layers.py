"""Imports point one way, so that the filter runs without ROS and the node without the offline tools."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "mcl_localizer"
# Each may import those before it.
ORDER = ("kernels", "core", "parameters", "messages", "files", "pipeline", "compiling")
LAYERS = {
    **{layer: set(ORDER[:number]) for number, layer in enumerate(ORDER)},
    **{layer: set(ORDER) for layer in ("recording", "library")},
    **{layer: {*ORDER, "recording"} for layer in ("ros", "offline")},
    "cli": {*ORDER, "recording", "ros", "offline"},
}
OFFLINE_LIBRARIES = {"rosbags", "tqdm", "matplotlib"}
FILES_AND_CLOCKS = {"pathlib", "shutil", "yaml", "PIL", "time", "datetime"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def allowed(layer, name):
    top, _, rest = name.partition(".")
    if top == "mcl_localizer":
        return rest.partition(".")[0] not in set(LAYERS) - LAYERS[layer] - {layer}
    if top in {"rclpy", "bond", "std_srvs"} or top.endswith(("_msgs", "_interfaces")):
        return layer == "ros"
    if top in OFFLINE_LIBRARIES:
        return layer in {"offline", "cli"}
    if top in {"mcap", "lz4", "backports"}:  # The node must not need them.
        return layer == "offline"
    return top != "" and not (layer == "core" and top in FILES_AND_CLOCKS)


def test_every_subpackage_is_a_known_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_lies_below_it(layer):
    paths = (PACKAGE / layer).rglob("*.py")
    assert [(path.name, name) for path in paths for name in imports_of(path) if not allowed(layer, name)] == []


@pytest.mark.parametrize(
    ("layer", "name"),
    [
        ("core", "mcl_localizer.pipeline.pipeline"),
        ("core", "pathlib.Path"),
        ("parameters", "mcl_localizer.files.maps.load_map"),
        ("pipeline", "rclpy.node"),
        ("offline", "sensor_msgs.msg"),
        ("offline", "mcl_localizer.ros"),
        ("ros", "mcl_localizer.offline.replay.replay"),
        ("files", "rosbags.highlevel"),
        ("recording", "rclpy.serialization"),
        ("recording", "mcap.writer"),
        ("ros", ".sibling"),
    ],
)
def test_the_rule_refuses_imports_that_point_the_wrong_way(layer, name):
    assert not allowed(layer, name)


def module_of(name):
    """The file that an imported name stands in."""
    path = PACKAGE.parent.joinpath(*name.split("."))
    return next(
        file
        for part in (path, path.parent)
        for file in (part.with_suffix(".py"), part / "__init__.py")
        if file.exists()
    )


def cycle_among_folders(imports):
    """A cycle of folders, each with or without its subfolders, given pairs of importing and imported files."""
    graphs = defaultdict(lambda: defaultdict(set))
    for source, target in imports:
        for depth in range(1, 5):
            # The package's own files are apart: errors.py lies below every layer, and __main__.py above.
            ends = [path.parts[:-1][:depth] or path.parts for path in (source, target)]
            graphs[depth][ends[0]] |= {ends[1]} - {ends[0]}
    try:
        for graph in graphs.values():
            TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_no_folders_import_each_other():
    imports = [
        (path.relative_to(PACKAGE), module_of(name).relative_to(PACKAGE))
        for path in PACKAGE.rglob("*.py")
        for name in imports_of(path)
        if name.startswith("mcl_localizer.") and not name.endswith("*")
    ]
    assert len(imports) > 1000 and cycle_among_folders(imports) is None


@pytest.mark.parametrize("other", ["core/b/y.py", "core/y.py", "files/y.py"])
def test_a_cycle_between_folders_is_found(other):
    there, back = (Path("core/a/x.py"), Path(other)), (Path(other), Path("core/a/z.py"))
    assert cycle_among_folders([there, back]) and not cycle_among_folders([there])
