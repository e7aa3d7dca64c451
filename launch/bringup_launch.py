"""Stands in for nav2_bringup's bringup_launch.py: the whole Nav2 stack, with this localizer in AMCL's place.

It runs the installed Nav2's own file, whose arguments and nodes differ between releases, and changes only which
localization_launch.py that includes. Humble's has no argument for leaving AMCL out.
"""

import os

from ament_index_python.packages import get_package_share_directory
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.launch_description_sources.python_launch_file_utilities import load_python_launch_file_as_module

REPLACED_FILE = "localization_launch.py"


def generate_launch_description():
    nav2_bringup_file = os.path.join(get_package_share_directory("nav2_bringup"), "launch", "bringup_launch.py")
    own_localization_file = os.path.join(get_package_share_directory("mcl_localizer"), "launch", REPLACED_FILE)
    included = []

    def source(path):
        included.append(own_localization_file if os.path.basename(str(path)) == REPLACED_FILE else path)
        return PythonLaunchDescriptionSource(included[-1])

    # A private copy: other users of that file are not affected.
    bringup = load_python_launch_file_as_module(nav2_bringup_file)
    bringup.PythonLaunchDescriptionSource = source
    description = bringup.generate_launch_description()
    if own_localization_file not in included:  # AMCL would start in our place
        raise RuntimeError(
            f"{nav2_bringup_file} does not include {REPLACED_FILE} in the usual way. "
            f"Launch it with use_localization:=False, and launch {own_localization_file} beside it."
        )
    return description
