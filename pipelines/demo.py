"""Restore a damaged recording and the shipped, simulated cohort, and say where the picture and the report are.

python -m pipelines.demo [FOLDER]
"""

import argparse
import shlex
from pathlib import Path

from pipelines.pictures.repairs import restoration
from rnsgp_pipe import cli

CATALOG = Path(__file__).resolve().parents[1] / "data_catalog.yaml"


def main() -> None:
    parser = argparse.ArgumentParser(description="Restore a damaged recording and the shipped, simulated cohort.")
    parser.add_argument("folder", nargs="?", default="demo", type=Path, help="where to write (default: demo)")
    folder = parser.parse_args().folder
    picture = folder / "signal.png"

    command = ["restore", str(CATALOG), "-o", str(folder), "--overwrite"]
    print(
        f"Restoring the simulated cohort. A first run also compiles the kernels.\n$ rnsgp {shlex.join(command)}",
        flush=True,
    )
    if status := cli.main(command):
        raise SystemExit(status)

    print("\nDamaging a recording, and restoring it.", flush=True)
    restoration().savefig(picture, dpi=130)
    print(f"\nresult   {folder / 'results.zarr'}\npicture  {picture}\nreport   {folder / 'report.html'}")


if __name__ == "__main__":
    main()
