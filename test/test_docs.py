"""The manual matches the product."""

import re
import shlex
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np
import pytest

import mcl_localizer
from mcl_localizer.cli.main import COMMANDS, main
from support import parameter_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LIBRARY = ROOT / "docs" / "library.md"


def test_the_parameter_page_is_current():
    assert parameter_page.PAGE.read_text() == parameter_page.text(), "run `make docs`"


def test_the_library_page_lists_what_is_exported():
    listed = re.findall(r"^\| `(\w+)", LIBRARY.read_text().partition("## What is public")[2], re.MULTILINE)
    assert sorted(listed) == sorted(mcl_localizer.__all__)
    assert all(getattr(mcl_localizer, name) for name in listed)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    """Return the words of each line in the page's shell blocks, indented ones too."""
    text = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)).replace("\\\n", " ")
    return [words for line in text.splitlines() if (words := shlex.split(line, comments=True))]


def run_example(number):
    exec(blocks(LIBRARY, "python")[number], names := {})
    return names


@pytest.fixture(scope="module")
def saved_demo(tmp_path_factory):
    """A folder with the demo's drive in `demo`, which also stands in for the reader's own bag and map."""
    folder = tmp_path_factory.mktemp("reader")
    assert main(["demo", "--save", str(folder / "demo"), "--picture", str(folder / "demo.png")]) == 0
    for name, target in {"my_bag": "bag", "map.yaml": "map.yaml", "map.png": "map.png"}.items():
        (folder / name).symlink_to(folder / "demo" / target)
    return folder


def test_every_python_example_runs(saved_demo, monkeypatch):
    monkeypatch.chdir(saved_demo)
    assert len(blocks(LIBRARY, "python")) == 3  # Each of those has a test below.
    (words,) = commands(ROOT / "docs" / "json.md")  # The example there reads its output.
    assert main(words[1:]) == 0
    for page in PAGES:
        for example in blocks(page, "python") if page != LIBRARY else ():
            exec(example, {})


def test_the_first_example_is_short_and_tracks_the_robot():
    assert len(blocks(LIBRARY, "python")[0].splitlines()) <= 15
    result = run_example(0)["result"]
    assert result.state == "tracking" and result.pose == pytest.approx((3.0, 1.5, 0.0), abs=0.02)


def test_the_example_on_a_recording_follows_the_demos_drive(saved_demo, monkeypatch):
    monkeypatch.chdir(saved_demo)
    results, truth = run_example(1)["results"], np.loadtxt("demo/reference.tum")
    errors = np.hypot(*(np.array([result.pose[:2] for result in results]) - truth[:, 1:3]).T)
    assert results[-1].state == "tracking" and np.percentile(errors, 95) < 0.05


def test_the_example_of_a_sensor_model_finds_the_robot():
    assert run_example(2)["estimate"].pose == pytest.approx((7.0, 4.0, 0.0), abs=0.2)


def test_the_readmes_commands_run(saved_demo, monkeypatch):
    # test/offline/test_demo.py runs the demo's closing lines.
    monkeypatch.chdir(saved_demo)
    ours = [words[1:] for words in commands(ROOT / "README.md") if Path(words[0]).name == "mcl_localizer"]
    assert "replay" in [words[0] for words in ours]
    for words in ours:
        if words != ["demo", "--save", "demo"]:  # That has been run.
            assert main(words) == (1 if words[0] == "check" else 0), words  # check warns of the kidnapping.
        outputs = [after for option, after in pairwise(words) if option in ("--output", "--report")]
        assert all(Path(name).stat().st_size for name in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_name_only_options_targets_and_launch_files_that_exist(page, monkeypatch):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for name in COMMANDS:
        monkeypatch.setattr(f"mcl_localizer.cli.{name}.run", lambda arguments: 0)
    for words in commands(page):
        words = list(takewhile(lambda word: word not in (">", "|", "&&"), words))
        words = words[3:] if words[:3] == ["ros2", "run", "mcl_localizer"] else words
        if words[0] == "make":
            assert words[1] in targets
        elif words[:3] == ["ros2", "launch", "mcl_localizer"]:
            assert (ROOT / "launch" / words[3]).exists()
        elif Path(words[0]).name == "mcl_localizer":
            assert main(words[1:]) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
