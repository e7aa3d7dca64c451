"""The parameters, from what a user wrote to checked values. The node and replay both go this way.

1. `files.parameter_files` merges parameter files and `name:=value` arguments into settings: a plain dict.
2. `values` converts and checks the settings, and notes those that are unknown or have no effect.
3. `definitions` holds the result, `Parameters`. Each field there, or in `core.base.settings`, defines one parameter.

To add a parameter, add a field and run `make docs`.
"""

from mcl_localizer.parameters.definitions import GROUPS, SPECS, Parameters
from mcl_localizer.parameters.values import read_settings

__all__ = ["GROUPS", "SPECS", "Parameters", "read_settings"]
