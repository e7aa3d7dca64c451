"""Stands in for nav2_bringup's bringup_launch.py: the whole Nav2 stack, with this localizer in AMCL's place.

It runs the installed Nav2's own file, whose arguments and nodes differ between releases, and changes only which
localization_launch.py that includes. Humble's has no argument for leaving AMCL out.
"""

import os

from ament_index_python.packages import get_package_share_directory
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.launch_description_sources.python_launch_file_utilities import load_python_launch_file_as_module

REPLACED = "localization_launch.py"


def generate_launch_description():
    theirs = os.path.join(get_package_share_directory("nav2_bringup"), "launch", "bringup_launch.py")
    ours = os.path.join(get_package_share_directory("mcl_localizer"), "launch", REPLACED)
    included = []

    def source(path):
        included.append(ours if os.path.basename(str(path)) == REPLACED else path)
        return PythonLaunchDescriptionSource(included[-1])

    bringup = load_python_launch_file_as_module(theirs)  # a private copy: other users of that file are not affected
    bringup.PythonLaunchDescriptionSource = source
    description = bringup.generate_launch_description()
    if ours not in included:  # AMCL would start in our place
        raise RuntimeError(
            f"{theirs} does not include {REPLACED} in the usual way. Launch it with use_localization:=False, "
            f"and launch {ours} beside it."
        )
    return description
