"""What has been chosen for a replay on the user's behalf."""

from __future__ import annotations

from dataclasses import dataclass, field

from mcl_localizer.pipeline.base.findings import Finding


@dataclass
class Choices:
    """Parameter values taken from the bag, and the findings that tell the user of them."""

    settings: dict[str, object] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)

    def note(self, code: str, message: str) -> None:
        self.findings.append(Finding(code, message, "info"))
