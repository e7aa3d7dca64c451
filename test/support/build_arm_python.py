"""Assemble a 64-bit ARM Python that runs under qemu: python build_arm_python.py FOLDER.

It needs Debian, whose mirrors serve every architecture, but no root: packages are only unpacked into the folder.
"""

import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
# LLVM learns the processor from /proc/cpuinfo, where qemu would show the host's. A Cortex-A72, as in a Raspberry Pi 4.
CPU_INFO = {"processor": "0", "Features": "fp asimd crc32 cpuid", "CPU implementer": "0x41", "CPU part": "0xd08"}


def output(*command):
    return subprocess.check_output(list(map(str, command)), text=True).strip()


def unpack(packages, architecture, tree, dependencies):
    """Unpack Debian packages with an apt that has a state of its own, in which nothing is installed."""
    state = tree.with_name(f"{tree.name}-apt")
    for folder in ("lists/partial", "archives/partial"):
        (state / folder).mkdir(parents=True, exist_ok=True)
    (state / "status").touch()
    settings = {
        **dict.fromkeys(("APT::Architecture", "APT::Architectures"), architecture),
        **dict.fromkeys(("Dir::State", "Dir::Cache"), state),
        "Dir::State::status": state / "status",
        "APT::Install-Recommends": "false",
    }
    apt = ["apt-get", "--quiet=2", *(f"--option={key}={value}" for key, value in settings.items())]
    subprocess.run([*apt, "update"], check=True)
    verb = ["install", "--download-only"] if dependencies else ["download"]
    subprocess.run([*apt, *verb, *packages], check=True, cwd=state / "archives")
    for archive in (state / "archives").glob("*.deb"):
        output("dpkg-deb", "--extract", archive, tree)


def install_wheels(version, site):
    """Install what the package and its tests depend on. The package itself is run from the checkout."""
    platforms = [f"--platform=manylinux{glibc}_aarch64" for glibc in ("2014", "_2_27", "_2_28")]
    foreign = [f"--python-version={version}", "--only-binary=:all:", "--no-compile", *platforms]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--upgrade"]
    output(*pip, *foreign, f"--target={site}", ROOT, "-r", ROOT / "requirements" / "test.txt")


def main(folder):
    emulator, system, site, launcher = (folder / name for name in ("qemu", "system", "site", "python"))
    unpack(["qemu-user-static"], output("dpkg", "--print-architecture"), emulator, dependencies=False)
    unpack(["python3", "libstdc++6"], "arm64", system, dependencies=True)
    interpreter = (system / "usr/bin/python3").resolve()
    install_wheels(interpreter.name.removeprefix("python"), site)
    (system / "proc").mkdir(exist_ok=True)
    (system / "proc/cpuinfo").write_text("".join(f"{key}\t: {value}\n" for key, value in CPU_INFO.items()))
    # Under the launcher's name, a Python that starts sys.executable gets an emulated one again.
    qemu = [emulator / "usr/bin/qemu-aarch64-static", "-cpu", "cortex-a72", "-L", system, "-0", launcher, interpreter]
    (system / "usr/lib/python3/dist-packages").mkdir(parents=True, exist_ok=True)
    (system / "usr/lib/python3/dist-packages/wheels.pth").write_text(f"{site}\n")
    settings = [f"PYTHONHOME={system / 'usr'}", "PYTHONNOUSERSITE=1"]
    launcher.write_text(f'#!/bin/sh\nexec env {shlex.join(map(str, [*settings, *qemu]))} "$@"\n')
    launcher.chmod(0o755)
    assert output(launcher, "-c", "import numpy, platform; print(platform.machine())") == "aarch64"


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
