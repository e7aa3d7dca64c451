"""Localize a bag by laser, and build the image of the ceiling that ceiling_file needs from its brightness readings.

The image is known only near the path, so drive wherever the robot will, in lanes about half a metre apart.

example:
  mcl_localizer ceiling my_bag --map map.yaml --output ceiling.yaml
"""

from __future__ import annotations

import argparse
import contextlib
import sys

from mcl_localizer.cli.console import printed_findings
from mcl_localizer.cli.inputs import Inputs, add_input_arguments, finite, map_files
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import OutputFiles, check_distinct

_RESOLUTION_M = 0.05  # Chosen: the cell size of the ceiling's image.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", metavar="BAG", help="a bag with scans, and images or illuminance from straight above")
    add_input_arguments(parser)
    add = parser.add_argument
    add("--output", metavar="ceiling.yaml", required=True, help="the YAML file; its PNG is written beside it")
    add("--reach", type=finite, default=0.4, metavar="METRES", help="how far a reading is painted (default: 0.4)")


def run(arguments: argparse.Namespace) -> int:
    if not 0 < arguments.reach <= 3:
        raise LocalizerError(f"--reach is {arguments.reach:g}; give metres above 0, up to 3.")
    output, image = map_files("--output", arguments.output)
    with printed_findings(sys.stderr) as log, contextlib.ExitStack() as stack:
        inputs = Inputs(arguments, log)
        inputs.settings.pop("ceiling_file", None)  # It may be the file that is to be made.
        bag = stack.enter_context(inputs.open_bag())
        check_distinct([output, image], [file for file in inputs.files(bag) if file != inputs.parameters.ceiling_file])
        files = stack.enter_context(OutputFiles())
        text_file, image_file = (files.open(path, binary=True) for path in (output, image))
        grid, plan = inputs.load_grid(), inputs.plan(bag)
        topic, replay = plan.add_brightness(), inputs.replay(plan, grid)

        from mcl_localizer.offline.ceiling.mosaic import CeilingSurvey, encode, paint

        survey = CeilingSurvey(topic, replay.pipeline.frames)
        for result in log.follow(replay, survey.take_readings(stack.enter_context(inputs.records(plan)))):
            survey.add(result)
        places, values = survey.placed()
        ceiling = paint(places, values, _RESOLUTION_M, arguments.reach)
        text, picture = encode(ceiling, image.name)
        text_file.write(text.encode())
        image_file.write(picture)
    print(f"Painted {ceiling.area().free_area:.1f} square metres from {len(values)} readings on {topic.name}.")
    print(f"Use it with -p ceiling_file:={output}", flush=True)
    return 0
