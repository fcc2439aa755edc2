"""Run the main benchmarks, each with its defaults: `python -m benchmarks`."""

import subprocess
import sys

for name in (
    "restoration",
    "rails",
    "rhythm",
    "detection",
    "accuracy",
    "speed",
    "limits",
    "scale",
    "ingest",
    "backend",
    "day",
    "cohort",
    "integrity",
    "analysis",
    "probes",
    "report",
    "downstream",
):
    print(f"\n## benchmarks.{name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
