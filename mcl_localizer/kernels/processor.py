"""Checks the processor that numba is told to compile for. LLVM would abort the process over a wrong one."""

from __future__ import annotations

import os
import platform
from contextlib import suppress

from mcl_localizer.errors import LocalizerError

_STDERR = 2


def check_processor() -> None:
    """Refuse a NUMBA_CPU_NAME that names no processor of this architecture."""
    if (name := os.environ.get("NUMBA_CPU_NAME")) and _is_unknown(name):
        raise LocalizerError(
            f"NUMBA_CPU_NAME is {name!r}, which is no {platform.machine()} processor. Unset it, or set it to generic."
        )


def _is_unknown(name: str) -> bool:
    """LLVM has no call that lists the names. It only complains of a wrong one, on the process's standard error."""
    from llvmlite import binding

    with suppress(OSError, RuntimeError):
        binding.initialize_native_target()
        target = binding.Target.from_triple(binding.get_process_triple())
        stderr, (reader, writer) = os.dup(_STDERR), os.pipe()
        try:
            os.dup2(writer, _STDERR)
            target.create_target_machine(cpu=name[:100])
            os.write(writer, b"\n")  # so that there is something to read
            return b"not a recognized processor" in os.read(reader, 4096)
        finally:
            os.dup2(stderr, _STDERR)
            for descriptor in (stderr, reader, writer):
                os.close(descriptor)
    return False
