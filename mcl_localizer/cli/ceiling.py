"""Localize a bag by laser, and build the image of the ceiling that ceiling_file needs from its brightness readings.

The image is known only near the path, so drive wherever the robot will, in lanes about half a metre apart.

example:
  mcl_localizer ceiling my_bag --map map.yaml --output ceiling.yaml
"""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path

from mcl_localizer.cli.console import Console
from mcl_localizer.cli.inputs import Inputs, add_input_arguments, finite
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.atomic import check_distinct, write_atomically

_RESOLUTION = 0.05


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", metavar="BAG", help="a bag with scans, and images or illuminance from straight above")
    add_input_arguments(parser)
    add = parser.add_argument
    add("--output", metavar="ceiling.yaml", required=True, help="the YAML file; its PNG is written beside it")
    add("--reach", type=finite, default=0.4, metavar="METRES", help="how far a reading is painted (default: 0.4)")


def run(arguments: argparse.Namespace) -> int:
    if not 0 < arguments.reach <= 3:
        raise LocalizerError(f"--reach is {arguments.reach:g}; give metres above 0, up to 3.")
    if (output := Path(arguments.output)).suffix not in (".yaml", ".yml"):
        raise LocalizerError(f"--output is {output}; give the name of a YAML file, such as ceiling.yaml.")
    console, image = Console(), output.with_suffix(".png")
    inputs = Inputs(arguments, console.report)
    inputs.settings.pop("ceiling_file", None)  # It may be the file that is to be made.
    with inputs.open_bag() as bag, contextlib.ExitStack() as stack:
        check_distinct([output, image], [file for file in inputs.files(bag) if file != inputs.parameters.ceiling_file])
        text_file, image_file = (stack.enter_context(write_atomically(path, binary=True)) for path in (output, image))
        grid, plan = inputs.load_grid(), inputs.plan(bag)
        topic, replay = plan.add_brightness(), inputs.start(plan, grid)

        from mcl_localizer.offline.ceiling import CeilingSurvey, encode, paint
        from mcl_localizer.pipeline.findings import Finding

        survey = CeilingSurvey(topic, replay.pipeline.frames)
        records = stack.enter_context(contextlib.closing(console.progress(plan.records(), plan.start, plan.end)))
        for event in replay.run(survey.sift(records)):
            if isinstance(event, Finding):
                console.report(event)
            else:
                survey.add(event)
        console.report_omissions()
        places, values = survey.placed()
        ceiling = paint(places, values, _RESOLUTION, arguments.reach)
        text, picture = encode(ceiling, image.name)
        text_file.write(text.encode())
        image_file.write(picture)
    print(f"Painted {ceiling.area().free_area:.1f} square metres from {len(values)} readings on {topic.name}.")
    print(f"Use it with -p ceiling_file:={output}", flush=True)
    return 0
