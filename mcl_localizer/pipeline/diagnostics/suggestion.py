"""A finding whose cure is a parameter. The node logs the cure at once, and `check` replays with it first."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from mcl_localizer.pipeline.base.findings import Finding


class Suggestion(NamedTuple):
    facts: Finding
    advice: str  # The sentence that gives the cure.
    settings: Mapping[str, object]

    @property
    def finding(self) -> Finding:
        return self.facts._replace(message=f"{self.facts.message} {self.advice}")
