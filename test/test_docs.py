"""The manual matches the product."""

import re
from pathlib import Path

import pytest

import mcl_localizer
from support import parameter_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_parameter_page_is_current():
    assert parameter_page.PAGE.read_text() == parameter_page.text(), "run `make docs`"


def test_the_library_page_lists_what_is_exported():
    listed = re.findall(r"^\| `(\w+)", (ROOT / "docs" / "library.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(mcl_localizer.__all__)
    assert all(getattr(mcl_localizer, name) for name in listed)


def test_the_library_example_finds_the_robot(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "library.md").read_text(), re.DOTALL)[1], names)
    assert names["estimate"].pose == pytest.approx(names["truth"], abs=0.05)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
