"""The check of NUMBA_CPU_NAME, a wrong value of which would make LLVM abort."""

import platform

import pytest

from mcl_localizer.errors import LocalizerError
from mcl_localizer.kernels.processor import check_processor

ON_ARM = platform.machine() in ("aarch64", "arm64")
NATIVE, FOREIGN = ("cortex-a72", "haswell") if ON_ARM else ("haswell", "cortex-a72")


@pytest.mark.parametrize("name", [FOREIGN, "hasswell"])
def test_a_foreign_or_misspelt_name_is_refused(monkeypatch, capfd, name):
    monkeypatch.setenv("NUMBA_CPU_NAME", name)
    with pytest.raises(LocalizerError, match=f"{name}.*generic"):
        check_processor()
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", [NATIVE, "generic", ""])
def test_a_name_of_this_architecture_is_accepted(monkeypatch, name):
    monkeypatch.setenv("NUMBA_CPU_NAME", name)
    check_processor()
