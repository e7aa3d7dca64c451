"""A private ROS network on loopback, and the node as a process on it."""

import fcntl
import itertools
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import rclpy
import yaml
from rclpy.signals import SignalHandlerOptions

ROOT = Path(__file__).parents[2]
NODE = (sys.executable, "-m", "mcl_localizer", "node")
_numbers = itertools.count()


@contextmanager
def private_network():
    """Start rclpy in a domain that no other run of these tests is using. Child processes inherit it."""
    for domain in range(40, 100):
        with open(Path(tempfile.gettempdir(), f"mcl_localizer_{os.getuid()}_domain_{domain}.lock"), "w") as claim:
            try:
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            os.environ.update(ROS_DOMAIN_ID=str(domain), ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")
            for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
                os.environ.pop(name, None)
            if os.environ.get("ROS_DISTRO") == "humble":
                os.environ["ROS_LOCALHOST_ONLY"] = "1"
            library = "FASTRTPS" if os.environ.get("ROS_DISTRO") in ("humble", "jazzy") else "FASTDDS"
            os.environ[f"{library}_DEFAULT_PROFILES_FILE"] = str(Path(__file__).with_name("quick_discovery.xml"))
            rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
            try:
                yield
            finally:
                rclpy.shutdown()
            return
    raise RuntimeError("every ROS domain is taken")


def new_namespace():
    """A namespace of its own keeps each test apart from what earlier ones left in the graph."""
    return f"/robot{next(_numbers)}"


def is_asleep(pid):
    """Say whether no thread of a process is running, or waiting for a core or the disk."""
    with suppress(OSError):  # a thread has just ended
        threads = list(Path(f"/proc/{pid}/task").iterdir())
        # Twice, since work may pass to a thread that has been looked at already.
        return all(b") S " in (thread / "stat").read_bytes() for thread in 2 * threads)
    return False


class NodeProcess:
    """The node, started as Nav2's launch files would: in a namespace, with TF remapped into it."""

    def __init__(self, folder, namespace, parameters, name="mcl_localizer", arguments=(), command=NODE, environment=()):
        number = next(_numbers)
        self.home = Path(folder)
        self._log = Path(folder, f"node{number}.log")
        file = Path(folder, f"node{number}.yaml")
        file.write_text(yaml.safe_dump({"amcl": {"ros__parameters": {"random_seed": 1, **parameters}}}))
        remaps = [f"__ns:={namespace}", "/tf:=tf", "/tf_static:=tf_static", "/clock:=clock"]
        remaps += [f"__node:={name}"] if name != "mcl_localizer" else []
        words = ["--ros-args", "--params-file", str(file), *(word for remap in remaps for word in ("-r", remap))]
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        own = {"PYTHONPATH": path, "ROS_HOME": str(folder), "PYTHONFAULTHANDLER": "1"}
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*command, *words, *arguments],
                stdout=log,
                stderr=subprocess.STDOUT,
                env={**os.environ, **own, **dict(environment)},
            )

    @property
    def log(self):
        return self._log.read_text()

    def stop(self, number=signal.SIGINT):
        """Send a signal, and return the exit code."""
        if self.process.poll() is None:
            self.process.send_signal(number)
        try:
            return self.process.wait(30)
        except subprocess.TimeoutExpired:
            self.process.send_signal(signal.SIGABRT)  # writes each thread's stack to the log
            return self.process.wait(30)
        finally:
            self.process.kill()
