"""Restore a damaged recording and the shipped, simulated cohort, and say where the picture and the report are.

python -m pipelines.demo [FOLDER]
"""

import argparse
from pathlib import Path

import rnsgp_pipe as rp
from pipelines.pictures import restoration

CATALOG = Path(__file__).resolve().parents[1] / "data_catalog.yaml"


def main() -> None:
    parser = argparse.ArgumentParser(description="Restore a damaged recording and the shipped, simulated cohort.")
    parser.add_argument("folder", nargs="?", default="demo", type=Path, help="where to write (default: demo)")
    folder = parser.parse_args().folder
    store, picture, report = folder / "out.zarr", folder / "signal.png", folder / "report.html"

    print("Restoring the simulated cohort. A first run also compiles the kernels.", flush=True)
    rp.run(CATALOG, store, overwrite=True)
    summary = rp.open_results(store, "summary").to_dataset().to_dataframe()
    print(summary[["group", "status", "duration", "noise_std", "converged"]].round(3).to_string())
    if (summary["status"] != "done").any():
        raise SystemExit(f"Some recordings failed; `rnsgp status {store}` says why.")
    rp.write_report(store, report)

    print("\nDamaging a recording, and restoring it.", flush=True)
    restoration().savefig(picture, dpi=130)
    print(f"\nresult   {store}\npicture  {picture}\nreport   {report}")


if __name__ == "__main__":
    main()
