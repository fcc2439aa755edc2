"""Make the pictures of the README and the docs. They need the public recordings, and those of the report Chromium.

python -m pipelines.pictures [NAME ...] [-o FOLDER]
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from pipelines.pictures import accuracy, method, repairs, reports, tutorial
from pipelines.pictures.drawing import (
    ROOT,
    RUNNING,
    required_recording,
    save,
)

# Each function makes the file of its own name.
DRAWINGS: tuple[Callable[[], Figure | bytes], ...] = (
    repairs.restoration,
    repairs.plot,
    repairs.bouts,
    method.model,
    method.windows,
    method.guesses,
    method.saturation,
    method.fillers,
    reports.report,
    reports.days,
    accuracy.gap_errors,
    accuracy.noise_errors,
    accuracy.study_errors,
    tutorial.legs,
    tutorial.legs_report,
)
PICTURES = {drawing.__name__: drawing for drawing in DRAWINGS}


def main() -> None:
    parser = argparse.ArgumentParser(description="Make the pictures of the README and the docs.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PICTURES)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "docs/images", help="default: docs/images")
    options = parser.parse_args()
    if unknown := set(options.names) - set(PICTURES):
        parser.error(f"no picture {min(unknown)!r}; there are {', '.join(PICTURES)}")
    required_recording(RUNNING)
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or PICTURES:
        save(PICTURES[name](), path := options.output / f"{name}.png")
        print(f"{path}  {path.stat().st_size / 1e3:.0f} kB", flush=True)


if __name__ == "__main__":
    main()
