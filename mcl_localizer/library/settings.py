"""Settings and parameters, given as keywords."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Collection, Iterable
from typing import Any

from mcl_localizer.core.base import settings as core
from mcl_localizer.errors import LocalizerError


def refuse_unknown(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.7)
            advice = f"did you mean {close[0]}?" if close else "docs/parameters.md lists those that there are"
            raise LocalizerError(f"{owner} has no parameter {name}; {advice}")


def _settings_docstring(group: type[core.Settings], purpose: str) -> str:
    lines = [f"{spec.name}={spec.default!r}: {spec.description}" for spec in group.specs().values()]
    return "\n".join([f"{purpose} Give any of these keywords, which are also the node's parameters.", "", *lines])


class FilterSettings(core.FilterSettings):
    __doc__ = _settings_docstring(core.FilterSettings, "The settings of a `ParticleFilter`.")
    __signature__ = inspect.signature(core.FilterSettings)

    def __init__(self, **settings: Any) -> None:
        refuse_unknown("FilterSettings", settings, self.specs())
        super().__init__(**settings)


class LaserSettings(core.LaserSettings):
    __doc__ = _settings_docstring(core.LaserSettings, "The settings of a laser model.")
    __signature__ = inspect.signature(core.LaserSettings)

    def __init__(self, **settings: Any) -> None:
        refuse_unknown("LaserSettings", settings, self.specs())
        super().__init__(**settings)
