"""Run the speed benchmarks one after another, or those named. Each also runs alone: python -m benchmark.NAME."""

import subprocess
import sys

SPEED = (
    "speed",
    "vectors",
    "process",
    "node_cpu",
    "node_flood",
    "node_heartbeat",
    "node_lock",
    "node_memory",
    "node_recorder",
    "release",
)

failed = []
for name in sys.argv[1:] or SPEED:
    print(f"\n{name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmark.{name}"]).returncode:
        failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
