"""Generate the message packages that have no wheel (those in interfaces/) into this Python's environment."""

import importlib.util
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from shutil import copytree

import numpy as np

DEFINITIONS = Path(__file__).parent / "interfaces"
PREFIX = Path(sys.prefix)

MANIFEST = """<?xml version="1.0"?>
<package format="3">
  <name>{name}</name>
  <version>0.0.0</version>
  <description>The part of {name} that mcl_localizer's tests need.</description>
  <maintainer email="nobody@example.org">mcl_localizer</maintainer>
  <license>Apache-2.0</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""

RECIPE = """cmake_minimum_required(VERSION 3.20)
project({name})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)
find_package(geometry_msgs REQUIRED)
rosidl_generate_interfaces({name} {files} DEPENDENCIES std_msgs geometry_msgs)
ament_package()
"""


def repair_include_folders():
    """The wheels name the Python and numpy headers of the machine that built them."""
    folders = f'INTERFACE_INCLUDE_DIRECTORIES "{sysconfig.get_path("include")};{np.get_include()}"'
    for path in PREFIX.glob("share/*/cmake/*generator_pyExport.cmake"):
        path.write_text(re.sub(r'INTERFACE_INCLUDE_DIRECTORIES "[^"]*numpy[^"]*"', folders, path.read_text()))


def run(*command):
    environment = {**os.environ, "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}\nGenerating messages failed. It needs make, a C++ compiler and Python's headers.")


def build(package):
    print(f"Generating {package.name}", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        source, output = copytree(package, Path(scratch, "source")), Path(scratch, "build")
        files = " ".join(sorted(str(path.relative_to(package)) for path in package.glob("*/*")))
        (source / "package.xml").write_text(MANIFEST.format(name=package.name))
        (source / "CMakeLists.txt").write_text(RECIPE.format(name=package.name, files=files))
        options = {
            "CMAKE_PREFIX_PATH": PREFIX,
            "CMAKE_INSTALL_PREFIX": PREFIX,
            "Python3_EXECUTABLE": sys.executable,
            "BUILD_TESTING": "OFF",
        }
        run("cmake", "-S", source, "-B", output, *(f"-D{name}={value}" for name, value in options.items()))
        run("cmake", "--build", output, "--target", "install", "--parallel", str(os.cpu_count() or 1))


def main():
    missing = [
        path for path in sorted(DEFINITIONS.glob("*")) if path.is_dir() and not importlib.util.find_spec(path.name)
    ]
    if not (wheels := importlib.util.find_spec("ros_wheels_bootstrapper")):
        missing = [path for path in missing if not path.name.startswith("livox")]  # No distribution has it.
    if missing and not wheels:
        packages = " ".join(f"ros-$ROS_DISTRO-{path.name.replace('_', '-')}" for path in missing)
        sys.exit(f"The tests need more of your ROS distribution: sudo apt install {packages}")
    if missing:
        repair_include_folders()
    for package in missing:
        build(package)


if __name__ == "__main__":
    main()
